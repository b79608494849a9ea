"""Estimates and their covariance to tests, summaries, plots and files."""
