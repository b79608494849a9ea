"""Robust covariances, against dense formulas and refits by brute force."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import LABELED, close, expects_guard, same, split, table
from scipy import stats

from ssinference import SSATE, DataError, DataWarning, SSMean, load

KINDS = ["HC0", "HC1", "HC2", "HC3", "cluster", "CR3"]


def groups(kind):
    return {"groups": "site"} if kind in ("cluster", "CR3") else None


def dense_influence(rows, labeled, response, kind, weights, chances, offset):
    """Return the estimate and every row's u, straight from the definitions."""
    design, share = np.asarray(patsy.dmatrix("x + z + g", rows)), weights / weights.sum()
    x, w, y = design[labeled], (weights / chances)[labeled], rows[response].to_numpy()
    smoother = np.linalg.solve(x.T * w @ x, x.T * w)
    fitted = design @ smoother @ (y - offset)[labeled] + offset
    theta, e, hat, (n, k) = share @ fitted, (y - fitted)[labeled], x @ smoother, x.shape
    if kind == "CR3":  # a site's rows share the change in the estimate when it is left out
        u = np.zeros(len(rows))
        for site in rows.site.unique():
            gone = (rows.site == site).to_numpy()
            rest = weights * ~gone, chances, offset
            u[gone] = theta - dense_influence(rows, labeled, response, "HC0", *rest)[0]
            u[gone] /= gone.sum()
        return theta, u
    r = {
        "HC0": e,
        "HC1": e * np.sqrt(n / (n - k)),
        "HC2": e / np.sqrt(1 - np.diag(hat)),
        "HC3": e / (1 - np.diag(hat)),
        "cluster": e * np.sqrt((n - 1) / (n - k)),
    }[kind]
    u = share * (np.where(labeled, y, fitted) - theta)
    u[labeled] += (share @ design @ smoother - share[labeled]) * r
    return theta, u


def dense_covariance(u, rows, kind):
    if groups(kind) is None:
        return u.T @ u
    sums, count = pd.DataFrame(u).groupby(rows.site.to_numpy()).sum(), rows.site[:LABELED].nunique()
    return sums.T @ sums * (count / (count - 1)) ** (1 if kind == "cluster" else -1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("design", ["plain", "weighted"])
def test_means_and_effects_match_the_dense_formulas(rows, kind, design):
    rows.loc[400:, "site"] += 20  # some clusters have no labels
    rows["chance"], labeled = 0.1 + rows.z / 30, rows.index < LABELED
    plain = np.ones(len(rows)), 1.0, 0.0
    parts = plain if design == "plain" else [rows[n].to_numpy() for n in ("w", "chance", "pred")]
    options = (
        {} if design == "plain" else {"weights": "w", "label_prob": "chance", "offset": "pred"}
    )

    theta, u = zip(
        *(dense_influence(rows, labeled, y, kind, *parts) for y in ("y", "y2")), strict=True
    )
    results = SSMean.from_formula("y + y2 ~ x + z + g", *split(rows), **options).fit(
        kind, groups(kind)
    )
    close(results.params, theta)
    close(results.cov_params(), dense_covariance(np.column_stack(u), rows, kind))

    arms = [dense_influence(rows, labeled & (rows.t == t), "y", kind, *parts) for t in (0, 1)]
    model = SSATE.from_formula("y ~ x + z + g", *split(rows), treatment="t", **options)
    effect = model.fit(kind, groups(kind))
    close(effect.params, arms[1][0] - arms[0][0])
    close(effect.bse**2, dense_covariance((arms[1][1] - arms[0][1])[:, None], rows, kind))


def test_groups_that_share_clusters_are_correlated(rows):
    rows["site"] = rows.groupby("t").cumcount() % 14
    results = SSMean.from_formula("y ~ x + z + g", *split(rows), by="t").fit("CR3", groups("CR3"))
    u = np.zeros((len(rows), 2))
    for t, part in rows.groupby("t"):
        ones = np.ones(len(part))
        u[part.index, t] = dense_influence(part, part.index < LABELED, "y", "CR3", ones, 1, 0)[1]
    close(results.cov_params(), dense_covariance(u, rows, "CR3"))


@pytest.mark.parametrize("options", [{}, {"treatment": "t", "weights": "w", "offset": "pred"}])
@expects_guard
@pytest.mark.filterwarnings("ignore:The labeled rows differ")  # by chance, in one of the refits
def test_with_large_clusters_cr3_is_the_jackknife_over_them(rows, options):
    def fit(part, *arguments):
        return (
            (SSATE if options else SSMean)
            .from_formula("y ~ x + z", part, **options)
            .fit(*arguments)
        )

    rows = rows.assign(y=rows.y.where(rows.index < 400), site=np.minimum(rows.site, 5))
    results = fit(rows, "CR3", groups("CR3"))
    shifts = [fit(rows[rows.site != g]).params - results.params for g in range(6)]
    close(results.bse**2, 5 / 6 * np.sum(np.square(shifts)))


@pytest.mark.parametrize("role", ["weights", "by", "groups"])
def test_a_covariate_may_serve_an_option_too(rows, role):
    rows["k"] = rows["copy"] = rows.k.astype(float)

    def fit(column):
        if role == "groups":
            return SSMean.from_formula("y ~ x + k", *split(rows)).fit("cluster", {role: column})
        return SSMean.from_formula("y ~ x + k", *split(rows), **{role: column}).fit()

    same(fit("k"), fit("copy"))


def test_hc3_is_the_jackknife_of_the_whole_estimator():
    rows = table(60)
    rows.loc[25:, "y"] = np.nan
    results = SSMean.from_formula("y ~ x + z", rows).fit("HC3")
    without = [SSMean.from_formula("y ~ x + z", rows.drop(i)).fit().params.y for i in rows.index]
    close(results.bse, 59 / 60 * np.linalg.norm(np.array(without) - results.params.y))
    close(results.conf_int(), stats.t.interval(0.95, 22, results.params.y, results.bse.y))


@pytest.mark.parametrize("kind", ["nonrobust", *KINDS[:-1]])
def test_supervised_is_statsmodels_with_the_same_covariance(tables, kind):
    results = SSMean.from_formula("y ~ x", *tables).fit(kind, groups(kind))
    keywords = groups(kind) and {"groups": tables[0].site}
    expected = smf.ols("y ~ 1", tables[0]).fit(
        cov_type=kind, cov_kwds=keywords, use_t=results.use_t
    )
    close(results.supervised.conf_int(), expected.conf_int())
    close(SSMean.from_formula("y ~ x", tables[0]).fit(kind, groups(kind)).bse, expected.bse)
    close(results.relative_efficiency, (expected.bse.iloc[0] / results.bse.y) ** 2)
    assert results.use_t == (kind in ("HC2", "HC3", "cluster"))


@pytest.mark.parametrize("kind", ["HC0", "HC3", "CR3"])
@expects_guard
@pytest.mark.filterwarnings("ignore:The labeled rows differ")
def test_a_row_of_leverage_one_takes_the_mean_squared_error(rows, kind):
    rows = rows[:LABELED].assign(rare=lambda t: 1.0 * (t.index == 0), site=lambda t: t.index)
    results = SSMean.from_formula("y ~ rare", rows, population_means={"rare": 0.1})
    mse, rest = smf.ols("y ~ rare", rows).fit().scale, rows.y[1:]
    others = smf.ols("y ~ 1", rest.to_frame()).fit(cov_type=kind.replace("CR", "HC")).bse.iloc[0]
    factor = (LABELED - 1) / LABELED if kind == "CR3" else 1
    close(results.fit(kind, groups(kind)).bse ** 2, factor * (0.1**2 * mse + (0.9 * others) ** 2))


@pytest.mark.filterwarnings("ignore:.*exact copies of others")
def test_whole_weights_act_as_repeated_rows_and_have_no_scale(rows):
    weighted = SSMean.from_formula("y ~ x + g", *split(rows), weights="k").fit()
    repeated = [part.loc[part.index.repeat(part.k)] for part in split(rows)]
    close(weighted.params, SSMean.from_formula("y ~ x + g", *repeated).fit().params)
    scaled = SSMean.from_formula("y ~ x + g", *split(rows.assign(k=rows.k * 1e6)), weights="k")
    same(scaled.fit(), weighted)
    close(
        weighted.ols_results.params,
        smf.wls("y ~ x + g", rows[:LABELED], weights=rows.k[:LABELED]).fit().params,
    )


def test_label_prob_without_other_rows_gives_the_weighted_mean(rows):
    results = SSMean.from_formula("y ~ x", rows.assign(p=1 / rows.z), label_prob="p").fit()
    close(results.params, np.average(rows.y, weights=rows.z))


def test_label_prob_that_does_not_fit_the_pool_is_pointed_out(rows):
    with pytest.warns(DataWarning, match="label_prob implies .* times as many rows"):
        SSMean.from_formula("y ~ x", *split(rows.assign(p=rows.z / 500)), label_prob="p").fit()


def test_zero_weights_are_dropped_with_a_count(rows):
    rows.loc[[0, 300], "w"] = 0
    with pytest.warns(DataWarning, match="1 labeled row and 1 unlabeled row with a weight of zero"):
        results = SSMean.from_formula("y ~ x", *split(rows), weights="w").fit()
    same(results, SSMean.from_formula("y ~ x", *split(rows[rows.w > 0], 119), weights="w").fit())


def test_a_finite_population_takes_off_its_variance(rows, tables):
    model = SSMean.from_formula("y ~ x + z", *tables)
    plain, mse = model.fit(), model.fit().ols_results.scale
    close(model.fit(population_size=2000).bse ** 2, plain.bse**2 - tables[0].y.var() / 2000)
    whole = model.fit(population_size=600)
    close(whole.bse**2, (1 / LABELED - 1 / 600) * mse)
    close(whole.supervised.bse**2, (1 / LABELED - 1 / 600) * tables[0].y.var())
    ideal = SSMean.from_formula("y ~ x + z", tables[0], population=rows)
    close(ideal.fit(population_size=600).bse, whole.bse)
    close(model.fit("HC3", population_size=600).bse ** 2, 0.8 * ideal.fit("HC3").bse ** 2)
    close(SSMean.from_formula("y ~ x", rows).fit("HC3", population_size=600).bse, 0, atol=1e-8)


def test_a_finite_populations_robust_variance_is_no_noisy_difference():
    rng = np.random.default_rng(0)
    for _ in range(20):  # taking var(y)/P off the sandwich goes below zero in over a third of these
        x = rng.normal(size=1000)
        model = SSMean(10 * x[:300] + rng.normal(size=300), x[:300], x[300:])
        close(model.fit("HC3", population_size=1000).bse ** 2, 1 / 300 - 1 / 1000, rtol=0.35)


def test_clusters_match_across_tables_whatever_their_type(rows):
    expected = SSMean.from_formula("y ~ x", *split(rows)).fit("cluster", groups("cluster"))
    labeled, unlabeled = split(rows)
    for first, second in [
        (labeled.site.astype(float), unlabeled.site.astype("category")),
        ("s" + labeled.site.astype(str), ("s" + unlabeled.site.astype(str)).astype(object)),
        (labeled.site + 2**60, unlabeled.site + 2**60),
        (labeled.site, unlabeled.site.astype(str)),
    ]:
        model = SSMean.from_formula(
            "y ~ x", labeled.assign(site=first), unlabeled.assign(site=second)
        )
        same(model.fit("cluster", groups("cluster")), expected)
    with pytest.raises(DataError, match="text in one table and numbers in the other"):
        SSMean.from_formula("y ~ x", labeled, unlabeled.assign(site="north")).fit(
            "CR3", groups("CR3")
        )


@pytest.mark.parametrize("row", [3, 300])
@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("weights", -1),
        ("weights", np.nan),
        ("weights", np.inf),
        ("label_prob", 0),
        ("label_prob", 1.5),
    ],
)
def test_bad_weights_and_chances_are_named(rows, row, option, value):
    rows["v"] = np.where(rows.index == row, value, 0.2)
    with pytest.raises(
        DataError,
        match=f"'v' is .* in row {row % LABELED + 1 + 120 * (row > 240)} .* {option} must",
    ):
        SSMean.from_formula("y ~ x", *split(rows), **{option: "v"}).fit()


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({}, {"cov_type": "cluster", "cov_kwds": "site"}, "must be a dict"),
        ({}, {"cov_type": "HC9"}, "cov_type must be one of"),
        ({}, {"cov_type": "cluster"}, "needs cov_kwds"),
        ({}, {"cov_kwds": {"groups": "site"}}, 'need cov_type="cluster"'),
        ({}, {"cov_type": "CR3", "cov_kwds": {"group": "site"}}, "takes only 'groups'"),
        ({}, {"cov_type": "CR3", "cov_kwds": {"groups": "one"}}, "single cluster"),
        ({}, {"cov_type": "CR3", "cov_kwds": {"groups": "gappy"}}, "every row needs a cluster"),
        ({}, {"cov_type": "CR3", "cov_kwds": {"groups": "y2"}}, "absent from the unlabeled table"),
        (
            {"by": "t"},
            {"cov_type": "CR3", "cov_kwds": {"groups": "t"}},
            "group t=0 lie in a single",
        ),
        ({}, {"population_size": 599}, "less than the 600 rows"),
        ({}, {"population_size": -1}, "positive"),
        ({"weights": "w"}, {"cov_type": "nonrobust"}, "cannot be used with weights="),
        ({"label_prob": "gappy"}, {}, "'gappy' is missing in row 1 "),
    ],
)
def test_invalid_inference_is_refused(rows, options, arguments, message):
    rows = rows.assign(one=1, gappy=np.where(rows.index == 0, np.nan, 0.2))
    with pytest.raises(DataError, match=message):
        SSMean.from_formula("y ~ x", *split(rows), **options).fit(**arguments)


def test_cr3_needs_no_matrix_of_a_clusters_size():
    rows = table(200_000).assign(site=lambda t: t.index % 3)
    results = SSMean.from_formula("y ~ x", rows, population_means={"x": 0}).fit(
        "CR3", groups("CR3")
    )
    without = [np.polyfit(rows.x[rows.site != g], rows.y[rows.site != g], 1)[1] for g in range(3)]
    close(results.bse**2, 2 / 3 * np.sum((np.array(without) - results.params.y) ** 2), rtol=1e-7)


@pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
def test_the_two_way_bound_reaches_contrasts_functions_and_files(tmp_path):
    sizes = {"firm": 12, "year": 10, "g": 2}
    binding = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        rows = pd.DataFrame(rng.normal(size=(300, 2)), columns=["y", "x"])
        rows = rows.assign(**{name: rng.integers(size, size=300) for name, size in sizes.items()})
        model = SSMean.from_formula("y ~ x", rows[:150], rows[150:], by="g")
        both = model.fit("CR3", {"groups": ["firm", "year"]})
        one_way = [model.fit("CR3", {"groups": way}).t_test([1, -1]).sd for way in ("firm", "year")]
        unbounded = np.sqrt([1, -1] @ both.cov_params().to_numpy() @ [1, -1])
        expected = max(unbounded, np.max(one_way))
        binding += expected > unbounded
        both.save(tmp_path / "saved.json")
        for results in both, load(tmp_path / "saved.json"):
            assert_allclose(results.t_test([1, -1]).sd, expected)
            assert_allclose(results.transform(lambda p: p.iloc[0] - p.iloc[1]).bse, expected)
            assert_allclose(results.pairwise()["std_err"], expected)
    assert binding
