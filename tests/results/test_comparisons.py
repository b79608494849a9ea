"""Simultaneous intervals, pairwise differences and ranks."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from samples import close, every_model, expects_guard
from scipy import stats

import ssinference
from ssinference import DataError, DataWarning, SSMean


def systems(count, documents=60, shared=0.0, seed=0):
    """Score each system on the same documents; system s has the mean s / 4."""
    rng = np.random.default_rng(seed)
    system, doc = np.divmod(np.arange(count * documents), documents)
    y = system / 4 + shared * rng.normal(size=documents)[doc] + rng.normal(size=len(doc))
    return pd.DataFrame({"system": system, "doc": doc, "y": y})


def fit(table, *how):
    return SSMean.from_formula("y ~ 1", table, by="system").fit(*how)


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
    for results in every_model(tables):
        if len(results.params) < 2:
            with pytest.raises(DataError, match="Use by="):
                results.pairwise()
            continue
        results.save(tmp_path / "saved.json")
        ours, loaded = (
            each.pairwise(method=method)
            for each in (results, ssinference.load(tmp_path / "saved.json"))
        )
        close(loaded, ours, rtol=1e-6)
        assert ((ours.lower < ours.estimate) & (ours.estimate < ours.upper)).all()


def test_a_selection_is_compared_among_itself():
    table = systems(5)
    chosen = fit(table, "HC3").pairwise(select=["y[1]", "y[4]"])
    close(chosen, fit(table[table.system.isin([1, 4])], "HC3").pairwise())
    with pytest.raises(DataError, match="select has 'z'"):
        fit(table).ranks(select=["z"])
    with pytest.raises(DataError, match="not 'wilson'"):
        fit(table).ranks(method="wilson")


def test_comparisons_of_shrunken_estimates_are_flagged():
    results = SSMean.from_formula("y ~ 1", systems(6), by="system", pool="shrink").fit()
    for compare in results.ranks, results.pairwise:
        with pytest.warns(DataWarning, match='Use pool="slopes" to compare'):
            compare()


def drawn(results, **options):
    figure = results.plot(**options)
    plt.close(figure)
    return [label.get_text() for label in figure.axes[0].get_yticklabels()]


def test_long_names_stay_apart_in_a_plot():
    table, name = systems(3), "Unified forest district {} of the northern and western uplands"
    results = fit(table.assign(system=table.system.map(name.format)))
    assert drawn(results, sort=True) == ["y[...2...]", "y[...1...]", "y[...0...]"]
    assert drawn(results, select=slice(1)) == ["y[...0...]"]
    results = fit(table.assign(system=table.system.map(name.format).where(table.system > 0, "A")))
    assert drawn(results) == list(results.params.index)


def test_estimates_are_selected_by_a_condition():
    results = fit(systems(5))
    large = results.params > results.params.median()
    expected = list(results.params.index[large])
    assert drawn(results, select=large) == drawn(results, select=large.to_numpy()) == expected
    assert set(results.ranks(select=large[::-1]).index) == set(expected)
    for select, message in (3, r"slice\(10\)"), ([True], "each of the 5"), ([], "no estimate"):
        with pytest.raises(DataError, match=message):
            results.plot(select=select)


@pytest.mark.filterwarnings("ignore:The response")
def test_a_certain_difference_is_flagged():
    results = fit(systems(2, 3).assign(y=lambda table: table.system))
    with pytest.warns(DataWarning, match="counts as certain"):
        assert list(results.ranks().best) == [2, 1]
    assert list(results.ranks(method="guarded").best) == [1, 1]


@expects_guard
def test_simultaneous_limits_on_few_documents_get_sidaks_level():
    results = fit(systems(16, 10, shared=3), "CR3", {"groups": "doc"})
    reach = (results.conf_int(simultaneous=True)[1] - results.params) / results.bse
    close(reach, [stats.t.isf((1 - 0.95 ** (1 / 16)) / 2, 9)] * 16, rtol=1e-6)


def test_sizes_are_matched_by_group():
    results = fit(systems(12), "HC3")
    sizes = pd.Series(np.arange(100, 112), range(12)).sample(frac=1, random_state=0)
    totals = results.total(sizes)
    close(totals.params, results.params * np.arange(100, 112))
    assert "Total: each estimate's size times the mean" in " ".join(str(totals.summary()).split())
    for wrong in sizes.drop(11), pd.concat([sizes, pd.Series({12: 5})]):
        with pytest.raises(DataError, match="one for each of"):
            results.total(wrong)
    with pytest.raises(DataError, match="Its keys must be those names or their groups"):
        results.total(sizes.rename(lambda group: group + 1))


def test_estimates_are_renamed_by_name():
    results, names = fit(systems(3), "HC3"), {"y[2]": "third", "y[0]": "first"}
    shown = results.plot(xname=names).axes[0].get_yticklabels()
    assert [label.get_text() for label in shown] == ["first", "y[1]", "third"]
    assert f"third {results.params['y[2]']:.2f}"[:-1] in " ".join(
        str(results.summary(xname=names)).split()
    )
    with pytest.raises(DataError, match="xname has 'y'"):
        results.summary(xname={"y": "mean"})
    with pytest.raises(TypeError, match="Unknown option 'xname'"):
        results.summary_frame(xname=names)
