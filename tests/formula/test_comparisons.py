"""A comparison in a response that cannot hold, and labels that stand for no label."""

import numpy as np
import pandas as pd
import pytest
from samples import close

from ssinference import SSOLS, DataError, DataWarning, SSMean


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
    with pytest.raises(DataError, match="and never 'pass'.*A list of one"):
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


@pytest.fixture
def verdicts(rows):
    grade = rows.t.map({1: "Pass", 0: "Fail"})
    return rows.assign(
        grade=grade,
        lower=grade.str.lower(),
        flag=rows.t == 1,
        word=rows.t.map({1: "true", 0: "false"}),
    )


@pytest.mark.parametrize(
    ("test", "cause"),
    [
        ("grade == 'pass'", "'Pass', which is not 'pass'"),
        ("grade != 'Pass '", "'Pass', which is not 'Pass '"),
        ("np.isin(grade, ['pass', 'good'])", "'Pass', which is not 'pass'"),
        ("grade == lower", "'Fail', which is not 'fail'"),
        ("grade.str.contains('pass')", "only in another case"),
        ("t == '1'", "Text never equals a number"),
        ("grade == 1", "Text never equals a number"),
        ("flag == 'yes'", "Text never equals a number"),
        ("flag == word", "Text never equals a number"),
    ],
)
def test_a_comparison_that_cannot_hold_is_refused(verdicts, test, cause):
    if test in ("t == '1'", "flag == 'yes'") and np.lib.NumpyVersion(np.__version__) < "1.25.0":
        pytest.skip("Such an array compares with text as one False, which is refused as that.")
    with pytest.raises(DataError, match=f"never varies.*{cause}"):
        SSMean.from_formula(f"I({test}) ~ x", verdicts)


def test_a_regression_refuses_it_too(verdicts):
    with pytest.raises(DataError, match="never varies"):
        SSOLS.from_formula("I(grade == 'pass') ~ x", verdicts)


def test_a_part_of_a_response_that_cannot_hold_is_named(verdicts):
    with pytest.warns(DataWarning, match="'Pass', which is not 'pass'"):
        SSMean.from_formula("I((grade == 'pass') | (y > 4)) ~ x", verdicts)


def test_a_class_that_no_label_has_is_named(verdicts):
    with pytest.warns(DataWarning, match="and never 'Passed'. Check the spelling"):
        SSMean.from_formula("I(grade == 'Passed') ~ x", verdicts)


def test_a_rare_class_that_is_declared_or_judged_is_let_be(verdicts):
    declared = verdicts.astype({"grade": pd.CategoricalDtype(["Pass", "Fail", "Toxic"])})
    judged = verdicts.assign(judge=verdicts.grade.mask(verdicts.x > 1, "Toxic"))
    for table, right in (declared, "x"), (judged, "judge"):
        model = SSMean.from_formula(f"I(grade == 'Toxic') ~ {right}", table)
        assert model.fit(interval="guarded").params.item() == 0


@pytest.mark.parametrize(
    "test", ["grade.isin(['pass', 'Pass'])", "(grade == 'pass') | (grade == 'Pass')"]
)
def test_both_spellings_may_be_allowed_for(verdicts, test):
    close(SSMean.from_formula(f"I({test}) ~ x", verdicts).fit().params, verdicts.t.mean())


@pytest.mark.parametrize("test", ["word == 'true'", "word != 'false'", "word.isin(['true'])"])
def test_true_and_false_in_a_file_are_compared_as_written(verdicts, tmp_path, test):
    verdicts.to_csv(tmp_path / "log.csv", index=False)
    results = SSMean.from_formula(f"I({test}) ~ x", tmp_path / "log.csv").fit()
    close(results.params, verdicts.t.mean())


@pytest.mark.parametrize("word", ["Skip", "N/A", "not sure"])
def test_a_word_for_no_label_is_named(verdicts, word):
    verdicts.loc[:59, "grade"] = word
    verdicts.loc[300:, "grade"] = None
    with pytest.warns(DataWarning, match=f"'grade' has the text '{word}' on 60 rows"):
        SSMean.from_formula("I(grade == 'Pass') ~ x", verdicts)


@pytest.mark.parametrize("response", ["C(grade)", "grade.map({'Pass': 1, 'Fail': 0, 'Skip': 0})"])
def test_a_response_may_take_that_word_as_a_class(verdicts, response):
    verdicts.loc[:59, "grade"] = "Skip"
    results = SSMean.from_formula(f"{response} ~ x", verdicts).fit()
    assert abs(results.params - (verdicts.grade == "Pass").mean()).min() < 1e-12
