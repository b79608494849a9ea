"""One fit of one model to arrays, which have a row for each column of the table."""
