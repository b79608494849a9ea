"""One letter of a label, compared with a whole word."""

import pytest
from samples import close

from ssinference import DataError, SSMean


@pytest.fixture
def graded(rows):
    return rows.assign(label=rows.t.map({1: "pass mark", 0: "fail mark"}))


@pytest.mark.parametrize(
    "test",
    [
        "label.str[0] == 'pass'",
        "'pass' != label.str[-1]",
        "label.str.get(0) == 'pass'",
        "label.str[0].eq('pass')",
        "Q('label').str[0].isin(['pass', 'good'])",
    ],
)
def test_a_letter_is_not_compared_with_a_word(graded, test):
    with pytest.raises(DataError, match="is one letter, so it cannot equal 'pass'. A list of one"):
        SSMean.from_formula(f"I({test}) ~ x", graded)


@pytest.mark.parametrize(
    "test",
    [
        "label.str[0] == 'p'",
        "label.str[:4] == 'pass'",
        "label.str.split().str[0] == 'pass'",
        "label.str[0].isin(['p', 'pass'])",
    ],
)
def test_parts_of_a_label_that_can_match_are_compared(graded, test):
    close(SSMean.from_formula(f"I({test}) ~ x", graded).fit().params, graded.t.mean())
