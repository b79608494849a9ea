"""Awkward tables go through two rounds, and every label comes out as it went in."""

import decimal
import warnings

import numpy as np
import pandas as pd
import pytest
from labelers import fill_in, read_column
from samples import same

from ssinference import DataWarning, SSMean, scan_table
from ssinference.cli import main

ROWS = 60
WORDS = [
    *["=SUM(A1)", "+1", "-", "@you", "'quoted", "'=x", "\t'tab", " padded ", "NA", "null", ""],
    *['a, "b"', "a;b|c\td", "two\nlines", "windows\r\nlines", "old\rmac", '"open', "sep=;"],
    *["\x1b[31mred\x1b[0m", "nul\0byte", "\x01\x02", "\x1a", "_x000D_", "\ufeffmark", "\uffff"],
    *["naïve ☃ 😀", "e\u0301\xa0", "007", "1,250", "1.250", "1e5", "TRUE", "01/02/2024", "50-"],
    *["Total", "Subtotal", "Mean", "# Best tips", "Note: mine", "row_number", "12345678901234567"],
]
NAMES = ["text", "=name", "a, b", "a;b|c", 'say "x"', "2024", "ünï", "Total", "label", "two\nlines"]
NOTES = ["unsure", "=A1", "-ish", 'a "b", c; d', "two\nlines", "naïve", "NA", "007", "Total", None]
COLUMNS = [
    lambda rng: rng.choice(np.array(WORDS, dtype=object), ROWS),
    lambda rng: [WORDS[rng.integers(len(WORDS))]] * ROWS,
    lambda rng: [f"{word} {row}" for row, word in enumerate(rng.choice(WORDS, ROWS))],
    lambda rng: [f"{row} " + "long answer " * (3000 if row % 9 == 0 else 1) for row in range(ROWS)],
    lambda rng: rng.normal(size=ROWS) * 10.0 ** rng.integers(-9, 18, ROWS),
    lambda rng: rng.choice([1.125, 2.375, np.nan, np.inf], ROWS),
    lambda rng: rng.integers(2**62, size=ROWS),
    lambda rng: pd.array(rng.choice([True, False, None], ROWS), dtype="boolean"),
    lambda rng: pd.date_range("2024-01-01", periods=ROWS, freq="37min", tz="Asia/Tokyo"),
    lambda rng: [decimal.Decimal(int(number)) / 8 for number in rng.integers(99, size=ROWS)],
    lambda rng: pd.Categorical(rng.choice(["b", "a"], ROWS), ["b", "a"], ordered=True),
    lambda rng: [[row, row + 1] for row in range(ROWS)],
    lambda rng: [None] * ROWS,
]
LABELS = [
    lambda rng: rng.choice([1.125, 2.375, 10.625], ROWS),
    lambda rng: rng.choice([-1, 0, 1], ROWS),
    lambda rng: rng.normal(size=ROWS).round(9) * 10.0 ** rng.integers(-7, 13),
    lambda rng: rng.integers(1000, 999_999, ROWS),
]
OPTIONS = [
    {},
    {},
    {"decimal": ","},
    {"sep": ";", "decimal": ","},
    {"sep": "|"},
    {"encoding": "utf-16"},
    {"na_values": "7"},
]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def write_table(rng, table, options):
    """Write the table as Parquet, or as CSV if that can hold it."""
    if options or rng.random() < 0.6 or "\0" in table.to_json().encode().decode("unicode_escape"):
        table.to_parquet("table.parquet")
        return "table.parquet"
    table.to_csv("table.csv", index=False, quoting=2)
    return "table.csv"


def as_typed(number, sheet, options):
    """Spell a label as someone would type it into this sheet."""
    if sheet.endswith(".xlsx"):
        return number
    text = f"{number:+}" if isinstance(number, int) and abs(number) == 1 else repr(number)
    if isinstance(number, float) and len(text.partition(".")[2]) == 3:
        text += "0" if sheet.endswith(".tsv") else ""
    return text.replace(".", options.get("decimal", "."))


@pytest.mark.filterwarnings("always::ssinference.DataWarning")
@pytest.mark.parametrize("seed", range(24))
def test_two_rounds(seed, own_folder, capsys):
    rng = np.random.default_rng(seed)
    names = rng.choice(NAMES, 3, replace=False).tolist()
    table = pd.DataFrame({name: pick(rng, COLUMNS)(rng) for name in names})
    table["p"] = rng.uniform(0.1, 0.9, ROWS).round(3)
    truth = pick(rng, LABELS)(rng).tolist()
    notes = [pick(rng, NOTES) for _ in range(ROWS)]
    options = pick(rng, OPTIONS)
    path = write_table(rng, table, options)
    first, second = (f"{name}.{pick(rng, ['csv', 'tsv', 'xlsx'])}" for name in ("one", "two"))
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    flags += pick(rng, [[], ["--score=p"], [f"--columns={names[0]}"]])
    separator = options.get("sep")

    def choose(*more):
        assert main(["choose", path, *flags, *more]) == 0, capsys.readouterr().err
        lines = capsys.readouterr().err.splitlines()
        assert [line for line in lines if "The new sheet" in line or "carried" in line] == []

    choose("--n=20", "--label=y,note", f"--out={first}")
    earlier = fill_in(first, "y", lambda row: as_typed(truth[row], first, options), separator)
    earlier_notes = fill_in(first, "note", notes.__getitem__, separator)
    choose(f"--n={pick(rng, [35, ROWS - 1])}", f"--previous={first}", f"--out={second}")

    assert read_column(second, "y", separator).keys() == earlier.keys()
    carried_notes = read_column(second, "note", separator)
    assert {row: note.lstrip("'") for row, note in carried_notes.items()} == earlier_notes

    chosen = list(
        fill_in(second, "y", lambda row: as_typed(truth[row], second, options), separator)
    )
    chances = read_column(second, "label_prob", separator)
    labeled = table.loc[chosen, ["p"]].assign(y=[truth[row] for row in chosen])
    labeled["chance"] = [float(str(chances[row]).replace(",", ".")) for row in chosen]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        tables = scan_table(second, **options), scan_table(path, **options)
        results = SSMean.from_formula("y ~ p", *tables, key="row_number").fit("HC3")
        rest = table.drop(chosen)
        expected = SSMean.from_formula("y ~ p", labeled, rest, label_prob="chance").fit("HC3")
    assert (results.nobs, results.nobs_unlabeled) == (len(chosen), ROWS - len(chosen))
    same(results, expected, rtol=1e-7)
