"""One file for each kind of estimand, and nothing else."""
