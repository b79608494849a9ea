"""What the results of a regression add: predictions, marginal effects and tests of terms."""
