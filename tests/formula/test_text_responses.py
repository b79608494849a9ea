"""Whatever the refusal of a text response advises, the same model accepts."""

import re

import pytest
from samples import close, split

from ssinference import SSATE, SSGLM, SSIV, SSOLS, DataError, SSMean, SSQuantile

pytestmark = pytest.mark.filterwarnings("ignore::ssinference.DataWarning")

STAND_IN = {"predicted": {"grade": "judge"}}
TAKE_CLASSES = [
    (SSMean, "x", {}),
    (SSMean, "x", {"by": "g"}),
    (SSMean, "x", {"by": "g", "pool": "slopes"}),
    (SSMean, "x", {"series": 2}),
    (SSATE, "x", {"treatment": "t"}),
]
TAKE_NUMBERS = [
    (SSMean, "x", {"offset": "z"}),
    (SSQuantile, "x", {}),
    (SSOLS, "x", {"auxiliary": "z"}),
    (SSOLS, "x", STAND_IN),
    (SSGLM, "x", {"family": "binomial", **STAND_IN}),
    (SSIV, "1 + [x ~ pred]", STAND_IN),
]


@pytest.fixture
def graded(rows):
    words = {True: "pass", False: "fail"}
    rows = rows.assign(grade=(rows.y > 4).map(words), judge=(rows.pred > 4).map(words))
    labeled, unlabeled = split(rows)
    return labeled, unlabeled.drop(columns="grade")


def advised_responses(model, formula, tables, options):
    with pytest.raises(DataError, match="holds text") as caught:
        model.from_formula(formula, *tables, **options).fit()
    return re.findall(r"write (.*?\))\.", str(caught.value))


@pytest.mark.parametrize(("model", "right", "options"), TAKE_CLASSES + TAKE_NUMBERS)
def test_each_advised_response_can_be_fitted(graded, model, right, options):
    responses = advised_responses(model, f"grade ~ {right}", graded, options)
    assert responses
    for response in responses:
        results = model.from_formula(f"{response} ~ {right}", *graded, **options).fit()
        assert results.params.notna().all()


@pytest.mark.parametrize(("model", "right", "options"), TAKE_CLASSES)
def test_classes_are_advised_first_where_they_are_taken(graded, model, right, options):
    assert advised_responses(model, f"grade ~ {right}", graded, options)[0] == "C(grade)"


@pytest.mark.parametrize("dtype", [object, "category"])
def test_levels_may_be_mapped_to_numbers_as_advised(graded, dtype):
    tables = [graded[0].astype({"grade": dtype}), graded[1]]
    mapped = SSOLS.from_formula("grade.map({'pass': 1, 'fail': 0}) ~ x", *tables, **STAND_IN)
    compared = SSOLS.from_formula("I(grade == 'pass') ~ x", *tables, **STAND_IN)
    close(mapped.fit().params, compared.fit().params)


@pytest.mark.parametrize(
    ("name", "response"), [("final grade", "Q('final grade')"), ("class", "class")]
)
def test_advice_quotes_a_name_that_needs_it(graded, name, response):
    tables = [table.rename(columns={"grade": name}) for table in graded]
    classes, one_level = advised_responses(SSMean, f"{response} ~ x", tables, {})
    assert len(SSMean.from_formula(f"{classes} ~ x", *tables).fit().params) == 2
    assert len(SSMean.from_formula(f"{one_level} ~ x", *tables).fit().params) == 1
