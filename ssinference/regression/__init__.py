"""Regression coefficients: the models, their equations, fixed effects, margins and checks."""
