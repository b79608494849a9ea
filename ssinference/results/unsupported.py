"""statsmodels' members and arguments that have no valid meaning here, each with the reason."""

from __future__ import annotations

from collections.abc import Iterable

# Names, with spaces between them, and why they are lacking. {name} stands for the one asked for.
_WORKING = "For the working regression on the labeled rows, see ols_results.{name}."
_LABELED_FIT = "Fit statsmodels' own model to the labeled rows to get theirs."
_REASONS = {
    "aic bic info_criteria llf": f"The estimates maximise no likelihood. {_WORKING}",
    "bic_deviance bic_llf deviance get_distribution im_ratio llf_scaled llnull null null_deviance "
    "pearson_chi2 prsquared pseudo_rsquared set_null_options": (
        f"The estimates maximise no likelihood. See rsquared for the fit. {_LABELED_FIT}"
    ),
    "compare_f_test compare_lm_test compare_lr_test conf_int_el el_test llr llr_pvalue "
    "score_test": (
        "Likelihoods and sums of squares on the labeled rows give no valid test of these "
        "estimates. Use wald_test, wald_test_terms, f_pvalue or conf_int."
    ),
    "centered_tss ess mse_model mse_resid mse_total scale ssr uncentered_tss": (
        f"The standard errors come from no single sum of squares. {_WORKING}"
    ),
    "het_scale normalized_cov_params": (
        "The covariance is no multiple of one design's inverse cross-products. Use cov_params()."
    ),
    "condition_number eigenvals get_influence outlier_test wresid": (
        f"The estimates come from no single least squares fit. {_WORKING}"
    ),
    "diagn get_hat_matrix_diag plot_added_variable plot_ceres_residuals plot_partial_residuals "
    "pred_table resid_anscombe resid_anscombe_scaled resid_anscombe_unscaled resid_dev "
    "resid_deviance resid_generalized resid_pearson resid_working": (
        "It checks a model of each row, which these estimates do not assume. See resid and "
        f"plot_diagnostics(). {_LABELED_FIT}"
    ),
    "fit_history initialize method mle_retvals mle_settings callback full_output max_start_irls "
    "maxiter start_params tol atol rtol": (
        "The solver has no settings and keeps no record. It runs until it converges, and a fit "
        "that does not converge raises a DataError."
    ),
    "count count_idx dummy_idx margeff_options results": (
        "Marginal effects are results of their own, whose summary() says how they were taken. "
        "For the step from 0 to 1, call get_margeff(dummy=True)."
    ),
    "atexog": (
        "Effects are taken over the rows or at their means. For other values, compare the means "
        "that get_prediction() gives there."
    ),
}
REASONS = {
    name: reason.format(name=name) for names, reason in _REASONS.items() for name in names.split()
}


def refuse_keywords(method: str, keywords: Iterable[str]) -> None:
    """Refuse keywords that a method does not take, and say why if statsmodels' does."""
    name = next(iter(keywords), None)
    if name is not None:
        reason = REASONS.get(name, "")
        raise TypeError(f"{method}() got an unexpected keyword argument {name!r}. {reason}".strip())
