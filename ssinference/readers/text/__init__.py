"""Delimited text and JSON Lines, in any compression and encoding."""
