"""Stata, SPSS and SAS files, with their value labels and missing codes."""
