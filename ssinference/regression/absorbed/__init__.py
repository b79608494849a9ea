"""Absorbed fixed effects, which are estimated from every row in a pass of their own.

Demeaning the labeled rows among themselves would weight the groups by their chance of holding two
labels, and so estimate something else.
"""
