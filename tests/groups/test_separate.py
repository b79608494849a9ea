"""The quick road: many groups fitted at once give what they give when fitted one by one."""

import pickle
import warnings
from functools import cache
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from samples import close, same, split, table

from ssinference import DataError, SSMean
from ssinference.checks import Checks, Findings
from ssinference.core import cov_types
from ssinference.groups import separate_fit

LABELED = 600


@cache
def rows():
    """Return 25 sites, with columns that each set off a check in a few of them."""
    rows = table(3000)
    rng = np.random.default_rng(1)
    labeled = rows.index < LABELED
    rare = rng.choice(list("abcd"), len(rows), p=[0.06, 0.5, 0.4, 0.04])
    return rows.assign(
        judge=1.0 * (rows.pred > 8),
        chance=0.1 + rows.z / 30,
        y2=rows.y2.round(),
        gappy=rows.x.where(rows.z < 4.7),
        far=1e6 * rows.site + rows.x,
        rare=np.where(~labeled & (rows.index % 97 == 0), "e", rare),
        ordered=pd.Categorical(rare, list("dcba")),
        flag=rows.z > 4.7,
        item=rng.integers(150, size=len(rows)),
        nested=rows.site * 100 + rng.integers(np.where(rows.site < 5, 4, 60)),
        trained=rows.pred.where((rows.index < 2400) | (rows.site % 9 > 0), 4 + rows.pred / 10),
        copied=rows.y.where((rows.site % 9 > 0) | (rows.z > 4.6), rows.y - 1) + 1,
        shifted=rows.x + labeled,
        of_site=1.0 + rows.site,
    )


def clusters(cov_type, column="item"):
    return {"cov_type": cov_type, "cov_kwds": {"groups": column}}


class Case(NamedTuple):
    formula: str
    options: dict = {}
    arguments: dict = {}
    says: str = ""  # a part of a message, which shows that the case sets off its check
    rows: str = "site >= 0"
    labeled: int = LABELED


CASES = {
    "plain": Case("y ~ x + I(1 / z)"),
    "no covariates": Case("y ~ 1"),
    "two columns": Case("y ~ x", {"by": ["t", "site"]}, {"cov_type": "HC1"}),
    "weights": Case("y ~ x + z", {"weights": "w", "label_prob": "chance"}),
    "weights by group": Case("y ~ x", {"weights": "of_site"}),
    "aliased": Case("I(y > 7) ~ judge + x", {}, {"cov_type": "HC2"}, "repeats other columns"),
    "constant": Case("I(y > 9) ~ x", says="is constant (0)"),
    "discrete": Case("y2 ~ judge", {"chunk_size": 500}, {"cov_type": "HC0"}),
    "far apart": Case("y ~ far"),
    "labels only": Case("y ~ x", rows=f"index < {LABELED}"),
    "a group with labels only": Case("y ~ x", rows=f"index < {LABELED} or site > 0"),
    "gaps": Case("y ~ gappy", {"missing": "indicator"}, {"cov_type": "HC3"}),
    "trained": Case("y ~ trained + z", says="times as much variance", labeled=2400),
    "few exceptions": Case("y ~ I(copied - (site % 9 > 0) * z)", says="is exactly"),
    "exact": Case("y ~ copied", says="exactly on every labeled row"),
    "skewed": Case("np.exp(y) ~ z", says="very skewed"),
    "imbalance": Case("y ~ z + shifted", says="most of all in 'shifted'"),
    "factor": Case("y ~ x + g"),
    "rare levels": Case("y ~ x + rare", {"chunk_size": 700}, says="the levels 'a', 'e'"),
    "two factors": Case("y ~ ordered + C(k) + flag", {"weights": "w"}, says="has no labeled row"),
    "cluster": Case("y ~ x", {}, clusters("cluster")),
    "CR3": Case("y ~ x + z", {"weights": "w", "chunk_size": 700}, clusters("CR3")),
    "CR3 with a factor": Case("I(y > 4) ~ x + rare", {}, clusters("CR3")),
    "CR3, labels only": Case("y ~ x", {}, clusters("CR3"), rows=f"index < {LABELED}"),
    "large clusters": Case("y ~ x + flag", {}, clusters("CR3", "k")),
    "some large clusters": Case("y ~ x + g", {"weights": "w"}, clusters("CR3", "nested")),
    "trained, with clusters": Case(
        "y ~ trained", {}, clusters("CR3"), "times as much variance", labeled=2400
    ),
    "a group with no label": Case(
        "y ~ x + rare",
        {"thin_groups": "drop"},
        clusters("CR3"),
        "Left out 1 group",
        f"index >= {LABELED} or site > 0",
    ),
}
# These take the one pass, and then a fit of each group, or else the general road throughout.
OTHER_ROADS = {
    "finite": Case("y ~ x + rare", {}, {"population_size": 1e4, "truncate": True}),
    "finite clusters": Case("y ~ x", {}, clusters("cluster") | {"population_size": 900}),
    "interaction": Case("y ~ x * flag"),
    "other coding": Case("y ~ C(rare, Sum)"),
    "strata": Case("y ~ x", {}, {"cov_kwds": {"strata": "g"}}),
    "label strata": Case("y ~ x", {"label_strata": "t"}),
}
every_case = pytest.mark.parametrize("name", CASES | OTHER_ROADS)


def fitted(case, many_groups):
    """Return the results and the warnings, if the quick road needs this many groups."""
    labeled, others = split(rows(), case.labeled)
    tables = [part for part in (labeled.query(case.rows), others.query(case.rows)) if len(part)]
    with (
        mock.patch.object(separate_fit, "MANY_GROUPS", many_groups),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        model = SSMean.from_formula(case.formula, *tables, **{"by": "site"} | case.options)
        results = model.fit(**case.arguments)
    return results, [str(warning.message) for warning in caught]


@cache
def both_roads(name):
    case = (CASES | OTHER_ROADS)[name]
    return fitted(case, 20), fitted(case, 10**6)


def results_of(name):
    (quick, _), (general, _) = both_roads(name)
    return quick, general


@every_case
def test_the_quick_road_is_taken_where_it_serves(name):
    quick, general = results_of(name)
    assert isinstance(quick._fit, separate_fit.SeparateFit) == (name in CASES)
    assert not isinstance(general._fit, separate_fit.SeparateFit)


@every_case
def test_the_figures_are_the_same(name):
    quick, general = results_of(name)
    for ours, theirs in (quick, general), (quick.supervised, general.supervised):
        assert ours.params.index.equals(theirs.params.index)
        close(
            ours.summary_frame()[["estimate", "nobs"]],
            theirs.summary_frame()[["estimate", "nobs"]],
            1e-7,
        )
        close(ours.cov_params(), theirs.cov_params(), 1e-7)
        close(ours._estimates.label_cov, theirs._estimates.label_cov, 1e-7)
        for method in "wald", "guarded":
            close(ours.conf_int(method=method), theirs.conf_int(method=method), 1e-7, 1e-9)


@every_case
def test_the_warnings_and_notes_are_the_same(name):
    (quick, warned), (general, expected) = both_roads(name)
    assert warned == expected
    assert quick.notes == general.notes
    assert (CASES | OTHER_ROADS)[name].says in " ".join(quick.notes)


@every_case
def test_the_summary_states_the_same(name):
    quick, general = results_of(name)
    assert quick._report.details == general._report.details
    assert str(quick.summary().tables[0]) == str(general.summary().tables[0])


@pytest.mark.parametrize(
    "name",
    [name for name in CASES if name not in ("no covariates", "labels only", "CR3, labels only")],
)
def test_the_balance_test_is_the_same(name):
    ours, theirs = (results.balance_test() for results in results_of(name))
    close([ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue], 1e-6)


@pytest.mark.parametrize("name", ["aliased", "CR3 with a factor"])
def test_wilsons_interval_is_the_same(name):
    close(*(results.conf_int(method="wilson") for results in results_of(name)))


@pytest.mark.parametrize("name", ["plain", "CR3"])
def test_comparisons_are_the_same(name):
    close(*(results.pairwise(method="guarded") for results in results_of(name)), 1e-6)


@pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
@pytest.mark.parametrize("name", ["plain", "rare levels", "CR3"])
def test_a_pickled_fit_can_still_make_each_groups_regression(name):
    quick, general = results_of(name)
    copy = pickle.loads(pickle.dumps(quick))
    close(copy.predict(rows()[:50]), general.predict(rows()[:50]))
    close(copy.diagnostics(), general.diagnostics())
    close(*(each.conf_int(0.5, "bootstrap", reps=3) for each in (copy, general)), 1e-6)


@pytest.mark.parametrize("name", ["plain", "rare levels", "CR3", "trained", "imbalance"])
def test_the_checks_and_the_summary_make_no_object_for_a_group(name):
    results, _ = fitted(CASES[name], 20)
    results.summary()
    assert not results._fit.groups._made


def test_a_new_check_that_loops_over_the_groups_sees_them_all():
    def name_every_group(fit):
        return (f"Saw{place}" for _, _, place in fit.regressions())

    quick, _ = results_of("plain")
    said = Findings(quick._fit, Checks(warnings=(name_every_group,))).warnings
    assert sum(message.startswith("Saw") for message in said) == 25


def test_a_new_covariance_type_is_the_same_on_both_roads(monkeypatch):
    cr2 = cov_types.CovType("CR2", leverage_power=0.5, clustered=True, use_t=True)
    monkeypatch.setitem(cov_types.COV_TYPES, "CR2", cr2)
    case = Case("y ~ x + g", {}, clusters("CR2", "k"))
    same(fitted(case, 20)[0], fitted(case, 10**6)[0], 1e-7)


def test_a_group_in_one_cluster_is_refused_as_on_the_general_road():
    with pytest.raises(DataError, match="of the group site=0 lie in a single cluster"):
        fitted(Case("y ~ x", {}, clusters("CR3", "of_site")), 20)
