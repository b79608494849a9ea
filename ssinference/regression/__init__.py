"""Regression coefficients. `ols`, `glm` and `iv` hold the public models, and `model` joins them.

A fit goes through the folders in this order:

    inputs/           arguments and rows -> the model's columns, true and with stand-ins
    fitting/          arrays -> one fit of least squares, two-stage least squares or a GLM
    absorbed/         fixed effects, found in a pass over every row
    estimator/        three such fits -> the estimate and its influence; start at `coefficients`
    postestimation/   predictions, marginal effects, tests of terms and the summary's facts
"""
