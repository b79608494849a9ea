"""The estimator, which combines the fit to the labels with two fits to their proxies."""
