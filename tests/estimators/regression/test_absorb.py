"""Absorbed fixed effects, against regressions with a dummy for each level."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS
from regressions import LABELED, covers, fit, guesses, hide, least_coverage, perfect, survey
from samples import close, same

from ssinference import SSGLM, SSIV, SSOLS, DataError, DataWarning


@pytest.fixture
def rows():
    return survey()


def agree(ours, theirs):
    names = list(ours.params.index)
    close(ours.params, theirs.params[names], rtol=1e-8)
    close(ours.bse, theirs.bse[names], rtol=1e-8)


@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC2", "HC3"])
def test_a_perfect_guess_gives_the_regression_with_dummies(rows, kind):
    whole = smf.wls("y ~ x + topic + C(firm)", rows, weights=rows.w).fit(cov_type=kind)
    options = {"absorb": "firm", "weights": "w"}
    agree(fit(SSOLS, "y ~ x + topic", perfect(rows), ["y"], kind, **options), whole)
    agree(SSOLS.from_formula("y ~ x + topic", rows, **options).fit(kind), whole)


@pytest.mark.parametrize(
    "absorb", [["firm", "year"], ["year", "firm", "region"], ["firm", "block"]], ids=str
)
def test_several_factors_are_absorbed(rows, absorb):
    rows["block"], dummies = (
        rows.firm // 10,
        " + ".join(f"C({name})" for name in absorb if name != "block"),
    )
    whole = smf.ols(f"y ~ x + z + {dummies}", rows).fit(cov_type="HC0")
    agree(fit(SSOLS, "y ~ x + z", perfect(rows), ["y"], "HC0", absorb=absorb), whole)
    tables = hide(perfect(rows), "y")
    agree(
        SSOLS.from_formula("y ~ x + z", *tables, auxiliary="y_llm", absorb=absorb).fit("HC0"), whole
    )


def test_instruments_are_demeaned_too(rows):
    whole = IV2SLS.from_formula("y ~ 1 + x + C(firm) + [d ~ z1 + z2]", rows).fit()
    results = fit(SSIV, "y ~ x + [d ~ z1 + z2]", perfect(rows), ["y"], "HC0", absorb="firm")
    close(results.params, whole.params[["x", "d"]], rtol=1e-8)
    close(results.bse, whole.std_errors[["x", "d"]], rtol=1e-8)


def test_errors_are_clustered_on_the_first_factor_by_default(rows):
    rows["firm"] %= 30  # so that each has a label
    results = fit(SSOLS, "y ~ x", perfect(rows), ["y"], absorb="firm")
    within = rows[["y", "x"]] - rows.groupby("firm")[["y", "x"]].transform("mean")
    agree(
        results,
        smf.ols("y ~ 0 + x", within).fit(cov_type="cluster", cov_kwds={"groups": rows.firm}),
    )
    assert "Absorbed: firm (30 levels)" in str(results.summary())
    assert fit(SSOLS, "y ~ x", rows, ["y"], "CR3", absorb="firm").df_resid == 29


@pytest.mark.parametrize("spell", [str, lambda firm: 2**60 + firm], ids=["text", "long integers"])
def test_any_source_and_any_kind_of_level_gives_the_same_fit(rows, spell, tmp_path):
    dd, arguments = pytest.importorskip("dask.dataframe"), ("cluster", {"groups": "year"})
    expected = fit(SSOLS, "y ~ x", rows, ["y"], *arguments, absorb="firm")
    rows["firm"], rows["id"] = rows.firm.map(spell), rows.index
    labeled, unlabeled = hide(rows, "y")
    unlabeled.to_csv(tmp_path / "others.csv", index=False)
    for tables, options in [
        ([labeled, (unlabeled[i : i + 200] for i in range(0, len(unlabeled), 200))], {}),
        ([labeled, tmp_path / "others.csv"], {"chunk_size": 300}),
        ([labeled, dd.from_pandas(unlabeled, npartitions=3)], {}),
        ([labeled[["id", "y"]], rows.drop(columns="y")], {"key": "id"}),
    ]:
        model = SSOLS.from_formula(
            "y ~ x", *tables, predicted=guesses("y"), absorb="firm", **options
        )
        same(model.fit(*arguments), expected)


def test_each_group_has_effects_of_its_own(rows):
    results = fit(SSOLS, "y ~ x", perfect(rows), ["y"], absorb="firm", by="region")
    south = smf.ols("y ~ x + C(firm)", rows[rows.region == "south"]).fit()
    close(results.params["x[south]"], south.params.x)


def test_a_population_gives_the_effects(rows):
    options = {"predicted": guesses("y"), "absorb": "firm"}
    results = SSOLS.from_formula("y ~ x", rows[:LABELED], population=rows, **options).fit()
    close(results.params, fit(SSOLS, "y ~ x", rows, ["y"], absorb="firm").params)
    with pytest.raises(DataError, match="population has no row at the level 7.* of 'firm'"):
        SSOLS.from_formula(
            "y ~ x", rows[:LABELED], population=rows[rows.firm != 7], **options
        ).fit()


@pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
def test_uneven_groups_are_weighted_as_with_every_label():
    """Demeaning the labeled rows among themselves would give nearly the large groups' slope."""
    sizes, rng, hits = np.repeat([3, 30], [600, 60]), np.random.default_rng(0), []
    firm = np.repeat(np.arange(len(sizes)), sizes)
    slopes = np.where(sizes == 3, 3, 1)
    truth = {"x": np.average(slopes, weights=sizes - 1)}
    for _ in range(150):
        effect = rng.normal(size=len(sizes))[firm]
        x = effect + rng.normal(size=len(firm))
        y = slopes[firm] * x + effect + rng.normal(size=len(firm))
        rows = pd.DataFrame(
            {"firm": firm, "x": x, "y": y, "y_llm": 0.8 * y + rng.normal(size=len(y))}
        )
        rows = rows.sample(frac=1, random_state=rng)
        hits.append(covers(fit(SSOLS, "y ~ x", rows, ["y"], absorb="firm"), truth))
    assert np.mean(hits) > least_coverage(150)


def test_a_regressor_that_the_effects_account_for_is_named(rows):
    rows["size"] = np.sqrt(rows.firm) + rows.year / 3
    with pytest.warns(DataWarning, match="'size' is constant within the levels of 'firm', 'year'"):
        results = fit(SSOLS, "y ~ size + x", rows, ["y"], absorb=["firm", "year"])
    assert list(results.params.index) == results.model.exog_names == ["x"]
    with pytest.raises(DataError, match="'size' does not vary within"):
        fit(SSOLS, "y ~ size", rows, ["y"], absorb=["firm", "year"])


def test_what_has_no_method_is_refused_by_name(rows):
    with pytest.raises(
        DataError, match="absorb= cannot be used with the gold-standard regressor 'x'"
    ):
        fit(SSIV, "y ~ [x ~ z1]", rows, ["x"], absorb="firm")
    with pytest.raises(DataError, match="absorb= cannot be used with SSGLM"):
        fit(SSGLM, "event ~ x", rows, ["event"], family="binomial", absorb="firm")
    with pytest.raises(DataError, match="absorb= cannot be used with label_prob="):
        SSOLS.from_formula("y ~ x", rows.assign(p=0.5), absorb="firm", label_prob="p").fit()
    with pytest.raises(DataError, match="needs a regressor"):
        fit(SSOLS, "y ~ 1", rows, ["y"], absorb="firm")
    with pytest.raises(DataError, match="Did you mean 'firm'"):
        fit(SSOLS, "y ~ x", rows, ["y"], absorb="frim")


@pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
@pytest.mark.parametrize("kind", ["cluster", "CR3", "HC1"])
@pytest.mark.parametrize("labeled", [0.5, 1])
def test_singletons_change_nothing(rows, kind, labeled):
    rows = rows[:400].assign(firm=lambda t: np.where(t.index < 200, t.firm % 5, t.index))
    rows["y"] = rows.y.where(rows.index % 10 < 10 * labeled)
    with_them, without = (
        SSOLS.from_formula("y ~ x", table, predicted=guesses("y"), absorb="firm").fit(kind)
        for table in (rows, rows[:200])
    )
    close(with_them.conf_int(), without.conf_int(), rtol=1e-7)


@pytest.mark.parametrize("kind", ["HC1", "HC3"])
def test_one_hidden_label_leaves_the_errors_those_of_the_dummies(rows, kind):
    rows = rows[:400].assign(pair=lambda t: t.index // 2)
    whole = smf.ols("y ~ x + C(pair)", rows).fit(cov_type=kind)
    table = rows.assign(y=rows.y.where(rows.index > 0))
    results = SSOLS.from_formula("y ~ x", table, predicted=guesses("y"), absorb="pair").fit(kind)
    close([results.bse.x, results.supervised.bse.x], whole.bse.x, rtol=0.02)


@pytest.mark.filterwarnings("ignore::ssinference.DataWarning")  # six years are few clusters
def test_effects_nested_in_the_second_way_of_clustering_are_not_counted(rows):
    ways = ["firm", "year"]
    within = rows[["y", "x"]] - rows.groupby("firm")[["y", "x"]].transform("mean")
    theirs = smf.ols("y ~ 0 + x", within).fit(
        cov_type="cluster", cov_kwds={"groups": rows[ways].to_numpy()}
    )
    agree(SSOLS.from_formula("y ~ x", rows, absorb="firm").fit("cluster", {"groups": ways}), theirs)


@pytest.mark.parametrize("absorb", [["firm", "year"], ["year", "firm"]], ids=str)
@pytest.mark.filterwarnings("ignore:The (default interval|variance of)")
def test_a_gap_in_an_absorbed_factor_drops_its_row(rows, absorb):
    rows["firm"] = rows.firm.mask(rows.index % 100 == 0)
    with pytest.warns(DataWarning, match="gaps in 'firm'"):
        results = fit(SSOLS, "y ~ x", rows, ["y"], absorb=absorb)
    tables = [table.dropna() for table in hide(rows, "y")]
    same(results, SSOLS.from_formula("y ~ x", *tables, predicted=guesses("y"), absorb=absorb).fit())
    assert results.nobs_dropped == 15


@pytest.mark.parametrize("absorbed", [True, False])
@pytest.mark.parametrize(("factor", "reference"), [("C(year, Treatment(2))", 2), ("C(year)", 0)])
def test_an_event_study_is_measured_from_its_reference_period(rows, absorbed, factor, reference):
    rows["treat"] = 1.0 * (rows.firm % 2)
    effects = {"absorb": ["firm", "year"]} if absorbed else {}
    dummies = "" if absorbed else f" + C(firm) + {factor}"
    results = SSOLS.from_formula(f"y ~ {factor}:treat{dummies}", rows, **effects).fit("HC1")
    periods = [f"I(treat * (year == {year}))" for year in range(6) if year != reference]
    theirs = smf.ols(f"y ~ C(firm) + C(year) + {' + '.join(periods)}", rows).fit()
    close(results.params.filter(like=":treat"), theirs.params[periods], rtol=1e-7)
    assert any(f"[{reference}]:treat' is the reference" in note for note in results.notes)
