"""A formula and a chunk to a matrix. The only place that knows patsy."""
