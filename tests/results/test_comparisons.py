"""Simultaneous intervals, pairwise differences and ranks."""

import numpy as np
import pytest
from leaderboards import fit, systems
from samples import close, every_model, expects_guard
from scipy import stats

import ssinference
from ssinference import DataError, DataWarning, SSMean


def test_two_estimates_are_compared_by_the_t_test():
    results = fit(systems(2), "HC3")
    test, found = results.t_test("y[0] = y[1]"), results.pairwise()
    assert list(found.index) == [("y[0]", "y[1]")] and found.index.names == ["a", "b"]
    close(found, [test.effect[0], test.sd[0], *test.conf_int()[0], float(test.pvalue)])


def test_equal_variances_give_tukeys_range():
    table = systems(6)
    table["y"] = table.system / 4 + np.tile(table.y[:60], 6)
    found = fit(table).pairwise()
    critical = (found.upper - found.estimate) / found.std_err
    close(critical, [stats.studentized_range.ppf(0.95, 6, np.inf) / 2**0.5] * 15, rtol=0.01)
    expected = stats.studentized_range.sf(2**0.5 * abs(found.estimate / found.std_err), 6, np.inf)
    close(found.pvalue, expected, atol=0.008)


def test_independent_estimates_get_sidaks_level():
    results = fit(systems(5), "HC3")
    close(results.conf_int(simultaneous=True), results.conf_int(1 - 0.95**0.2))


@expects_guard
def test_many_systems_on_few_documents_get_sidaks_level():
    found = fit(systems(16, 10, shared=1), "CR3", {"groups": "doc"}).pairwise()
    critical = stats.t.isf((1 - 0.95 ** (1 / 120)) / 2, 9)
    close((found.upper - found.estimate) / found.std_err, [critical] * 120, rtol=1e-6)
    assert ((found.pvalue < 0.05) == (found.lower * found.upper > 0)).all()


def test_shared_documents_make_differences_sharp():
    table = systems(4, shared=3)
    paired = fit(table, "cluster", {"groups": "doc"}).pairwise()
    scores = table.pivot(index="doc", columns="system", values="y")
    close(paired.std_err["y[1]", "y[3]"], stats.sem(scores[1] - scores[3]))
    assert (paired.std_err < fit(table).pairwise().std_err / 2).all()


@expects_guard
@pytest.mark.parametrize("count", [5, 160])
def test_ranks_count_the_significant_differences(count):
    results = fit(systems(count), "HC3")
    ranks, pairs = results.ranks(), results.pairwise()
    assert ranks.index.equals(results.params.index)
    close(ranks["rank"], results.params.rank(ascending=False))
    middle = f"y[{count // 2}]"
    as_first, as_second = pairs.xs(middle), pairs.xs(middle, level="b")
    assert ranks.best[middle] == 1 + (as_first.upper < 0).sum() + (as_second.lower > 0).sum()
    assert ranks.worst[middle] == count - (as_first.lower > 0).sum() - (as_second.upper < 0).sum()
    assert ((pairs.pvalue < 0.05) == (pairs.lower * pairs.upper > 0)).all()


@expects_guard
def test_equal_systems_are_seldom_told_apart():
    told = []
    for seed in range(150):
        table = systems(5, 30, shared=1, seed=seed)
        results = fit(table.assign(y=table.y - table.system / 4), "cluster", {"groups": "doc"})
        told.append((results.ranks().best > 1).any())
    assert np.mean(told) <= 0.09  # 5%, and two standard errors


@pytest.mark.parametrize("method", ["wald", "guarded"])
def test_every_model_and_its_file_can_compare(tables, tmp_path, method):
    for results in [results for results in every_model(tables) if len(results.params) > 1]:
        results.save(tmp_path / "saved.json")
        pairs = results.pairwise(method=method)
        close(ssinference.load(tmp_path / "saved.json").pairwise(method=method), pairs, rtol=1e-6)
        assert ((pairs.lower < pairs.estimate) & (pairs.estimate < pairs.upper)).all()


def test_one_estimate_has_nothing_to_be_compared_with():
    with pytest.raises(DataError, match="Use by="):
        fit(systems(1)).pairwise()


def test_a_selection_is_compared_among_itself():
    table = systems(5)
    chosen = fit(table, "HC3").pairwise(select=["y[1]", "y[4]"])
    close(chosen, fit(table[table.system.isin([1, 4])], "HC3").pairwise())


def test_a_condition_selects_by_name_and_not_by_position():
    results = fit(systems(5))
    large = results.params > results.params.median()
    assert set(results.ranks(select=large[::-1]).index) == set(results.params.index[large])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"select": ["z"]}, "select has 'z'"), ({"method": "wilson"}, "not 'wilson'")],
)
def test_a_wrong_argument_is_refused(options, message):
    with pytest.raises(DataError, match=message):
        fit(systems(5)).ranks(**options)


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_comparisons_do_not_depend_on_units(scale):
    table = systems(4).assign(y=lambda table: np.exp(table.y))
    plain = fit(table, interval="guarded").pairwise()
    scaled = fit(table.assign(y=table.y * scale), interval="guarded").pairwise()
    close(scaled.lower / scale, plain.lower, rtol=1e-5)


def test_comparisons_of_shrunken_estimates_are_flagged():
    results = SSMean.from_formula("y ~ 1", systems(6), by="system", pool="shrink").fit()
    for compare in results.ranks, results.pairwise:
        with pytest.warns(DataWarning, match='Use pool="slopes" to compare'):
            compare()


@pytest.mark.filterwarnings("ignore:The response")
def test_a_certain_difference_is_flagged():
    results = fit(systems(2, 3).assign(y=lambda table: table.system))
    with pytest.warns(DataWarning, match="counts as certain"):
        assert list(results.ranks().best) == [2, 1]


@pytest.mark.filterwarnings("ignore:The response")
def test_no_guarded_difference_of_proportions_is_certain():
    results = fit(systems(2, 2).assign(y=lambda table: table.system))
    assert list(results.ranks(method="guarded").best) == [1, 1]


@expects_guard
def test_simultaneous_limits_on_few_documents_get_sidaks_level():
    results = fit(systems(16, 10, shared=3), "CR3", {"groups": "doc"})
    reach = (results.conf_int(simultaneous=True)[1] - results.params) / results.bse
    close(reach, [stats.t.isf((1 - 0.95 ** (1 / 16)) / 2, 9)] * 16, rtol=1e-6)
