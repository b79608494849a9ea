"""Means in many groups at once: fitted apart, with pooled slopes, or shrunken."""
