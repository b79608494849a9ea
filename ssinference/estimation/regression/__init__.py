"""The estimating equations of regressions, and the predict-then-debias estimator."""
