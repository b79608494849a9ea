"""From the arguments of a regression, and rows of a table, to the columns of its model."""
