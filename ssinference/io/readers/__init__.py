"""Paths and bytes to frames. Nothing here imports from the rest of `io`."""
