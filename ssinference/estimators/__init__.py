"""The estimators, each of which turns a two-phase sample into an `Estimate`."""
