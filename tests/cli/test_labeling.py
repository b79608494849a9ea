"""The loop through files: plan, choose, label in a spreadsheet, estimate, add more, stop."""

import csv
import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from samples import close

from ssinference import SSMean, choose_labels, read_table, risk
from ssinference.cli import main

pytestmark = pytest.mark.filterwarnings("always::ssinference.DataWarning")
SCORE = "np.sqrt(p * (1 - p))"
CHOOSE = f"choose big.parquet --score '{SCORE}'"
TEXTS = ['=HYPERLINK("x")', "+1 more", "-", "@you", 'a, "b"\nc', "naïve ☃", "007", "NA"]


@pytest.fixture
def population():
    rng = np.random.default_rng(0)
    p = rng.beta(0.4, 0.8, 5000)
    return pd.DataFrame(
        {
            "id": [f"{number:06}" for number in rng.permutation(5000)],
            "text": rng.choice(TEXTS, 5000),
            "p": p,
            "shift": p - 1,
            "y": (rng.random(5000) < p).astype(int),
        }
    )


@pytest.fixture
def run(population, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    population.drop(columns="y").to_parquet("big.parquet")

    def call(command, status=0):
        assert main(shlex.split(command)) == status
        out, err = capsys.readouterr()
        assert status or not err, err
        return err if status else out

    return call


def cells(path, **layout):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file, **layout))


def label_in_a_spreadsheet(path, truth, column="y"):
    """Fill the blanks, and save as a European spreadsheet does: sorted, rounded, zeros lost."""

    def saved(cell):
        try:
            return f"{float(cell):.9g}".replace(".", ",")
        except ValueError:
            return cell

    rows = cells(path)
    blank = [row for row in rows if not row[column]]
    for row in blank:
        row[column] = str(truth[int(row["row_number"])])
    with open(path, "w", encoding="cp1252", errors="replace", newline="") as file:
        writer = csv.writer(file, delimiter=";")
        writer.writerow(rows[0])
        writer.writerows(map(saved, row.values()) for row in sorted(rows, key=lambda r: r["p"]))
        writer.writerow([""] * len(rows[0]))
    return len(blank)


@pytest.mark.parametrize("key", ["id", "row_number"])
def test_the_loop_with_a_second_round(run, population, key):
    goal = "--half-width 0.05 --proportion 0.3 --r-squared 0.45 --rows 5000 --sequential"
    planned = json.loads(run(f"plan {goal} --format json"))["nobs"]
    before, widths, previous, done = Path("big.parquet").read_bytes(), [], "--label y", 0
    for n in 200, planned:
        assert f"'y' on {n - done} rows" in run(f"{CHOOSE} --n {n} --out {n}.csv {previous}")
        assert label_in_a_spreadsheet(f"{n}.csv", population.y) == n - done
        interval = f"--interval sequential --planned {planned} --format json"
        found = json.loads(run(f"mean 'y ~ p' {n}.csv big.parquet --key {key} {interval}"))
        assert (found["nobs"], found["nobs_unlabeled"]) == (n, 5000 - n)

        chosen = choose_labels(population, n, score=SCORE)
        rest = population.drop(chosen.index).drop(columns="y")
        fit = SSMean.from_formula("y ~ p", chosen, rest, label_prob="label_prob").fit()
        limits = [found["estimates"][0][end] for end in ("ci_lower", "ci_upper")]
        close(limits, fit.conf_int(method="sequential", planned=planned), rtol=1e-7)
        assert limits[0] < population.y.mean() < limits[1]
        widths.append(limits[1] - limits[0])
        previous, done = f"--previous {n}.csv", n
    assert widths[1] < widths[0] and widths[1] == pytest.approx(0.1, rel=0.2)
    assert Path("big.parquet").read_bytes() == before


def test_text_stays_text_and_numbers_stay_numbers(run, population):
    population.assign(long=10**17 + population.index, **{"=1": 1}).to_parquet("big.parquet")
    run(f"{CHOOSE} --n 100 --out sheet.csv")
    rows = cells("sheet.csv")
    assert list(rows[0])[-3:] == ["'=1", "label_prob", "label"]
    assert {row["text"] for row in rows} == {f"'{text}" for text in TEXTS[:4]} | set(TEXTS[4:])
    for row in rows:
        number = int(row["row_number"])
        assert (row["id"], row["long"]) == (population.id[number], f"'{10**17 + number}")
        assert float(row["shift"]) == population["shift"][number]
    assert Path("sheet.csv").read_bytes().startswith(b"\xef\xbb\xbf")


def test_a_workbook_holds_no_formula_and_goes_round(run, population):
    openpyxl = pytest.importorskip("openpyxl")
    run(f"{CHOOSE} --n 200 --label y --out one.xlsx")
    book = openpyxl.load_workbook("one.xlsx")
    for number, id_, text, *_, label in book.active.iter_rows(min_row=2):
        assert [id_.value, text.value] == population.loc[number.value, ["id", "text"]].tolist()
        assert text.data_type == "s"
        label.value = int(population.y[number.value])
    book.save("one.xlsx")
    assert "200" in run("mean 'y ~ p' one.xlsx big.parquet --key id --interval guarded")
    run(f"{CHOOSE} --n 300 --previous one.xlsx --out two.xlsx")
    second = read_table("two.xlsx", columns=["row_number", "y"]).dropna()
    assert second.y.tolist() == population.y[second.row_number].tolist() and len(second) == 200


def test_cells_of_a_text_file_are_copied_as_they_are_spelled(run):
    Path("answers.csv").write_text("zip,answer\n" + "00501,1.50\n" * 40 + "00544,unsure\nNA,null\n")
    run("choose answers.csv --n 42 --out sheet.csv")
    found = {(row["zip"], row["answer"]) for row in cells("sheet.csv")}
    assert found == {("00501", "1.50"), ("00544", "unsure"), ("NA", "null")}


def test_the_sheet_is_read_with_the_options_of_its_table(run, population):
    text = population[["p"]].assign(g="é").to_csv(sep="|", decimal=",", index=False)
    Path("odd.txt").write_text(f"Export\nof May\n{text}", encoding="cp1250")
    layout = "--sep '|' --decimal , --header 3 --encoding cp1250"
    run(f"choose odd.txt --n 200 --score p --out sheet.csv {layout}")
    lines = Path("sheet.csv").read_text(encoding="utf-8-sig").splitlines()
    lines[3:] = [f"{line}{population.y[int(line.split('|')[0])]}" for line in lines[3:]]
    Path("sheet.csv").write_text("\n".join(lines), encoding="utf-8-sig")
    fit = f"mean 'label ~ p' sheet.csv odd.txt --key row_number {layout} --interval guarded"
    assert "label_prob" in run(fit)


def test_the_guess_can_be_hidden_from_labelers(run, population):
    run(f"{CHOOSE} --n 300 --columns id,text --label y,note --out sheet.csv")
    sheet = pd.read_csv("sheet.csv")
    assert list(sheet) == ["row_number", "id", "text", "label_prob", "y", "note"]
    sheet.assign(y=population.y[sheet.row_number].to_numpy()).to_csv("sheet.csv", index=False)
    found = json.loads(run("mean 'y ~ p' sheet.csv big.parquet --key row_number --format json"))
    assert found["nobs_unlabeled"] == 4700


def test_a_column_of_guesses_called_label_is_not_taken_for_the_labels(run, population):
    population.rename(columns={"y": "label"}).to_parquet("big.parquet")
    assert "'true_label' on 50 rows" in run("choose big.parquet --n 50 --out sheet.csv")


def test_a_second_round_that_would_misplace_labels_is_refused(run, population):
    run("choose big.parquet --n 100 --label y --out one.csv")
    label_in_a_spreadsheet("one.csv", population.y)
    second, labels = "choose big.parquet --previous one.csv", Path("one.csv").read_bytes()
    assert "lacks 50 rows" in run(f"{second} --n 50 --out two.csv", 2)
    assert "same table, --score, --by, --groups" in run(f"{second} --n 200 --seed 1 --out 2.csv", 2)
    assert "would overwrite" in run(f"{second} --n 200 --out one.csv --overwrite", 2)
    assert "may hold labels" in run("choose big.parquet --n 200 --out one.csv", 2)
    population.drop(columns="y").sort_values("id").to_parquet("big.parquet")
    assert "lead to other rows" in run(f"{second} --n 200 --out two.csv", 2)
    assert Path("one.csv").read_bytes() == labels and not Path("two.csv").exists()


def test_a_sheet_never_joins_the_files_of_its_table(run, population):
    population[["p"]].to_csv("big.csv", index=False)
    assert "part of the table" in run("choose '*.csv' --n 50 --out sheet.csv", 2)
    run("choose big.csv --n 50 --label y --out sheet.csv")
    label_in_a_spreadsheet("sheet.csv", population.y)
    assert "among both" in run("mean 'y ~ p' sheet.csv '*.csv' --key row_number", 2)


def test_plan_prints_what_python_gives(run):
    plan = risk.plan_labels(effect=0.5, power=0.9, std_dev=2, r_squared=0.5, arms=2)
    text = run("plan --effect 0.5 --power 0.9 --std-dev 2 --r-squared 0.5 --arms 2")
    assert f"{plan.nobs} ({plan.nobs // 2} in each arm)" in text and f"{plan.power:.3f}" in text


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("plan --std-dev 1 --r-squared 0.5", "--half-width for a precision"),
        ("plan --half-width 0.01 --std-dev 1 --r-squared 0.9 --rows 500", "No number of labels"),
        ("choose big.parquet --n 9000 --out sheet.csv", "Cannot choose 9,000"),
        ("choose big.parquet --n 9 --score shift --out sheet.csv", "negative in row 1 "),
        ("choose big.parquet --n 9 --out sheet.parquet", "end the name in .csv"),
        ("choose big.parquet --n 9 --out nowhere/sheet.csv", "folder that exists"),
        ("choose . --n 9 --out sheet.csv", "part of the table"),
        ("choose big.parquet --n 9 --label label_prob --out sheet.csv", "name other than"),
    ],
)
def test_bad_input_is_one_line(run, command, message):
    error = run(command, 2)
    assert message in error and error.count("\n") == 1 and not Path("sheet.csv").exists()


def test_rows_are_chosen_within_units_over_two_rounds(run, population):
    table = population.assign(firm=population.index**2 // 200_000, year=population.index % 2)
    table.drop(columns="y").to_csv("firms.csv", index=False)
    choose = "choose firms.csv --groups firm,year --per-group 4"
    assert "cluster by these units" in run(f"{choose} --n 80 --label y --out one.csv")
    label_in_a_spreadsheet("one.csv", population.y)
    assert "'y' on 120 rows" in run(f"{choose} --n 200 --previous one.csv --out two.csv")
    expected = choose_labels(table, 200, groups=["firm", "year"], per_group=4)
    sheet = read_table("two.csv")
    assert sheet.row_number.tolist() == expected.index.tolist()
    close(sheet.label_prob, expected.label_prob)
    assert sheet.y[:80].tolist() == expected.y[:80].tolist()
    other = "choose firms.csv --groups firm --per-group 4 --n 200 --previous one.csv --out 3.csv"
    assert "--per-group and --seed" in run(other, status=2)
