"""Means of many groups, computed in arrays: apart, with pooled slopes, or shrunken."""
