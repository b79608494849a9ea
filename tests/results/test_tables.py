"""One table of cells behind every format, and what a table may and may not say."""

import copy
import csv
import inspect
import io
import math
import pickle
import re

import maketables
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from stargazer.stargazer import Stargazer
from statsmodels.iolib import summary2
from statsmodels.iolib.table import SimpleTable

from ssinference import SSATE, SSGLM, SSOLS, SSMean, load, summary_col

pytestmark = pytest.mark.filterwarnings("ignore::ssinference.DataWarning")

LONG = "meta-llama/Llama-3.1-70B-Instruct-Turbo <b>R&D_50%"
FORMATS = ["as_text", "as_csv", "as_html", "as_latex"]
STYLES = {
    "summary": lambda results: results.summary(),
    "summary2": lambda results: results.summary2(),
    "summary_col": lambda results: summary_col([results, results.supervised]),
}
every_format = pytest.mark.parametrize("form", FORMATS)
every_style = pytest.mark.parametrize("style", STYLES.values(), ids=STYLES)


def csv_rows(text):
    return list(csv.reader(io.StringIO(text, newline="")))


def named_rows(table):
    return {name: cells for name, *cells in table.tables[0].itertuples() if name}


@pytest.fixture
def partly(rows):
    return rows.assign(y=rows.y.where(rows.index < 200))


@pytest.fixture
def results(partly):
    levels = partly.g.map({"a": LONG, "b": "b\r=1+1", "c": "c\nd"})
    return SSMean.from_formula("y ~ x", partly.assign(g=levels), by="g").fit()


def test_a_part_has_each_name_beside_its_figures(results):
    part = results.summary().tables[1]
    assert isinstance(part, SimpleTable)
    expected = [[name, f"{value:.4f}"] for name, value in results.params.items()]
    assert [row[:2] for row in part.data[1:]] == expected
    assert csv_rows(part.as_csv()) == part.data


def test_the_facts_have_a_cell_for_each_label_and_value(results):
    facts = csv_rows(results.summary().tables[0].as_csv())
    assert facts[1] == ["Dep. Variable:", "y", "Labeled rows (n):", "200"]


def test_a_part_keeps_names_as_text(results):
    part = results.summary().tables[1]
    for html in part.as_html(), part._repr_html_():
        assert "&lt;b&gt;R&amp;D" in html
    for latex in part.as_latex_tabular(), part._repr_latex_():
        assert r"\textless{}b\textgreater{}R\&D\_50\%" in latex and "\r" not in latex


def test_a_part_takes_statsmodels_format_options(results):
    assert results.summary().tables[1].as_csv(colsep=";").splitlines()[0].count(";") == 6


@every_style
def test_a_line_break_in_a_name_starts_no_row(results, style):
    summary = style(results)
    assert not [cell for row in csv_rows(summary.as_csv()) for cell in row if cell[:1] == "="]
    assert "y[b =1+1]" in summary.as_text() and "y[c d]" in summary.as_text()


@every_style
@every_format
def test_a_title_and_notes_reach_every_format(results, style, form):
    summary = style(results)
    summary.add_title("Wages by sector")
    summary.add_extra_txt(["Replaced.", "Twice."])
    summary.add_text("Appended.")
    text = getattr(summary, form)()
    assert all(text.count(words) == 1 for words in ("Wages by sector", "Twice.", "Appended."))
    assert "Formula" not in text and "parentheses" not in text


@every_style
def test_added_text_stays_text_and_keeps_the_notes(results, style):
    summary = style(results)
    before = summary.as_csv()
    summary.add_text("=R&D <i>")
    assert summary.as_csv() == before + "'=R&D <i>\n"
    summary.add_title("50% <i>")
    assert "<i>" not in summary.as_html()
    assert r"\caption{50\% \textless{}i\textgreater{}}" in summary.as_latex()


@every_style
def test_latex_is_a_float_only_with_a_label_or_an_added_title(results, style):
    assert r"\begin{table}" not in style(results).as_latex()
    latex = style(results).as_latex(label="tab:main_1")
    assert re.match(r"\\begin{table}\n\\caption{.*}\n\\label{tab:main_1}", latex)
    assert latex.endswith("\\end{table}\n")


@every_style
def test_a_summary_can_be_copied_and_pickled(results, style):
    summary = style(results)
    for other in copy.deepcopy(summary), pickle.loads(pickle.dumps(summary)):
        assert other.as_csv() == summary.as_csv()


@every_format
def test_changes_to_the_parts_reach_every_format(results, form):
    summary = results.summary()
    summary.tables[1][1][0].data = "renamed"
    del summary.tables[2:]
    summary.tables.append(SimpleTable([["mine", "42"]]))
    text = getattr(summary, form)()
    assert "renamed" in text and "mine" in text and "rel. eff." not in text


@every_format
def test_changes_to_the_frames_reach_every_format(results, form):
    table = summary_col([results])
    table.tables[0] = table.tables[0].rename(index={"Labeled rows": "Ratings"})
    table.add_df(pd.DataFrame({"share": [0.126]}, ["spam"]), float_format="%.2f")
    text = getattr(table, form)()
    assert "Ratings" in text and "spam" in text and re.search(r"0\.13(?!\d)", text)


def test_summary_col_ends_with_counts_effects_and_clusters(rows, partly, tmp_path):
    absorbed = SSOLS.from_formula("y ~ x", partly, auxiliary="pred", absorb=["site", "g"]).fit()
    absorbed.save(tmp_path / "r.json")
    dummies = SSOLS.from_formula("y ~ x + g", partly, auxiliary="pred").fit()
    ols = smf.ols("y ~ x + C(site)", rows).fit(cov_type="cluster", cov_kwds={"groups": rows.k})
    table = summary_col([absorbed, load(tmp_path / "r.json").supervised, dummies, ols])
    assert list(table.tables[0]) == ["y (1)", "y (2)", "y (3)", "y (4)"]
    assert list(named_rows(table).items())[-6:] == [
        ("Labeled rows", ["200", "200", "200", "600"]),
        ("Unlabeled rows", ["400", "0", "400", ""]),
        ("site FE", ["Yes", "Yes", "", "Yes"]),
        ("g FE", ["Yes", "Yes", "Yes", ""]),
        ("Clustered", ["site", "site", "", "Yes"]),
        ("Labeled clusters", ["25", "25", "", "4"]),
    ]
    assert "R-squared in columns 1, 2 is within the absorbed levels." in table.extra_txt
    assert "\\midrule\nR-squared &" in table.as_latex()


def test_clusters_given_as_values_have_no_name(rows):
    results = SSOLS.from_formula("y ~ x", rows).fit("cluster", {"groups": rows.site.to_numpy()})
    assert named_rows(summary_col(results))["Clustered"] == ["Yes"]


def test_summary_col_counts_no_label_for_the_naive_fit(partly):
    naive = SSOLS.from_formula("y ~ x", partly, predicted={"y": "pred"}).fit().naive
    counts = list(named_rows(summary_col(naive)).items())[-2:]
    assert counts == [("Labeled rows", ["0"]), ("Unlabeled rows", ["600"])]


def test_an_info_dict_takes_the_place_of_the_default_rows(results):
    assert "Labeled rows" not in named_rows(summary_col([results], info_dict={}))


@pytest.mark.skipif(
    "fixed_effects" not in inspect.signature(summary2.summary_col).parameters,
    reason="this statsmodels has no such option",
)
def test_the_option_of_fixed_effects_knows_absorbed_ones(rows):
    fits = [SSOLS.from_formula("y ~ x", rows, absorb="site").fit(), smf.ols("y ~ x", rows).fit()]
    info = {"N": lambda fit: fit.nobs}
    table = summary_col(fits, fixed_effects=["site"], fe_absent="No", info_dict=info)
    assert table.tables[0].loc[["site FE"]].to_numpy().tolist() == [["Yes", "No"]]
    assert list(info) == ["N"]


@pytest.fixture
def logit(partly):
    events = partly.assign(y=(partly.y > 4).astype(float).where(partly.y.notna()))
    results = SSGLM.from_formula("y ~ x + w", events, family="binomial", auxiliary="pred").fit()
    assert results.pvalues.w > 0.1 and results.pvalues.x < 0.01
    return results


@pytest.mark.parametrize("odds", [np.exp, lambda p: math.exp(p["w"]), lambda p: 2 ** p.iloc[-1]])
def test_an_odds_ratio_gets_no_stars(logit, odds, tmp_path):
    ratios = logit.transform(odds)
    ratios.save(tmp_path / "r.json")
    for each in ratios, ratios.supervised, load(tmp_path / "r.json"):
        table = summary_col([each], stars=True)
        assert "*" not in table.tables[0].to_csv()
        assert "There are no stars, as a test of zero is no test of an effect." in table.extra_txt
        assert "no test of an effect" in each.summary().as_csv()
    assert "*" not in maketables.ETable([ratios], coef_fmt="b:.3f*").df.to_csv()
    assert "*" not in Stargazer([ratios]).render_latex().split("Note")[0]


@pytest.mark.parametrize(
    "function",
    [lambda p: np.exp(p.x) - 1, lambda p: 5 - p.x, lambda p: math.log(p.x + 9) / math.sqrt(p.x)],
)
def test_the_stars_of_another_function_are_said_to_test_against_zero(logit, function):
    table = summary_col([logit, logit.transform(function)], stars=True)
    assert named_rows(table)["transform"][1].endswith("*")
    assert table.extra_txt[-1] == "Stars in column 2 test against zero."


def test_the_log_of_an_odds_ratio_has_its_stars_again(logit):
    table = summary_col(logit.transform(np.exp).transform(np.log), stars=True)
    assert named_rows(table)["f(f(x))"][0].endswith("***")


@pytest.mark.parametrize(("treated", "stated"), [(3, False), (20, True)])
def test_a_gain_in_labels_is_stated_only_with_enough_clusters(treated, stated):
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(40), 30)
    x, shock = rng.normal(size=(2, 40))[:, site]
    y = 30 * x + shock + rng.normal(size=len(site))
    rows = pd.DataFrame({"site": site, "t": 1 * (site < treated), "x": x, "y": y})
    results = SSATE.from_formula("y ~ x", rows, treatment="t").fit("cluster", {"groups": "site"})
    summary = results.summary()
    assert (" worth " in summary.extra_txt) == stated
    assert ("very few clusters" in summary.extra_txt) != stated
    assert all(bool(cell) == stated for cell in summary.tables[-1].data[1][-2:])


def test_an_exact_fit_is_worth_no_number_of_labels(rows):
    model = SSMean.from_formula("y ~ copy", rows.assign(copy=rows.y), population_means={"copy": 3})
    text = model.fit().summary().extra_txt
    assert " worth " not in text and "where a standard error is zero" in text
