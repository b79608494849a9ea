"""Groups, clusters, strata, arms, blocks and levels keep their names, from every kind of table."""

import datetime
import json
import pickle

import numpy as np
import pandas as pd
import pytest

from ssinference import (
    SSATE,
    SSOLS,
    DataError,
    DataWarning,
    SSMean,
    SSStatistic,
    read_table,
    scan_table,
)
from ssinference.io.readers import bulk, decoding, delimited

CODES = [["3.1", "3.9", "3.10"], ["001", "01", "2"], ["10E1", "1E2", "2E3"], ["5.00", "10.50"]]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def table(codes, rows=1200):
    """Every fifth row has a label, and each code a mean of its own."""
    rng = np.random.default_rng(0)
    place = np.arange(rows) % len(codes)
    data = pd.DataFrame({"g": pd.Series(codes).take(place).to_numpy(), "x": rng.normal(size=rows)})
    data["y"] = (place + data.x + rng.normal(size=rows)).where(np.arange(rows) % 5 == 0)
    return data


def split(data):
    return data.dropna(subset="y"), data[data.y.isna()].drop(columns="y")


def saved(data, name="a.csv"):
    data.to_csv(name, index=False)
    return name


def worded(data):
    """The same rows with identifiers that nothing could take for numbers."""
    return data.assign(g="no. " + data.g)


def means(*tables, **options):
    return SSMean.from_formula("y ~ x", *tables, by="g", **options).fit(interval="guarded").params


def by_hand(data):
    """Each group's regression, at the mean of all its rows."""
    figures = {}
    for name, rows in data.groupby("g"):
        labeled = rows.dropna()
        figures[f"y[{name}]"] = np.polyval(np.polyfit(labeled.x, labeled.y, 1), rows.x.mean())
    return pytest.approx(figures)


def clustered_error(*tables, **options):
    model = SSMean.from_formula("y ~ x", *tables, **options)
    return model.fit("CR3", {"groups": "g"}, interval="guarded").bse.item()


@pytest.mark.parametrize("codes", [*CODES, ["3.9", "3.10"]])
@pytest.mark.parametrize("reading", ["rows", "bulk", "pandas", "two files", "key"])
def test_groups_keep_their_names_in_a_file(codes, reading, monkeypatch):
    data = table(codes)
    if reading == "rows":
        monkeypatch.setattr(delimited, "_BULK_BYTES", 1 << 30)
    if reading == "pandas":
        monkeypatch.setattr(delimited, "_bulk_parser", lambda: (bulk.parse, 1))
    if reading == "two files":
        found = means(*map(saved, split(data), ["a.csv", "b.csv"]))
    elif reading == "key":
        data["id"] = data.index
        found = means(data.dropna()[["id", "y"]], saved(data.drop(columns="y")), key="id")
    else:
        found = means(saved(data))
    assert found.to_dict() == by_hand(data)
    assert list(found.index) == [f"y[{code}]" for code in sorted(codes, key=float)]


@pytest.mark.parametrize("layout", ["files", "folders", "late rows"])
def test_versions_that_lie_apart(layout, tmp_path, monkeypatch):
    data = table(["3.1", "3.10"]).sort_values("g")
    if layout == "late rows":
        monkeypatch.setattr(decoding, "CHUNK_BYTES", 9000)
        saved(data)
    for version, rows in data.groupby("g"):
        if layout == "files":
            saved(rows, f"run{version}.csv")
        elif layout == "folders":
            (tmp_path / f"g={version}").mkdir()
            saved(rows.drop(columns="g"), f"g={version}/a.csv")
    assert means(tmp_path).to_dict() == by_hand(data)


@pytest.mark.parametrize("months", [["09", "10"], ["10", "09"]])
def test_a_list_of_scans_of_which_one_has_codes(months):
    data = table(months)
    scans = [scan_table(saved(data[data.g == month], f"{month}.csv")) for month in months]
    assert means(scans).to_dict() == by_hand(data)


def test_new_rows_in_a_file_find_their_groups():
    data = table(["01", "001"])
    result = SSMean.from_formula("y ~ x", saved(data), by="g").fit(interval="guarded")
    np.testing.assert_allclose(result.predict("a.csv"), result.predict(data))


@pytest.mark.parametrize("codes", [[2, 10], [0.5, 2.0], [False, True]])
def test_plain_numbers_stay_numbers(codes):
    assert list(means(saved(table(codes))).index) == [f"y[{code}]" for code in codes]


@pytest.mark.parametrize("gap", ["NA", "?", ".a", "-99.00"])
def test_codes_have_the_gaps_of_numbers(gap):
    data = table(["1.00", gap, "2.00"])
    with pytest.warns(DataWarning, match="gap|missing") as caught:
        found = means(scan_table(saved(data), na_values=-99))
    assert found.to_dict() == by_hand(data[data.g != gap])
    assert not any("North America" in str(each.message) for each in caught)


@pytest.mark.parametrize("lost", ["labeled", "unlabeled"])
@pytest.mark.parametrize("in_files", [False, True])
def test_clusters_that_lost_their_zeros(lost, in_files):
    data = table([f"0{1001 + county}" for county in range(21)])
    tables = dict(zip(["labeled", "unlabeled"], split(data), strict=True))
    tables[lost] = tables[lost].astype({"g": int})
    given = [saved(rows, f"{role}.csv") if in_files else rows for role, rows in tables.items()]
    assert clustered_error(*given) == pytest.approx(clustered_error(worded(data)))


def test_clusters_that_read_as_one_number():
    data = table([f"{room}.{end}" for room in range(12) for end in ("1", "10")])
    expected = pytest.approx(clustered_error(worded(data)))
    assert clustered_error(saved(data)) == expected
    data["id"] = data.index
    sheet = data.dropna()[["id", "y"]]
    assert clustered_error(sheet, saved(data.drop(columns="y")), key="id") == expected


def test_clusters_whose_zeros_cannot_be_restored_are_reported():
    labeled, rest = split(table([f"0{county}" for county in range(1, 22)]))
    with pytest.warns(DataWarning, match="'01' in the labeled rows and '1' in the others"):
        clustered_error(labeled, saved(rest.astype({"g": int}).sort_values("g")))


def test_a_number_that_could_be_two_codes_is_refused():
    labeled, rest = split(table(["3.1", "3.10"]))
    with pytest.raises(DataError, match=r"3\.1 could be any of them"):
        means(labeled, rest.astype({"g": float}))
    with pytest.raises(DataError, match=r"3\.1 could be any of them"):
        means(labeled.astype({"g": float}), saved(rest))


@pytest.mark.parametrize("gap", ["", " ", "nan", "<NA>"])
def test_gaps_written_as_text_are_no_cluster(gap):
    data = table([gap, *"abcdefghijk"])
    with pytest.raises(DataError, match="'g' is missing in row 1 .* needs a cluster"):
        clustered_error(data)
    labeled, rest = split(data)
    with pytest.raises(DataError, match="'g' is missing in .* the unlabeled table"):
        clustered_error(labeled[labeled.g != gap], rest)


@pytest.mark.parametrize("gap", ["", "nan"])
def test_a_blank_is_no_arm_or_group(gap):
    data = table([gap, "A", "B"])
    with pytest.warns(DataWarning, match="'g'"):
        result = SSATE.from_formula("y ~ 1", data, treatment="g").fit(interval="guarded")
    arms = data.groupby("g").y.mean()
    assert result.params.to_dict() == pytest.approx({"g[T.B]": arms["B"] - arms["A"]})
    with pytest.warns(DataWarning, match="'g'"):
        assert means(data).to_dict() == by_hand(data[data.g != gap])


@pytest.mark.parametrize(("control", "name"), [(None, "10.50"), (10.5, "5.00"), ("10.5", "5.00")])
def test_arms_are_in_the_order_of_their_numbers(control, name):
    path = saved(table(["10.50", "5.00"]))
    model = SSATE.from_formula("y ~ x", path, treatment="g", control=control)
    assert list(model.fit(interval="guarded").params.index) == [f"g[T.{name}]"]


def test_blocks_and_levels_stay_apart():
    data = table(["001", "01", "2"])
    data["arm"] = np.random.default_rng(1).integers(2, size=len(data))

    def effect(rows):
        model = SSATE.from_formula("y ~ x", rows, treatment="arm", blocks="g")
        return model.fit(interval="guarded").params.item()

    assert effect(saved(data)) == pytest.approx(effect(worded(data)))
    labeled = data.dropna()
    levels = labeled.groupby("g").y.mean()
    params = SSOLS.from_formula("y ~ C(g)", saved(labeled)).fit().params
    assert list(params.index) == ["Intercept", "C(g)[T.01]", "C(g)[T.2]"]
    assert params.iloc[1] == pytest.approx(levels["01"] - levels["001"])


def test_known_figures_may_name_codes_by_number():
    data = table(["01", "02"]).assign(size=5000)
    known = data.groupby("g").x.mean().rename(int).reset_index()
    assert means(saved(data.dropna()), population_means=known).to_dict() == by_hand(data)

    def error(rows, sizes):
        model = SSMean.from_formula("y ~ x", rows)
        return model.fit(cov_kwds={"strata": "g"}, population_size=sizes).bse.item()

    expected = pytest.approx(error(worded(data), "size"))
    assert error(saved(data), {1: 5000, 2: 5000}) == expected
    assert error(saved(data), "size") == expected


def test_the_bootstrap_matches_clusters_too():
    labeled, rest = split(table([f"0{1001 + county}" for county in range(41)]))

    def error(others):
        model = SSStatistic(
            lambda rows: rows.y.mean(), labeled, others, predicted={"y": "x"}, reps=200, seed=0
        )
        return model.fit("cluster", {"groups": "g"}).bse.item()

    assert error(rest.astype({"g": int})) == pytest.approx(error(rest))


@pytest.mark.parametrize("other", [pd.Timestamp, str, datetime.date.fromisoformat])
def test_a_date_is_named_as_a_date(other):
    data = table(["2024-03-01", "2024-03-02"])
    labeled, rest = split(data)
    labeled = labeled.assign(g=pd.to_datetime(labeled.g))
    model = SSMean.from_formula("y ~ x", labeled, rest.assign(g=rest.g.map(other)), by="g")
    result = pickle.loads(pickle.dumps(model.fit(interval="guarded")))
    assert result.params.to_dict() == by_hand(data)
    known = data.groupby(pd.to_datetime(data.g)).x.mean().reset_index()
    assert means(labeled, population_means=known).to_dict() == by_hand(data)


def test_times_keep_their_hours():
    data = table(pd.to_datetime(["2024-03-01 00:00", "2024-03-01 12:00"]))
    assert list(means(data).index) == ["y[2024-03-01 00:00:00]", "y[2024-03-01 12:00:00]"]


def test_a_list_of_one_object_has_dotted_fields(tmp_path):
    tasks = [
        {"stars": [{"rating": 4, "by": [{"id": 7}]}], "turns": [{"role": "user"}]},
        {"stars": [], "turns": [{"role": "user"}, {"role": "judge"}]},
    ]
    (tmp_path / "export.json").write_text(json.dumps(tasks))
    frame = read_table("export.json")
    np.testing.assert_array_equal(frame[["stars.rating", "stars.by.id"]], [[4, 7], [np.nan] * 2])
    assert json.loads(frame.stars[0]) == tasks[0]["stars"]
    assert "turns.role" not in frame
