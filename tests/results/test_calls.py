"""A call does what it seems to, or says why not."""

import json

import numpy as np
import pytest
from samples import close
from scipy import stats

from ssinference import SSATE, SSOLS, DataWarning, SSMean, SSPrevalence, SSQuantile
from ssinference.cli import main


@pytest.mark.parametrize("alternative", ["greater", "less"])
def test_a_one_sided_t_test_is_scipys(rows, alternative):
    results = SSMean.from_formula("y ~ 1", rows).fit(use_t=True)
    test = results.t_test("y = 3.5", alternative=alternative)
    expected = stats.ttest_1samp(rows.y, 3.5, alternative=alternative)
    close(test.pvalue, expected.pvalue)
    assert test.conf_int()[0] == pytest.approx(tuple(expected.confidence_interval()))
    assert ("P>t" if alternative == "greater" else "P<t") in str(test)


@pytest.mark.parametrize("interval", ["wald", "guarded"])
@pytest.mark.parametrize(("alternative", "limit"), [("larger", 0), ("smaller", 1)])
def test_a_one_sided_bound_has_the_p_value_alpha(tables, interval, alternative, limit):
    results = SSMean.from_formula("y ~ x", *tables).fit(interval=interval)
    bound = results.conf_int(alternative=alternative).iloc[0, limit]
    close(results.t_test(f"y = {bound}", alternative=alternative).pvalue, 0.05, 1e-7)


def test_a_confidence_level_is_no_alpha(rows):
    with pytest.warns(DataWarning, match="gives a 5% interval.*pass alpha=0.05"):
        SSOLS.from_formula("y ~ x", rows).fit().conf_int(0.95)


def test_a_mean_says_where_its_prediction_goes(rows):
    with pytest.raises(TypeError, match="y ~ prediction"):
        SSMean.from_formula("y ~ 1", rows, predicted={"y": "pred"})


@pytest.mark.parametrize(
    ("model", "given", "own", "refused"),
    [
        (SSMean, {}, "pool", "q"),
        (SSQuantile, {}, "q", "learner"),
        (SSATE, {"treatment": "t"}, "blocks", "pool"),
        (SSPrevalence, {}, "learner", "offset"),
        (SSOLS, {}, "auxiliary", "population_means"),
    ],
)
def test_an_unknown_option_lists_the_models_own(rows, model, given, own, refused):
    with pytest.raises(TypeError, match="Unknown option 'quantiles'") as refusal:
        model.from_formula("y ~ x", rows, quantiles=0.2, **given)
    listed = str(refusal.value).split("The options are ")[1].rstrip(".").split(", ")
    assert own in listed and refused not in listed


def test_a_p_value_beside_a_sequential_interval_is_marked(tmp_path, capsys):
    np.savetxt(tmp_path / "y.csv", np.linspace(-1.5, 2, 100), header="y", comments="")
    command = ["mean", "y ~ 1", str(tmp_path / "y.csv"), "--format"]
    sequential = ["--interval", "sequential", "--planned", "400"]
    main([*command, "json", *sequential])
    (row,) = json.loads(capsys.readouterr().out)["estimates"]
    assert row["ci_lower"] < 0 and row["pvalue"] < 0.05 and "wald" in row["pvalue_method"]
    main([*command, "csv", *sequential])
    assert "wald" in capsys.readouterr().out
    main([*command, "csv"])
    assert "pvalue_method" not in capsys.readouterr().out
