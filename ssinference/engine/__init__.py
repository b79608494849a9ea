"""From a model's tables to its fit: the options, the labeled rows, and the passes over the rest."""
