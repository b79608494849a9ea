"""Means in many groups at once, fitted apart or pooled."""
