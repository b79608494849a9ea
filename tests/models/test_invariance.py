"""Properties that hold for any data."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import close, same, split, table

from ssinference import SSATE, SSGLM, SSOLS, SSMean, SSQuantile

pytestmark = pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
quick = settings(max_examples=20, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 10_000)
TERMS = "x + bs(z, 4) + C(g{})"
MODELS = st.sampled_from(
    [
        (SSMean, f"y + y2 ~ {TERMS}", {}),
        (SSMean, f"y ~ {TERMS}", {"by": "t", "series": 3}),
        (SSATE, f"y ~ {TERMS}", {"treatment": "t"}),
        (SSQuantile, f"y ~ {TERMS}", {"q": [0.3, 0.5]}),
        (SSOLS, "y ~ t + k", {"auxiliary": TERMS}),
        (SSGLM, "I(y > 3) ~ t + k", {"auxiliary": TERMS, "family": "binomial"}),
    ]
)
COVARIANCES = st.sampled_from(
    ["nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "CR3", "weights"]
)


def fit(model, covariance, tables, contrast="", **extra):
    cls, formula, options = model
    options = {k: v.format(contrast) if isinstance(v, str) else v for k, v in options.items()}
    if covariance == "weights":
        covariance, options["weights"] = "CR3", "w"
    groups = {"groups": "site"} if covariance in ("cluster", "CR3") else None
    built = cls.from_formula(formula.format(contrast), *tables, **options, **extra)
    return built.fit(covariance, groups)


@quick
@given(seeds, MODELS, COVARIANCES)
def test_row_order(seed, model, covariance):
    tables = split(table(seed=seed))
    shuffled = [part.sample(frac=1, random_state=seed) for part in tables]
    same(fit(model, covariance, shuffled), fit(model, covariance, tables))


@quick
@given(seeds, MODELS, COVARIANCES, st.integers(7, 500))
def test_chunk_size(seed, model, covariance, size):
    tables = split(table(seed=seed))
    same(fit(model, covariance, tables, chunk_size=size), fit(model, covariance, tables), 1e-10)


@quick
@given(seeds, MODELS, COVARIANCES, st.floats(-1e3, 1e3), st.integers(-9, 9), st.booleans())
def test_affine_changes_of_the_covariates(seed, model, covariance, shift, power, flip):
    rows, scale = table(seed=seed), 10.0**power * (-1 if flip else 1)
    moved = rows.assign(x=(rows.x + shift) * scale, z=(rows.z - shift) / scale)
    same(fit(model, covariance, split(moved)), fit(model, covariance, split(rows)), 1e-7)


@quick
@given(seeds, MODELS, COVARIANCES, st.sampled_from(["Sum", "Helmert", "Poly", "Treatment('c')"]))
def test_contrast_coding(seed, model, covariance, contrast):
    tables = split(table(seed=seed))
    same(fit(model, covariance, tables, f", {contrast}"), fit(model, covariance, tables))


@quick
@given(seeds, MODELS, COVARIANCES)
def test_contributions_sum_to_the_adjustment(seed, model, covariance):
    results = fit(model, covariance, split(table(seed=seed)))
    parts = results.diagnostics().contribution
    sums = parts.groupby(level=0, sort=False).sum() if len(results.params) > 1 else parts.sum()
    close(sums, results.params - results.supervised.params, atol=1e-10)


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ x + bs(z, 4) + g"])
def test_many_blocks_on_threads_give_the_mean_prediction(formula):
    rows = table(600_000)
    results = SSMean.from_formula(formula, *split(rows)).fit("HC0")
    predictions = results.predict(rows)
    close(results.params, predictions.mean(), rtol=1e-12)
    same(SSMean.from_formula(formula, *split(rows), chunk_size=3000).fit("HC0"), results, 1e-10)
