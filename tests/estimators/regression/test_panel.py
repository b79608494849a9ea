"""Least squares on unit means, and within levels of a predicted regressor."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import ssinference
from ssinference import SSGLM, SSIV, SSOLS, DataError, DataWarning, SSMean
from ssinference.data.reading import Passes
from ssinference.estimators.regression import pairs

UNIT = ["firm", "year"]


def documents(seed=0, firms=40, each=6, present=0.8):
    """Return documents whose share of x has a slope of 1. The machine errs by firm and by unit."""
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.flatnonzero(rng.random(firms * 5) < present), 5)
    unit = np.repeat(np.arange(len(firm)), 1 + rng.poisson(each - 1, len(firm)))
    effect, lean = rng.normal(size=(2, firms))[:, firm]
    x = 1.0 * (rng.normal(0.5 * effect, 0.8)[unit] + rng.normal(size=len(unit)) > 0)
    index = np.bincount(unit, x) / np.bincount(unit)
    size = rng.normal(index)
    y = index + 0.5 * size + 0.5 * effect + 0.1 * year + rng.normal(0, 0.3, len(firm))
    columns = {"firm": firm, "year": year, "y": y, "size": size, "w": rng.uniform(1, 3, len(firm))}
    table = pd.DataFrame({name: values[unit] for name, values in columns.items()})
    llm = x + rng.normal(0.2 * lean, 0.2)[unit] + rng.normal(0, 0.3, len(unit))
    words = rng.normal(size=len(unit))
    return table.assign(x=x, llm=llm, words=words, half=table.firm % 2)


def hidden(table, share=0.3, seed=1, columns=("x",)):
    labeled = np.random.default_rng(seed).random(len(table)) < share
    return table.assign(**{name: table[name].where(labeled) for name in columns})


def model(table, formula="y ~ x + size", unlabeled=None, **options):
    options = {"predicted": {"x": "llm"}, "collapse": UNIT} | options
    return SSOLS.from_formula(formula, table, unlabeled, **options)


def assert_same(ours, theirs, rtol=1e-8):
    assert_allclose(ours.params, theirs.params[ours.params.index], rtol=rtol)
    assert_allclose(ours.bse, theirs.bse[ours.params.index], rtol=rtol)


@pytest.mark.filterwarnings("ignore:The default interval")
@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3", "cluster"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_with_every_row_labeled_it_is_statsmodels_fit_to_the_means(cov_type, weights):
    table = documents()
    means = table.groupby(UNIT, as_index=False).mean()
    formula = "y ~ x * size + words + C(year)"
    clustered = cov_type == "cluster"
    ours = model(table, formula, weights=weights).fit(
        cov_type, {"groups": "firm"} if clustered else None
    )
    fitted = smf.wls(formula, means, weights=means.w if weights else 1.0)
    theirs = fitted.fit(cov_type=cov_type, cov_kwds={"groups": means.firm} if clustered else None)
    assert_same(ours, theirs)
    assert_allclose([ours.rsquared, ours.rsquared_adj], [theirs.rsquared, theirs.rsquared_adj])


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3"])
def test_absorbed_levels_are_statsmodels_dummies(cov_type):
    table = documents(present=1)
    means = table.groupby(UNIT, as_index=False).mean()
    theirs = smf.ols("y ~ x + size + C(firm) + C(year)", means).fit(cov_type=cov_type)
    assert_same(model(table, absorb=UNIT).fit(cov_type), theirs)
    assert_same(model(means, absorb=UNIT, collapse=None).fit(cov_type), theirs)


def test_cr3_with_every_row_labeled_is_the_jackknife_over_firms():
    table = documents(firms=15)
    means = table.groupby(UNIT, as_index=False).mean()

    def slope(rows):
        return smf.ols("y ~ x + size + C(firm)", rows).fit().params["x"]

    changes = np.array([slope(means[means.firm != firm]) - slope(means) for firm in range(15)])
    ours = model(table, absorb="firm").fit("CR3")
    assert ours.bse["x"] == pytest.approx(np.sqrt(changes @ changes * 14 / 15))


def test_the_degrees_of_freedom_are_those_of_the_means():
    table = documents()
    means = table.groupby(UNIT, as_index=False).mean()
    theirs = smf.ols("y ~ x + size", means).fit(cov_type="HC3", use_t=True)
    assert_allclose(model(table).fit().conf_int(), theirs.conf_int())
    assert model(table).fit().df_resid == theirs.df_resid
    how = "CR2", {"groups": "firm"}
    uncollapsed = SSOLS.from_formula("y ~ x + size", means).fit(*how)
    assert_allclose(model(table).fit(*how).conf_int(), uncollapsed.conf_int())


@pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
def test_hac_errors_are_statsmodels_on_the_means():
    table = documents(firms=60, present=1).eval("month = 5 * firm + year")
    lags = {"time": "month", "maxlags": 6}
    months = table.groupby("month").mean()
    newey_west = smf.ols("y ~ x + size", months).fit(cov_type="HAC", cov_kwds={"maxlags": 6})
    assert_same(model(table, collapse="month").fit("HAC", lags), newey_west)
    naive = model(hidden(table.assign(llm=table.x)), collapse="month").fit("HAC", lags).naive
    assert_same(naive, newey_west)

    means = table.groupby(UNIT, as_index=False).mean()
    keywords = {"time": means.firm.to_numpy(), "maxlags": 3}
    driscoll_kraay = smf.ols("y ~ x + size", means).fit(cov_type="hac-groupsum", cov_kwds=keywords)
    assert_same(model(table).fit("hac-groupsum", {"time": "firm", "maxlags": 3}), driscoll_kraay)
    with pytest.raises(DataError, match='The "time" of cov_kwds, .* varies within the unit'):
        model(table, collapse="month").fit("HAC", {"maxlags": 6})


def test_the_naive_fit_is_the_regression_on_the_machines_index():
    table = hidden(documents())
    means = table.assign(x=table.llm).groupby(UNIT).mean()
    assert_same(model(table).fit("HC1").naive, smf.ols("y ~ x + size", means).fit(cov_type="HC1"))


def by_nearer_design(independent, weights, codes, labeled_shares, shares):
    """Return the pairs' weights for sets drawn first, if those better match the class's total."""
    two_stage = np.zeros(weights.shape)
    for code in set(codes):
        rows = codes == code
        block = np.ix_(rows, rows)
        if labeled := np.sum(weights[block] * independent[block]):
            total = weights[block].sum() * labeled_shares[rows].sum() / shares[rows].sum()
            two_stage[block] = independent[block] * total / labeled
    designs = [independent, two_stage]
    return min(designs, key=lambda each: abs(np.log(np.sum(weights * each) / weights.sum())))


def by_dense_matrices(table, gold, collapse, absorb):
    """Follow the formula with an N by N matrix H, and return the slopes of x and size."""
    unit = table.groupby(collapse).ngroup().to_numpy() if collapse else np.arange(len(table))
    sizes = np.bincount(unit)
    average = (np.arange(len(sizes))[:, None] == unit) / sizes[:, None]
    v = average @ table.w.to_numpy()
    levels = sorted((table[name].to_numpy() for name in absorb), key=lambda each: -len(set(each)))
    dummies = average @ np.hstack(
        [np.ones((len(unit), 1)), *(pd.get_dummies(each) for each in levels)]
    )
    within = np.eye(len(v)) - dummies @ np.linalg.pinv(dummies.T * v @ dummies) @ dummies.T * v
    hat = average.T * v @ (within if absorb else np.eye(len(v))) @ average

    labeled = table.x.notna().to_numpy()
    w = labeled / table.p.to_numpy()
    w *= len(w) / w.sum()
    truth = table[["x", "size", "y"]].to_numpy()
    features = table[["llm", "size", "y_llm" if "y" in gold else "y"]].to_numpy()
    means = average @ features
    columns = np.hstack([np.ones((len(w), 1)), features, means[unit], (within @ means)[unit]])
    root = np.sqrt(w * (v / sizes)[unit])[:, None]
    fitted = columns @ np.linalg.lstsq(columns * root, np.nan_to_num(truth) * root, rcond=1e-10)[0]
    errors = np.nan_to_num(truth - fitted)
    if not absorb:
        fitted, errors = np.insert(fitted, 2, 1, axis=1), np.insert(errors, 2, 0, axis=1)

    def level_weights(codes):
        return np.bincount(codes, (v / sizes)[unit])[codes]

    share = v[unit] / level_weights(levels[0]) if absorb else 0
    scales = [np.sqrt(v[unit] * (1 - share))] * 2 + [
        v[unit] / level_weights(each) ** 0.5 for each in levels
    ]
    products = fitted.T @ hat @ fitted
    left = np.ones(hat.shape, bool)
    for place, (codes, scale) in enumerate(
        zip([np.arange(len(w)), unit, *levels], scales, strict=True)
    ):
        members = left & (codes[:, None] == codes)
        left &= ~members
        weights = np.outer(scale / sizes[unit], scale / sizes[unit]) * members
        inverse = np.outer(w, w) if place else np.diag(w)
        if members.any() and place:
            inverse = by_nearer_design(inverse, weights, codes, w / sizes[unit], 1 / sizes[unit])
        if members.any():
            ratio = weights.sum() / np.sum(weights * inverse)
            products += ratio * errors.T @ (hat * members * inverse) @ errors
    products += errors.T @ (hat * left * np.outer(w, w)) @ errors
    return np.linalg.solve(products[:-1, :-1], products[:-1, -1])[:2]


@pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
@pytest.mark.parametrize("gold", [("x",), ("x", "y")])
@pytest.mark.parametrize(
    ("collapse", "absorb"),
    [(UNIT, []), (UNIT, ["firm"]), (UNIT, ["year", "firm"]), ([], UNIT), (UNIT, [*UNIT, "boss"])],
)
def test_the_estimate_follows_its_formula(gold, collapse, absorb):
    table = documents(firms=25, each=4)
    rng = np.random.default_rng(2)
    table["y"] += table.words
    table["y_llm"] = rng.normal(table.y, 0.5)
    table["boss"] = (table.firm * 7 + table.year**2) % 9
    table["p"] = np.where(table.llm > 0.5, 0.5, 0.3)
    table.loc[rng.random(len(table)) > table.p, list(gold)] = np.nan
    predicted = {name: {"x": "llm", "y": "y_llm"}[name] for name in gold}
    options = {"collapse": collapse, "absorb": absorb, "weights": "w", "label_prob": "p"}
    ours = model(table, predicted=predicted, **options).fit()
    expected = by_dense_matrices(table, gold, collapse, absorb)
    assert_allclose(ours.params[["x", "size"]], expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
@pytest.mark.parametrize(("each", "collapse", "share"), [(6, UNIT, 0.1), (1, None, 0.2)])
def test_the_slope_is_centred_and_its_standard_error_is_its_spread(each, collapse, share):
    found = []
    for seed in range(60):
        table = hidden(documents(seed, firms=300, each=each), share, seed + 100)
        results = model(table, collapse=collapse, absorb=UNIT).fit()
        found.append([results.params["x"], results.bse["x"]])
    slopes, errors = np.transpose(found)
    assert abs(slopes.mean() - 1) < 3 * slopes.std() / np.sqrt(len(slopes))
    assert 0.75 < errors.mean() / slopes.std() < 1.3


def test_units_drawn_with_unequal_probabilities_count_once():
    """The machine errs only in the units that were likelier to be drawn."""
    rng = np.random.default_rng(0)
    unit = np.arange(80_000) // 4
    hard = (rng.random(20_000) < 0.3)[unit]
    x = rng.normal(0, 0.5, 20_000)[unit] + rng.normal(size=len(unit))
    table = pd.DataFrame({"unit": unit, "llm": x + hard * rng.normal(size=20_000)[unit]})
    table["y"] = (np.bincount(unit, x) / 4 + rng.normal(0, 0.2, 20_000))[unit]
    table["p"] = np.where(hard, 0.4, 0.1)
    table["x"] = np.where(rng.random(20_000)[unit] < table.p, x, np.nan)
    results = model(table, "y ~ x", collapse="unit", label_prob="p").fit()
    assert abs(results.params["x"] - 1) < 3 * results.bse["x"] < 0.03


@pytest.mark.parametrize("options", [{}, {"collapse": None, "absorb": UNIT}])
def test_every_kind_of_table_gives_the_same_fit(options, tmp_path):
    table = hidden(documents())
    expected = model(table, **options).fit("HC3")
    named = table.assign(firm="firm " + table.firm.astype(str)).sample(frac=1, random_state=0)
    named["year"] = pd.to_datetime((2000 + named.year).astype(str))
    labeled, others = named[named.x.notna()], named[named.x.isna()].drop(columns="x")
    named.to_csv(tmp_path / "documents.csv", index=False)
    stream = (others.iloc[start : start + 100] for start in range(0, len(others), 100))
    assert_same(model(named, chunk_size=77, **options).fit("HC3"), expected)
    assert_same(model(labeled, unlabeled=stream, **options).fit("HC3"), expected)
    assert_same(model(tmp_path / "documents.csv", **options).fit("HC3"), expected)


def test_the_unlabeled_rows_are_summed_in_one_pass(monkeypatch):
    passes = []
    aggregate = Passes.aggregate

    def counting(*arguments):
        passes.append(arguments)
        return aggregate(*arguments)

    monkeypatch.setattr(Passes, "aggregate", counting)
    model(hidden(documents()), absorb=UNIT).fit(interval="guarded").summary()
    assert len(passes) == 1


def test_arrays_give_the_formulas_fit():
    table = hidden(documents())
    exog = table[["x", "size"]].assign(Intercept=1.0)
    ours = SSOLS(table.y, exog, predicted={"x": table.llm}, collapse=table[UNIT]).fit()
    assert_same(ours, model(table).fit())


def test_each_group_is_its_own_fit():
    table = hidden(documents(firms=80))
    together = model(table, by="half", absorb="firm").fit()
    alone = model(table[table.half == 1], absorb="firm").fit()
    assert_allclose([together.params["x[1]"], together.bse["x[1]"]], [alone.params.x, alone.bse.x])


def test_label_strata_weight_the_labels_as_their_probabilities_do():
    table = documents(firms=100)
    table["high"] = table.llm > 0.5
    table["x"] = table.x.where(
        np.random.default_rng(0).random(len(table)) < 0.15 + 0.2 * table.high
    )
    table["p"] = table.x.notna().groupby(table.high).transform("mean")
    by_strata, by_probabilities = (
        model(table, **each).fit() for each in ({"label_strata": "high"}, {"label_prob": "p"})
    )
    assert_allclose(by_strata.params, by_probabilities.params)
    assert_allclose(by_strata.bse, by_probabilities.bse, rtol=0.05)


def test_classes_of_text_and_auxiliary_terms_are_their_numbers():
    table = hidden(documents())
    table["verdict"] = 1.0 * (table.llm > 0.5)
    words = {0: "calm", 1: "tense"}
    text = table.assign(x=table.x.map(words), verdict=table.verdict.map(words))
    as_text, as_numbers = (model(each, predicted={"x": "verdict"}).fit() for each in (text, table))
    assert_allclose(as_text.params, as_numbers.params)
    auxiliary = model(table, "x ~ size", predicted=None, auxiliary="llm").fit()
    assert_same(auxiliary, model(table, "x ~ size").fit())


def test_the_units_of_the_columns_do_not_matter():
    table = hidden(documents())
    moved = table.assign(x=1e6 - 10 * table.x, llm=1e6 - 10 * table.llm, y=1e4 + table.y)
    ours, scaled = (model(each, absorb=UNIT).fit(interval="guarded") for each in (table, moved))
    assert_allclose(-10 * scaled.conf_int().loc["x"][::-1], ours.conf_int().loc["x"], rtol=1e-6)


def test_the_summary_counts_rows_units_and_pairs_and_is_saved(tmp_path):
    table = hidden(documents())
    results = model(table).fit(interval="guarded")
    labels = table.groupby(UNIT).x.count()
    paired = labels @ (labels - 1) // 2
    counts = f"{len(table):,} rows averaged in {len(labels)} units, with {paired} labeled pairs"
    assert counts in " ".join(str(results.summary()).split())
    results.save(tmp_path / "fit.json")
    for copy in ssinference.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(results)):
        assert str(copy.summary()) == str(results.summary())
    with pytest.raises(DataError, match="no labels-only estimate"):
        results.supervised.params  # noqa: B018
    with pytest.raises(DataError, match=r"fittedvalues cannot be used with collapse="):
        results.predict()


def test_the_naive_fit_counts_every_unit_and_cluster():
    table = hidden(documents(), share=0.08)
    means = table.assign(x=table.llm).groupby(UNIT, as_index=False).mean()
    fitted = smf.ols("y ~ x + size", means)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        plain = model(table).fit("HC3").naive
        clustered = model(table).fit("cluster", {"groups": "firm"}).naive
    assert_allclose(plain.conf_int(), fitted.fit(cov_type="HC3", use_t=True).conf_int())
    theirs = fitted.fit(cov_type="cluster", cov_kwds={"groups": means.firm}, use_t=True)
    assert_allclose(clustered.conf_int(), theirs.conf_int())


def test_years_with_more_documents_may_have_more_labels():
    table = documents(firms=100, each=12)
    table = hidden(table[table.groupby(UNIT).cumcount() <= 3 * table.year])
    assert model(table, absorb=UNIT).fit(interval="guarded").notes == []
    table.loc[table.year == 3, "x"] = np.nan
    with pytest.warns(DataWarning, match="differ from the others in 'year'"):
        model(table, absorb=UNIT).fit(interval="guarded")


def test_the_marginal_effect_of_a_linear_term_is_its_coefficient():
    results = model(hidden(documents()), absorb="firm").fit()
    assert_same(results.get_margeff(by_variable=True), results)


def test_whole_units_labeled_draw_no_warning():
    table = documents(firms=200, each=20)
    chosen = table.groupby(UNIT).ngroup() % 10 == 0
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert model(table.assign(x=table.x.where(chosen))).fit(interval="guarded").notes == []


def test_a_column_that_the_levels_absorb_has_no_coefficient():
    built = model(hidden(documents()), "y ~ x + half", absorb="firm")
    assert built.exog_names == ["x"]
    with pytest.warns(DataWarning, match="'half' is constant within the levels of 'firm'"):
        built.fit()


def test_no_labeled_pair_is_reported():
    table = documents()
    with pytest.warns(DataWarning, match="No pair of labeled rows .* within a unit"):
        model(table.assign(x=table.x.mask(table.duplicated(UNIT)))).fit()
    response_only = model(table.assign(x=table.x.mask(table.duplicated(UNIT))), "x ~ size").fit()
    assert not any("pair" in note for note in response_only.notes)
    table = documents(firms=200, each=1).sample(frac=1, random_state=0)
    table["x"] = table.x.mask(table.duplicated("firm"))
    with pytest.warns(DataWarning, match="within a level of 'firm'"):
        model(table, collapse=None, absorb="firm").fit()


def test_a_few_pairs_without_an_error_still_count_as_uncertain():
    """Six pairs, on which the machine is right, cannot show that its errors are unrelated."""
    table = documents(firms=100, each=10)
    table["llm"] = table.x.mask(np.random.default_rng(0).random(len(table)) < 0.1, 1 - table.x)
    place = table.groupby(UNIT).cumcount()
    right = (table.x == table.llm).groupby([table.firm, table.year]).transform("all")
    seconds = table.index[(place == 1) & right]

    def error(count):
        labeled = (place == 0) | table.index.isin(seconds[:count])
        return model(table.assign(x=table.x.where(labeled))).fit("HC0").bse["x"]

    assert error(6) > 1.2 * error(60)


def test_wild_predictions_on_unlabeled_rows_are_reported():
    table = hidden(documents())
    table.loc[table.index[table.x.isna()][:3], "llm"] = -999
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model(table).fit()
    assert any("would dominate" in str(each.message) for each in caught)


@pytest.mark.parametrize("collapse", [None, UNIT])
def test_dummies_of_levels_without_a_label_are_refused(collapse):
    table = hidden(documents())
    table.loc[table.firm < 8, "x"] = np.nan
    with pytest.raises(DataError, match=r"'C\(firm\)' has no labeled row .* absorb="):
        model(table, "y ~ x + C(firm)", collapse=collapse).fit()


@pytest.mark.parametrize(
    ("formula", "options", "arguments", "message"),
    [
        ("y ~ np.log(x + 1)", {}, {}, "has no valid method"),
        ("y ~ I(x**2)", {}, {}, "has no valid method"),
        ("I(x > 0) ~ size", {}, {}, "has no valid method"),
        ("y ~ x:words", {}, {}, "'words' multiplies a gold-standard column, but varies"),
        ("y ~ x", {"weights": "uneven"}, {}, "'uneven' has the weights, but varies"),
        ("y ~ x", {"collapse": "firm", "absorb": "year"}, {}, "'year' is in absorb=, but varies"),
        (
            "y ~ x",
            {"collapse": "firm"},
            {"cov_type": "CR3", "cov_kwds": {"groups": "year"}},
            "cov_kwds varies",
        ),
        ("y ~ x", {"collapse": "gappy"}, {}, "'gappy' is missing in 1 row"),
        ("y ~ x", {"collapse": "absent"}, {}, "'absent' is absent"),
        ("y ~ x", {"collapse": "x"}, {}, "only labeled rows have"),
        ("y ~ x", {"collapse": "half"}, {}, "2 units for 2 design columns"),
        ("y ~ x", {"absorb": "x"}, {}, "cannot be in absorb="),
        ("y ~ x", {"auxiliary": "words", "penalty": "auto"}, {}, "penalty= cannot be used"),
        ("y ~ x", {}, {"population_size": 10**6}, "population_size= cannot be used"),
    ],
)
def test_bad_input_is_refused(formula, options, arguments, message):
    table = hidden(documents())
    table = table.assign(uneven=np.exp(table.words), gappy=table.firm.mask(table.index == 7))
    with pytest.raises(DataError, match=message):
        model(table, formula, **options).fit(**arguments)


def test_the_other_rows_must_be_given_as_unlabeled():
    table = hidden(documents()).assign(p=0.3)
    with pytest.raises(DataError, match="Give the unlabeled rows too"):
        model(table.dropna(), label_prob="p").fit()
    with pytest.raises(DataError, match="population= cannot be used"):
        model(table.dropna(), population=table)


def test_cross_products_that_are_not_positive_definite_are_refused():
    """The labeled pairs' errors have opposite signs, which says that unit means vary below zero."""
    table = documents(each=30).assign(llm=lambda rows: rows.words)
    place = table.groupby(UNIT).cumcount()
    table["x"] = (place % 2).where(place < 2)
    with pytest.raises(DataError, match=r"too few labels .* not positive definite"):
        model(table).fit()


def test_two_factors_of_very_many_levels_are_refused(monkeypatch):
    monkeypatch.setattr(pairs, "MOST_OTHER_LEVELS", 4)
    with pytest.raises(DataError, match="may have 4 levels in all, and these have 5"):
        model(hidden(documents()), absorb=UNIT).fit()


def test_other_models_refuse_collapse():
    table = hidden(documents())
    others = [
        (SSMean, "x ~ llm", {}),
        (SSGLM, "x ~ size", {"family": "binomial", "predicted": {"x": "llm"}}),
        (SSIV, "y ~ [x ~ size]", {"predicted": {"x": "llm"}}),
    ]
    for other, formula, options in others:
        with pytest.raises(DataError, match="collapse="):
            other.from_formula(formula, table, collapse=UNIT, **options)
