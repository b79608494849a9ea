"""Regression coefficients: their arguments, stand-ins, fixed effects and passes."""
