"""Strata that are the combinations of several columns."""

import pytest
from samples import close, split, table

from ssinference import DataError, SSMean

ROWS = table().assign(cell=lambda rows: rows.g + rows.t.astype(str), id=range(600))
LABELED, UNLABELED = split(ROWS)
INSIDE = ROWS.z > 2
SHEET = LABELED[["id", "y"]]
INPUTS = {
    "one table": ([ROWS.assign(y=LABELED.y)], {}),
    "two tables": ([LABELED, UNLABELED.astype({"t": float, "g": "category"})], {}),
    "numbers as text": ([LABELED, UNLABELED.astype({"t": str})], {}),
    "chunks": ([LABELED, [UNLABELED[:99], UNLABELED[99:]]], {}),
    "subset": ([LABELED, UNLABELED], {"subset": INSIDE}),
    "key": ([SHEET, ROWS.drop(columns="y")], {"key": "id"}),
    "key and subset": ([SHEET, ROWS.drop(columns="y")], {"key": "id", "subset": INSIDE}),
    "population": ([LABELED], {"population": table(30_000, 1)[["x"]]}),
}


@pytest.mark.parametrize(("tables", "options"), INPUTS.values(), ids=INPUTS)
def test_several_columns_are_crossed(tables, options):
    model = SSMean.from_formula("y ~ x", *tables, **options)
    close(model.fit("HC0", {"strata": ["g", "t"]}).bse, model.fit("HC0", {"strata": "cell"}).bse)


def test_their_sizes_are_given_by_combination_or_in_a_column():
    rows = ROWS.assign(size=3 * ROWS.groupby("cell").y.transform("size"))
    model = SSMean.from_formula("y ~ 1", rows)
    expected = (2 / 3) ** 0.5 * model.fit("HC0", {"strata": "cell"}).bse
    for sizes in 3 * rows.value_counts(["g", "t"]), "size":
        close(model.fit("HC0", {"strata": ["g", "t"]}, population_size=sizes).bse, expected)


@pytest.mark.parametrize(
    ("unlabeled", "message"),
    [
        (UNLABELED.assign(t=UNLABELED.g), "text in one table and numbers in the other"),
        (UNLABELED.assign(t=UNLABELED.t[5:]), "'t' is missing in row 1"),
        (UNLABELED.drop(columns="t"), "'t'"),
    ],
)
def test_columns_that_cannot_be_crossed_are_refused(unlabeled, message):
    with pytest.raises(DataError, match=message):
        SSMean.from_formula("y ~ x", LABELED, unlabeled).fit("HC0", {"strata": ["g", "t"]})
