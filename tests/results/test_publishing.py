"""Tables for publication."""

import csv
import io
from html.parser import HTMLParser

import maketables
import pytest
import statsmodels.formula.api as smf
from samples import close, every_model, split
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.summary2 import summary_col

import ssinference
from ssinference import SSOLS, SSMean, load


def test_summary_col_and_maketables_take_results_beside_ols(tables, tmp_path):
    ols = smf.ols("y ~ x", tables[0]).fit()
    for results in every_model(tables):
        results.save(tmp_path / "r.json")
        for ours in (results, results.supervised, load(tmp_path / "r.json")):
            text = str(summary_col([ols, ours], info_dict={"N": lambda r: f"{r.nobs:.0f}"}))
            line = next(
                line for line in text.splitlines() if line.startswith(ours.params.index[-1])
            )
            assert f"{ours.params.iloc[-1]:.4f}" in line and f"({ours.bse.iloc[-1]:.4f})" in text
        cells = maketables.ETable([ols, results], coef_fmt="b:.3f (se:.3f)").df.to_string()
        assert f"{results.params.iloc[0]:.3f} ({results.bse.iloc[0]:.3f})" in cells


def test_maketables_shows_the_unlabeled_rows(tables):
    results = SSOLS.from_formula("y ~ x", *tables, auxiliary="pred").fit()
    table = maketables.ETable([results], model_stats=["N", "n_unlabeled"]).df
    assert table.iloc[-2:, 0].tolist() == ["120", "480"]


def test_maketables_marks_the_absorbed_effects(rows, tmp_path):
    results = SSOLS.from_formula("y ~ x", rows, absorb=["site", "g"]).fit()
    results.save(tmp_path / "r.json")
    table = maketables.ETable([smf.ols("y ~ x", rows).fit(), results, load(tmp_path / "r.json")]).df
    assert table.loc["fe"].to_numpy().tolist() == [["-", "x", "x"]] * 2


def test_maketables_has_the_statistics_that_it_takes_from_statsmodels(rows):
    both = [smf.ols("y ~ x", rows).fit(), SSOLS.from_formula("y ~ x", rows).fit()]
    table = maketables.ETable(both, model_stats=["r2", "adj_r2"]).df.iloc[-2:]
    assert table.iloc[:, 0].tolist() == table.iloc[:, 1].tolist()


@pytest.mark.parametrize("show", [ssinference.summary_col, lambda results: results.summary2()])
def test_a_small_coefficient_keeps_its_digits(rows, show):
    results = SSOLS.from_formula("y ~ x", rows.assign(x=rows.x * 1e6)).fit()
    line = next(line for line in str(show(results)).splitlines() if line.startswith("x "))
    close(float(line.split()[1]), results.params.x, rtol=0.005)


def test_a_float_format_that_is_given_holds(rows):
    results = SSOLS.from_formula("y ~ x", rows.assign(x=rows.x * 1e6)).fit()
    assert "(0.00)" in str(ssinference.summary_col([results], float_format="%.2f"))


@pytest.fixture
def hostile(rows):
    rows["g"] = rows.g.map({"a": "<b>", "b": "R&D_50%", "c": r"\input{x}$--^~"})
    labeled, unlabeled = split(rows)
    return SSMean(
        labeled.y.rename("=1+1"), labeled.x.rename("<i>"), unlabeled.x.to_numpy(), by=rows.g
    ).fit()


def test_html_keeps_text_as_text(hostile):
    class Page(HTMLParser):
        tags, text = set(), ""

        def handle_starttag(self, tag, attrs):
            self.tags.add(tag)

        def handle_data(self, data):
            self.text += data

    page = Page()
    page.feed(hostile._repr_html_())
    assert isinstance(hostile.summary(), Summary)
    assert page.tags == {"table", "caption", "tr", "th", "td", "br", "p", "span"}
    assert all(name in page.text for name in [*hostile.params.index, "=1+1 ~ <i>"])


def test_latex_keeps_text_as_text(hostile):
    latex = hostile.summary().as_latex()
    assert r"=1+1{[}R\&D\_50\%{]} &" in latex and r"{[}\textless{}b\textgreater{}{]}" in latex
    assert r"\textbackslash{}input\{x\}\$-{}-\textasciicircum{}\textasciitilde{}" in latex


def test_latex_has_commands_for_signs_and_greek_letters(rows):
    levels = rows.g.map({"a": "\u2265 65", "b": "\u03bb", "c": "\u0394"})
    latex = SSMean.from_formula("y ~ x", rows.assign(g=levels), by="g").fit().summary().as_latex()
    assert latex.isascii()
    assert all(command in latex for command in (r"$\geq$ 65", r"$\lambda$", r"$\Delta$"))


def test_csv_keeps_text_as_text_and_numbers_as_numbers(hostile):
    rows = list(
        csv.reader(io.StringIO(hostile.total(hostile.params * 0 + 1, -50).summary().as_csv()))
    )
    assert rows[1][1] == "'=1+1"
    close(
        float(next(row for row in rows if row[:1] == ["total(=1+1[<b>])"])[1]),
        hostile.params.iloc[0] - 50,
        1e-5,
    )
    assert "\n'=1+1[<b>]," in hostile.summary().as_csv()


def test_our_summary_col_is_statsmodels_in_plain_text(hostile):
    fits = [hostile, hostile.total(hostile.params * 0 + 1, -50)]
    options = {"stars": True, "info_dict": {"N": lambda fit: fit.nobs}}
    assert str(ssinference.summary_col(fits, **options)) == str(summary_col(fits, **options))


def test_our_summary_col_keeps_text_as_text(hostile):
    ours = ssinference.summary_col(
        [hostile, hostile.total(hostile.params * 0 + 1, -50)], stars=True
    )
    assert "[&lt;b&gt;]" in ours._repr_html_() and "<b>" not in ours.as_html()
    assert r"\textbackslash{}input" in ours.as_latex()
    assert "\n'=1+1[<b>]," in ours.as_csv() and ",-46." in ours.as_csv()
