"""Totals, subtotals and footnotes are left out and named. Rows that only resemble them stay."""

import pandas as pd
import pytest
from reading import LABELED, exported, made_up, saved, values

from ssinference import DataWarning, read_table
from ssinference.io.readers import decoding

pytestmark = pytest.mark.usefixtures("own_folder")
SORTED = LABELED.sort_values("g", kind="stable")


def summed(rows, heading, how="sum"):
    return pd.DataFrame({"g": [heading], **{n: [round(rows[n].agg(how), 2)] for n in "xy"}})


def note(words):
    return pd.DataFrame({"g": [words]})


def with_subtotals(heading, rows=SORTED, above=False):
    groups = [(part, summed(part, heading.format(g))) for g, part in rows.groupby("g")]
    return [piece for pair in groups for piece in (pair[::-1] if above else pair)]


LAYOUTS = {
    "total": [SORTED, summed(SORTED, "Total")],
    "total above notes": [SORTED, summed(SORTED, "TOTAL:"), note("Provisional"), note("* Est.")],
    "total on top": [summed(SORTED, "Total"), SORTED],
    "all": [SORTED, summed(SORTED, "All")],
    "all of a kind": [SORTED, summed(SORTED, "All regions")],
    "unheaded": [SORTED, summed(SORTED, None)],
    "unknown word": [SORTED, summed(SORTED, "Jumlah"), note("Angka sementara")],
    "nation on top": [summed(SORTED, "Ghana"), SORTED],
    "total and mean": [SORTED, summed(SORTED, "Sum"), summed(SORTED, "Average", "mean")],
    "mean and spread": [SORTED, summed(SORTED, "Mean", "mean"), summed(SORTED, "SD", "std")],
    "subtotals": with_subtotals("Subtotal"),
    "totals": with_subtotals("Total"),
    "totals above": with_subtotals("Total", above=True),
    "excel's": [*with_subtotals("{} Total"), summed(SORTED, "Grand Total")],
    "german": [*with_subtotals("Summe {}"), summed(SORTED, "Insgesamt")],
    "source": [SORTED, note("Source: a survey")],
}


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
@pytest.mark.parametrize("order", ["gxy", "xyg"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_rows_that_are_not_data(layout, order, kind):
    table = pd.concat(LAYOUTS[layout])[list(order)]
    with pytest.warns(DataWarning, match="of totals or notes .* left out"):
        assert values(read_table(exported(table, kind))) == values(SORTED)


@pytest.mark.parametrize("heading", ["Subtotal", "Total", "{} Total"])
def test_subtotals_in_a_file_of_many_runs(heading, monkeypatch):
    monkeypatch.setattr(decoding, "CHUNK_BYTES", 20_000)
    rows = made_up(9_000, 3).sort_values("g", kind="stable")
    pd.concat([*with_subtotals(heading, rows), note("Provisional")]).to_csv("a.csv", index=False)
    with pytest.warns(DataWarning, match="4 rows of totals or notes"):
        assert values(read_table("a.csv")) == values(rows)


def save_with_a_bare_total():
    rows = made_up(9_000, 3)
    return exported(pd.concat([rows, summed(rows, None)])[["x", "y"]], "csv")


def test_a_total_with_no_heading_in_a_file_of_one_run_is_left_out():
    with pytest.warns(DataWarning, match="left out"):
        assert len(read_table(save_with_a_bare_total())) == 9_000


def test_a_total_with_no_heading_in_a_file_of_many_runs_is_named(monkeypatch):
    monkeypatch.setattr(decoding, "CHUNK_BYTES", 20_000)
    with pytest.warns(DataWarning, match="far larger"):
        assert len(read_table(save_with_a_bare_total())) == 9_001


@pytest.mark.parametrize("level", ["All", "Average", "Total Recall", "Sum 41", "Max", "N"])
def test_a_level_that_resembles_a_heading_stays(level):
    table = pd.concat([LABELED, LABELED[:1].assign(g="south")]).replace("south", level)
    table.to_csv("a.csv", index=False)
    assert values(read_table("a.csv")) == values(table)


def test_total_as_a_level_stays_and_is_named():
    table = LABELED.replace("south", "Total")
    table.to_csv("a.csv", index=False)
    with pytest.warns(DataWarning, match="'Total' .* do not add up"):
        assert values(read_table("a.csv")) == values(table)
    assert values(read_table("a.csv", text="g")) == values(table)


def test_a_last_row_with_gaps_stays():
    name = saved("town,y\nRome,1\nOslo,2\nNew York,\n")
    assert values(read_table(name)) == {"town": ["Rome", "Oslo", "New York"], "y": [1, 2, None]}


@pytest.mark.parametrize("level", ["Subtotal", "Grand total", "Zwischensumme"])
def test_subtotal_as_a_level_stays_and_is_named(level):
    table = LABELED.replace("south", level)
    with pytest.warns(DataWarning, match="do not add up"):
        assert values(read_table(exported(table, "csv"))) == values(table)
    assert values(read_table("a.csv", text="g")) == values(table)


@pytest.mark.parametrize("place", [0, 60, 119])
def test_one_ordinary_row_named_total_stays_wherever_it_is(place):
    table = LABELED.assign(g=LABELED.g.mask(LABELED.index == place, "Total"))
    assert values(read_table(exported(table, "csv"), text="g")) == values(table)


@pytest.mark.parametrize("kind", ["csv", "xlsx"])
@pytest.mark.parametrize("place", [40, 50, 59])
@pytest.mark.parametrize(
    "post", ["# Best tips", "Note: my view", "all is well", "* so true", "Sum"]
)
def test_an_unlabeled_post_is_no_note(post, place, kind):
    posts = [f"post number {row}" for row in range(60)]
    posts[place] = post
    table = pd.DataFrame({"text": posts, "label": [0, 1] * 20 + [None] * 20})
    assert values(read_table(exported(table, kind))) == values(table)


def test_a_numbered_row_of_a_sheet_is_data():
    name = saved("row_number,text,y\n1,a,1\n2,b,2\n3,Total,3\n")
    assert read_table(name).text.tolist() == ["a", "b", "Total"]
