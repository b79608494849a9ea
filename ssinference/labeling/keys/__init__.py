"""Finding the labeled rows in the unlabeled table by a key, so that they count once."""
