"""From a model's tables to a two-phase sample: the labeled rows, and passes over the others."""
