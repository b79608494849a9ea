"""Groups that are fitted all at once give what they give when fitted one by one."""

import pickle
import warnings
from functools import cache
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from samples import close, same, split, table

from ssinference import SSATE, DataError, SSMean
from ssinference.diagnostics import Checks, Diagnostics

LABELED = 600
ARMS = {"treatment": "t"}


@cache
def rows():
    """Return 25 sites, with columns that each set off a check in a few of them."""
    rows = table(3000)
    rng = np.random.default_rng(1)
    labeled = rows.index < LABELED
    rare = rng.choice(list("abcd"), len(rows), p=[0.06, 0.5, 0.4, 0.04])
    place = rows.groupby("site").cumcount()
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
        half=rows.index % 2,
        turn=place % 2,
        pair=np.minimum(place // 2, place.groupby(rows.site).transform("size") // 2 - 1),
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
    "finite": Case("y ~ x + rare", {}, {"population_size": 1e4, "truncate": True}),
    "finite clusters": Case("y ~ x", {}, clusters("cluster") | {"population_size": 900}),
    "interaction": Case("y ~ x * flag"),
    "other coding": Case("y ~ C(rare, Sum)"),
    "strata": Case("y ~ x", {}, {"cov_kwds": {"strata": "g"}}),
    "label strata": Case("y ~ x", {"label_strata": "t"}),
    "two responses": Case("y + y2 ~ x + g", {}, clusters("CR3")),
    "no intercept": Case("y ~ 0 + rare + x"),
    "effects": Case("y ~ x + z", ARMS),
    "effects with a factor": Case("y ~ x + rare", ARMS, clusters("CR3"), labeled=1500),
    "blocks": Case("y ~ x + g", ARMS | {"blocks": "half"}, labeled=1500),
    "blocks and clusters": Case("y ~ x", ARMS | {"blocks": "half"}, clusters("CR3"), labeled=1500),
    "predictions": Case("y ~ x", ARMS | {"predicted": {"y": "pred"}, "weights": "w"}),
    "both": Case("y ~ x", ARMS | {"predicted": {"y": "pred"}, "blocks": "half"}, labeled=1500),
    "pairs": Case("y ~ x", {"treatment": "turn", "blocks": "pair"}, labeled=3000),
}
every_case = pytest.mark.parametrize("name", CASES)


def fitted(case, together):
    """Return the results and the warnings, with the groups in one batch or in one each."""
    kind = SSATE if "treatment" in case.options else SSMean
    labeled, others = split(rows(), case.labeled)
    tables = [part for part in (labeled.query(case.rows), others.query(case.rows)) if len(part)]
    with (
        mock.patch.object(kind, "_fits_groups_together", together),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        model = kind.from_formula(case.formula, *tables, **{"by": "site"} | case.options)
        results = model.fit(**case.arguments)
    return results, [str(warning.message) for warning in caught]


@cache
def both_ways(name):
    case = CASES[name]
    return fitted(case, True), fitted(case, False)


def results_of(name):
    (together, _), (apart, _) = both_ways(name)
    return together, apart


@every_case
def test_the_groups_are_one_batch_unless_their_codings_differ(name):
    together, apart = results_of(name)
    assert (len(together._fit.batches) == 1) == (name != "other coding")
    assert len(apart._fit.batches) >= 24


@every_case
def test_the_figures_are_the_same(name):
    together, apart = results_of(name)
    for ours, theirs in (together, apart), (together.supervised, apart.supervised):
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
    (together, warned), (apart, expected) = both_ways(name)
    assert warned == expected
    assert together.notes == apart.notes
    assert CASES[name].says in " ".join(together.notes)


@every_case
def test_the_summary_states_the_same(name):
    together, apart = results_of(name)
    assert together._report.details == apart._report.details
    assert str(together.summary().tables[0]) == str(apart.summary().tables[0])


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
    together, apart = results_of(name)
    copy = pickle.loads(pickle.dumps(together))
    close(copy.predict(rows()[:50]), apart.predict(rows()[:50]))
    close(copy.diagnostics(), apart.diagnostics())
    close(*(each.conf_int(0.5, "bootstrap", reps=3) for each in (copy, apart)), 1e-6)


def test_a_new_check_sees_every_group():
    def name_every_group(fit):
        return (f"Saw{found.place}" for found in fit.flagged(lambda _, each: each.used))

    together, _ = results_of("plain")
    said = Diagnostics(together._fit, Checks(warnings=(name_every_group,))).warnings
    assert sum(message.startswith("Saw") for message in said) == 25


def test_cr2_is_the_same_both_ways():
    case = Case("y ~ x + g", {}, clusters("CR2", "k"))
    same(fitted(case, True)[0], fitted(case, False)[0], 1e-7)


def test_a_group_in_one_cluster_is_refused():
    with pytest.raises(DataError, match="of the group site=0 lie in a single cluster"):
        fitted(Case("y ~ x", {}, clusters("CR3", "of_site")), True)
