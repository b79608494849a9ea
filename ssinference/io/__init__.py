"""Frames, Arrow, DuckDB, Dask and streams to typed chunks. Knows no formula."""
