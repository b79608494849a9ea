"""HC3 and CR3 are the jackknife, for every model and design.

By default each model meets the plain design and two others, in turn. SSINFERENCE_EVERY_DESIGN=1
crosses every model with every design.
"""

import os

import numpy as np
import pytest
from jackknife import COSTLY, MODELS, Case, hidden, jackknife, stratified_jackknife, uneven_firms

import ssinference

pytestmark = pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
ROWS = uneven_firms(2400)
TABLE = hidden(ROWS, 0.3)
FIRMS = {"groups": "firm"}
POPULATION = uneven_firms(3000, seed=1).drop(columns=COSTLY)


def estimator(case, **options):
    """Return the function from a table to the estimates, which may depend on the clusters."""
    return lambda table: case.fit(table, options, "cluster", FIRMS).params.to_numpy()


def ratio(case, table, **options):
    ours = case.fit(table, options, "CR3", FIRMS).bse.to_numpy()
    return ours / np.sqrt(jackknife(estimator(case, **options), table, table.firm))


def plain(case):
    return ratio(case, TABLE)


def weights(case):
    return ratio(case, TABLE, weights="w")


def chances(case):
    return ratio(case, hidden(ROWS, ROWS.chance), label_prob="chance")


def groups(case):
    return ratio(case, TABLE, by="region")


def known_population(case):
    return ratio(case, TABLE.dropna(), population=POPULATION)


def strata(case):
    ours = case.fit(TABLE, {"weights": "w"}, "CR3", FIRMS | {"strata": "stratum"}).bse.to_numpy()
    variance = stratified_jackknife(estimator(case, weights="w"), TABLE, TABLE.firm, TABLE.stratum)
    return ours / np.sqrt(variance)


def two_ways(case):
    """With single rows as the second dimension, V1 + V2 - V12 is the first dimension's."""
    table = TABLE.assign(row=TABLE.index)
    ours = case.fit(table, {}, "CR3", {"groups": ["firm", "row"]}).bse.to_numpy()
    by_row = case.fit(table, {}, "CR3", {"groups": "row"}).bse.to_numpy() ** 2
    return ours / np.sqrt(np.maximum(jackknife(estimator(case), table, table.firm), by_row))


def finite_population(case):
    """Twelve of 48 firms were drawn and wholly labeled, which takes a quarter off the variance."""
    ours = case.fit(ROWS, {}, "CR3", FIRMS, population_size=48).bse.to_numpy()
    return ours / np.sqrt(0.75 * jackknife(estimator(case), ROWS, ROWS.firm))


DESIGNS = [weights, chances, groups, known_population, strata, two_ways, finite_population]
REFUSED = [("effect", finite_population), ("pooled", finite_population), ("pooled", two_ways)]
REFUSED += [(name, finite_population) for name in MODELS if name.startswith("prevalence")]
REFUSED += [(name, finite_population) for name in MODELS if name.endswith(" effect")]
REFUSED += [(name, known_population) for name in MODELS if name.endswith("judged effect")]


def crossings():
    for index, name in enumerate(MODELS):
        in_turn = [DESIGNS[(2 * index + step) % len(DESIGNS)] for step in (0, 1)]
        for design in [
            plain,
            *(DESIGNS if os.environ.get("SSINFERENCE_EVERY_DESIGN") else in_turn),
        ]:
            if (name, design) not in REFUSED:
                yield pytest.param(MODELS[name], design, id=f"{name}-{design.__name__}")


def assert_near_one(ratios):
    assert ratios.min() > 0.9 and ratios.max() < 1.2, ratios.round(2)


@pytest.mark.parametrize(("case", "design"), list(crossings()))
def test_cr3_is_the_jackknife_on_a_dozen_uneven_clusters(case, design):
    assert_near_one(design(case))


EXACT = {
    "mean": MODELS["mean"],
    "groups": Case(ssinference.SSMean, "y ~ y_llm + x", {"by": "region"}),
    "effect": MODELS["effect"],
    "effects by group": Case(ssinference.SSATE, "y ~ x", {"treatment": "arm", "by": "region"}),
    "blocks": MODELS["blocked effect"],
}


@pytest.mark.parametrize("options", [{}, {"weights": "w", "label_prob": "chance"}], ids=len)
@pytest.mark.parametrize("firms", [12, 60, 300])
@pytest.mark.parametrize("name", EXACT)
def test_cr3_of_means_and_effects_is_exactly_the_jackknife(name, firms, options):
    case = EXACT[name]
    rows = uneven_firms(1200, firms=firms)
    table = hidden(rows, rows.chance)
    results = case.fit(table, options, "CR3", FIRMS)
    without = [case.fit(table[table.firm != firm], options, "HC0") for firm in table.firm.unique()]
    changes = np.array([results.params - each.params for each in without])
    groups = table.region if "by" in case.options else np.zeros(len(table))
    factors = np.sqrt(1 - 1 / table.firm.where(table.y.notna()).groupby(groups).nunique())
    expected = changes.T @ changes * np.outer(factors, factors)
    np.testing.assert_allclose(results.cov_params(), expected, rtol=1e-9, atol=1e-14)


@pytest.mark.parametrize("name", MODELS)
def test_hc3_is_the_jackknife(name):
    case = MODELS[name]
    table = hidden(uneven_firms(150), 0.5)
    ours = case.fit(table, {}, "HC3").bse.to_numpy()
    variance = jackknife(lambda rows: case.fit(rows, {}, "HC0").params, table, table.index)
    assert_near_one(ours / np.sqrt(variance))


@pytest.mark.parametrize(("name", "design"), REFUSED)
def test_what_is_left_out_here_is_refused(name, design):
    with pytest.raises(ssinference.DataError, match="cannot be used with"):
        design(MODELS[name])


def test_every_model_has_joined():
    models = {name for name in ssinference.__all__ if name.startswith("SS")}
    joined = {case.model.__name__ for case in MODELS.values()}
    # The jackknife does not estimate a quantile's variance, and SSStatistic has the bootstrap's.
    assert models - joined <= {"SSResults", "SSQuantile", "SSStatistic"}
