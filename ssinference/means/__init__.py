"""Means, and what is read from them: treatment effects and quantiles."""
