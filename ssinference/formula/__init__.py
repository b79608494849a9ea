"""From a formula and some rows to a matrix. This is the only package that knows patsy.

Words are patsy's. In `y ~ C(g):np.log(x)`, `C(g)` and `np.log(x)` are *factors*, and their product
is a *term*. A formula passes through four steps, each with a first module to read:

1. `parser` reads the text into the values of `terms`. It looks at the columns' names, and no rows.
2. `factors` learns each factor from the labeled rows: its levels, its knots or its centre.
3. `matrix` multiplies the factors into the design matrix, for any chunk of rows.
4. `covariates` adds series terms, predictions and whatever else is to be summed.

A matrix that is being filled has a row for each column of the design, so that a column's values lie
together in memory. Shapes are written with n for the rows of data and p for the columns.
"""
