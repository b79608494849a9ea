"""The choice of rows: its formula, its probabilities, and that no reader changes it."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from samples import SOURCES, as_kind, close

from ssinference import DataError, DataWarning, choose_labels
from ssinference.labeling import choose

DESIGNS = [{}, {"score": "abs(x) ** 3"}, {"by": "g"}, {"score": "z", "by": ["g", "t"]}]


def test_it_is_priority_sampling(rows):
    share = 0.5 + 0.5 * rows.x**4 / (rows.x**4).mean()
    keys = (choose.uniforms(3, 0, len(rows)) / share).sort_values()
    chosen = choose_labels(rows, 150, score="x ** 4", seed=3)
    pd.testing.assert_frame_equal(chosen.drop(columns="label_prob"), rows.loc[keys.index[:150]])
    close(chosen.label_prob, np.minimum(1, keys.iloc[150] * share[chosen.index]))
    assert chosen.label_prob.max() == 1


@pytest.mark.parametrize("by", [None, "g"])
def test_inverse_chances_are_unbiased_weights(by):
    table = pd.DataFrame({"s": [0, 0, 1, 1, 2, 3, 5, 9, 30, 2, 0, 7], "g": list("aab") * 4})
    weights = np.zeros((600, len(table)))
    for seed, run in enumerate(weights):
        chosen = choose_labels(table, 6, score="s", by=by, seed=seed)
        run[chosen.index] = 1 / chosen.label_prob
    assert (np.abs(weights.mean(0) - 1) <= 3.5 * weights.std(0) / np.sqrt(len(weights))).all()


def test_equal_chances_are_exact(rows):
    assert set(choose_labels(rows, 60).label_prob) == {0.1}
    assert set(choose_labels(rows.assign(s=0.3), 60, score="s").label_prob) == {0.1}
    assert set(choose_labels(rows, 600, score="z").label_prob) == {1}


def test_data_simulated_from_the_same_seed_are_chosen_at_random():
    table = pd.DataFrame({"u": np.random.default_rng(0).random(5000)})
    assert choose_labels(table, 400, seed=0).u.mean() == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_larger_choice_begins_with_the_smaller(rows, design):
    earlier = choose_labels(rows, 6, **design)
    for n in 7, 8, 61, 450, 599, 600:
        later = choose_labels(rows, n, **design)
        assert len(later) == n and later.index[: len(earlier)].equals(earlier.index)
        assert (later.label_prob.loc[earlier.index] >= earlier.label_prob).all()
        earlier = later
    assert not choose_labels(rows, 600, seed=1, **design).index.equals(earlier.index)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("chunk_size", [1, 37])
def test_the_chunk_size_changes_no_digit(rows, design, chunk_size):
    chunked = choose_labels([rows[:90]], 20, chunk_size=chunk_size, **design)
    pd.testing.assert_frame_equal(
        chunked, choose_labels([rows[:90]], 20, **design), check_exact=True
    )


@pytest.mark.parametrize("design", [DESIGNS[0], DESIGNS[3]])
@pytest.mark.parametrize("kind", SOURCES)
def test_every_source_gives_the_same_rows_by_number(rows, kind, design, tmp_path):
    chosen = choose_labels(as_kind(rows, kind, tmp_path), 40, chunk_size=100, **design)
    expected = choose_labels(rows, 40, **design).rename_axis("row_number")
    pd.testing.assert_frame_equal(chosen, expected, check_dtype=False)


def test_a_frame_keeps_its_index_and_types_and_is_not_changed(rows):
    table = rows.set_index(["g", "k"]).rename(columns={"y": 5}).astype({"t": "category"})
    before, places = table.copy(), choose_labels(rows, 30, score="z").index
    chosen = choose_labels(table, 30, score="z")
    pd.testing.assert_frame_equal(chosen.drop(columns="label_prob"), table.iloc[places])
    pd.testing.assert_frame_equal(table, before)


def test_only_the_named_columns_are_returned(rows):
    assert list(choose_labels(rows, 30, score="z", columns="x")) == ["x", "label_prob"]


def test_groups_get_equal_parts_and_a_small_one_is_taken_whole():
    table = pd.DataFrame({"g": np.repeat(["mid", "big", "tiny"], [100, 1000, 4])})
    chosen = choose_labels(table, 45, by="g").groupby("g").label_prob
    assert chosen.size().to_dict() == {"big": 21, "mid": 20, "tiny": 4}
    assert chosen.agg(set).to_dict() == {"big": {0.021}, "mid": {0.2}, "tiny": {1}}


def test_rows_with_no_group_or_no_score_keep_a_chance(rows):
    table = rows.assign(g=rows.g.where(rows.g != "a"), s=rows.z * (rows.g != "b"))
    with pytest.warns(DataWarning, match="group of its own"):
        chosen = choose_labels(table, 30, by="g", score="s")
    assert chosen.g.isna().sum() == 10
    assert set(chosen.label_prob[chosen.g == "b"]) == {10 / (rows.g == "b").sum()}


@pytest.mark.parametrize(
    ("score", "equivalent"),
    [
        ("z", "my z"),
        ("z", "doubt(z)"),
        ("odd", "g == 'b'"),
        ("odd", "g.str.contains('b')"),
        ("odd * z", "gappy.fillna(0)"),
    ],
)
def test_scores_of_every_form(rows, score, equivalent):
    def doubt(values):
        return values * 1e300

    table = rows.assign(odd=rows.g == "b", gappy=rows.z.where(rows.g == "b"), **{"my z": rows.z})
    expected = choose_labels(table, 50, score=score)
    pd.testing.assert_frame_equal(choose_labels(table, 50, score=equivalent), expected)


def test_memory_does_not_grow_with_the_rows():
    def peak(chunks):
        frames = (pd.DataFrame({"s": np.arange(20_000.0), "t": 1.0}) for _ in range(chunks))
        tracemalloc.start()
        choose_labels(frames, 50, score="s")
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    assert peak(120) < 120 * 20_000 * 16 / 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 601}, "Cannot choose 601 rows.*has 600"),
        ({"n": 0}, "whole number"),
        ({"n": 0.1}, "whole number"),
        ({"seed": -1}, "seed must"),
        ({"seed": None}, "seed must"),
        ({"score": "x"}, "negative in row 2 "),
        ({"score": "gappy"}, "'gappy' is missing in row 301 "),
        ({"score": "gappy > 2"}, "'gappy' is missing in row 301 "),
        ({"score": "np.sqrt(x)"}, "missing in row 2 "),
        ({"score": "1 / t"}, "infinite"),
        ({"score": "0 * z"}, "zero on every row"),
        ({"score": "g"}, "holds text"),
        ({"score": "abs(x - x.mean())"}, "changes with the other rows"),
        ({"score": "abs(center(x))"}, "fixed numbers"),
        ({"score": "zz"}, "absent"),
        ({"score": np.ones(600)}, "name or an expression"),
        ({"by": "x"}, "more groups"),
        ({"by": "site", "chunk_size": 3}, "more groups"),
        ({"by": "gg"}, "absent"),
        ({"by": np.ones(600)}, "name of a column"),
        ({"columns": ["x", "nope"]}, "absent"),
    ],
)
def test_bad_input_is_named(rows, arguments, message):
    with pytest.raises(DataError, match=message):
        choose_labels(rows.assign(gappy=rows.z[:300]), **{"n": 20, **arguments})


def test_an_empty_table_is_refused(rows):
    with pytest.raises(DataError, match="has 0"):
        choose_labels(rows[:0], 1)


def test_an_earlier_choice_is_refused_as_a_table(rows):
    with pytest.raises(DataError, match="'label_prob' in .* already"):
        choose_labels(choose_labels(rows, 50), 10)


def documents(sizes):
    """Return shuffled rows in firm-years of these sizes, with a score and a region."""
    rng = np.random.default_rng(0)
    unit = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    columns = {"firm": unit // 2, "year": unit % 2, "region": unit % 3 == 0, "unit": unit}
    return pd.DataFrame(columns).assign(s=unit * rng.random(len(unit)))


UNITS = {"groups": ["firm", "year"], "per_group": 3}
TWO_STAGES = [UNITS, UNITS | {"by": "region"}, UNITS | {"score": "s"}, {"groups": "unit"}]


def test_units_are_drawn_and_then_rows_within_them():
    table = documents(np.arange(3, 43))
    chosen = choose_labels(table, 31, **UNITS)
    assert chosen.groupby("unit").size().tolist() == [3] * 10
    close(chosen.label_prob, 10 / 40 * 3 / (chosen.unit + 3))
    whole = choose_labels(table, 225, groups="unit")
    assert whole.unit.nunique() == 10 and len(whole) == table.unit.isin(whole.unit).sum()
    assert set(whole.label_prob) == {0.25}


@pytest.mark.parametrize("design", TWO_STAGES[1:3])
def test_inverse_chances_of_two_stages_are_unbiased_weights(design):
    table = documents([1, 2, 5, 3, 1, 8, 4, 2, 6, 3])
    weights = np.zeros((400, len(table)))
    for seed, run in enumerate(weights):
        chosen = choose_labels(table, 15, seed=seed, **design)
        run[chosen.index] = 1 / chosen.label_prob
    assert (np.abs(weights.mean(0) - 1) <= 3.5 * weights.std(0) / np.sqrt(len(weights))).all()


@pytest.mark.parametrize("design", TWO_STAGES)
def test_two_stages_grow_by_rounds_however_the_table_is_read(design):
    table = documents(np.arange(60) % 7 + 1)
    earlier = choose_labels(table, 9, **design)
    for n in 10, 13, 14, 50, 51, 120, 153:
        later = choose_labels(table, n, **design)
        assert later.index[: len(earlier)].equals(earlier.index)
        earlier = later
    streamed = choose_labels(iter([table[:100], table[100:]]), 153, chunk_size=17, **design)
    assert streamed.index.tolist() == later.index.tolist()
    assert streamed.label_prob.tolist() == later.label_prob.tolist()


@pytest.mark.parametrize(
    ("n", "options", "message"),
    [
        (9, {"per_group": 3}, "per_group= needs groups="),
        (9, UNITS | {"per_group": 0}, "per_group"),
        (9, {"groups": "frim"}, "'frim'"),
        (2, UNITS, "too few rows for one unit of 'firm', 'year'"),
        (5, UNITS | {"by": "region"}, "in each group by 'region'"),
        (31, UNITS, "the 10 units of 'firm', 'year' give 30"),
    ],
)
def test_two_stages_that_cannot_be_drawn_are_refused(n, options, message):
    with pytest.raises(DataError, match=message):
        choose_labels(documents([5] * 10), n, **options)
