"""Many groups fitted at once give what they give when fitted one by one."""

import pickle
import warnings

import pytest
from samples import close, same, split, table

from ssinference import SSMean
from ssinference.groups import separate_fit as separate

CASES = {
    "plain": ("y ~ x + I(1 / z)", {}, {}),
    "no covariates": ("y ~ 1", {}, {}),
    "two columns": ("y ~ x", {"by": ["t", "site"]}, {"cov_type": "HC1"}),
    "weights": ("y ~ x + z", {"weights": "w", "label_prob": "chance"}, {}),
    "rare, aliased and alone": ("I(y > 7) ~ judge + x", {}, {"cov_type": "HC2"}),
    "discrete": ("y2 ~ judge", {"chunk_size": 500}, {"cov_type": "HC0"}),
    "finite": ("y ~ x", {}, {"population_size": 1e4, "truncate": True}),
    "clusters": ("y ~ x", {}, {"cov_type": "CR3", "cov_kwds": {"groups": "k"}}),
    "far apart": ("y ~ far", {}, {}),
    "labels only": ("y ~ x", {}, {}),
    "gaps": ("y ~ gappy", {"missing": "indicator"}, {"cov_type": "HC3"}),
}


def fitted(case):
    formula, options, how = CASES[case]
    rows = table(3000)
    rows = rows.assign(judge=1.0 * (rows.pred > 8), chance=0.1 + rows.z / 30, y2=rows.y2.round())
    rows = rows.assign(gappy=rows.x.where(rows.z < 4.7), far=1e6 * rows.site + rows.x)
    tables = split(rows, 600)[: 1 if case == "labels only" else 2]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = SSMean.from_formula(formula, *tables, **{"by": "site"} | options).fit(**how)
    return results, [str(warning.message) for warning in caught]


@pytest.mark.parametrize("case", CASES)
def test_groups_at_once_are_groups_one_by_one(case, monkeypatch):
    (fast, warned), rows = fitted(case), table(9)
    assert isinstance(fast._fit, separate.SeparateFit) == (case not in ("finite", "clusters"))
    monkeypatch.setattr(separate, "MANY_GROUPS", 10**6)
    slow, expected = fitted(case)
    assert warned == expected and fast.notes == slow.notes
    assert fast._report.details == slow._report.details
    assert str(fast.summary().tables[0]) == str(slow.summary().tables[0])
    for ours, theirs in (fast, slow), (fast.supervised, slow.supervised):
        assert ours.params.index.equals(theirs.params.index)
        close(ours.summary_frame(), theirs.summary_frame(), 1e-7)
        close(ours.conf_int(method="guarded"), theirs.conf_int(method="guarded"), 1e-7)
    if case == "rare, aliased and alone":
        close(fast.conf_int(method="wilson"), slow.conf_int(method="wilson"))
    else:
        close(fast._estimates.label_cov, slow._estimates.label_cov, 1e-7)
    if case not in ("no covariates", "labels only"):
        close(fast.balance_test().statistic, slow.balance_test().statistic, 1e-7)
    if case == "plain":
        copy = pickle.loads(pickle.dumps(fast))
        same(copy, slow, 1e-10)
        close(copy.predict(rows), slow.predict(rows))
        close(copy.diagnostics(), slow.diagnostics())
        assert copy.conf_int(0.5, "bootstrap", reps=3).notna().all(axis=None)
