"""Least squares, ridge and Newton's method: arrays in, arrays out."""
