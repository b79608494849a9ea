"""Paths and bytes to frames. Nothing here imports from `ssinference.tables`."""
