"""Any statistic of a table, by predict-then-debias and the bootstrap."""
