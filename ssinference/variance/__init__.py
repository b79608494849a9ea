"""Covariance types, influence functions and the sandwich."""
