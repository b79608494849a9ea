"""An estimand written as docs/development.md directs gets everything else from `Model`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

from ssinference import DataError, SSMean, load, support
from ssinference.estimators.means import Means
from ssinference.inference.transforms import Smooth
from ssinference.models.base import Model


def ratio(means):
    return means.iloc[0] / means.iloc[1]


class SSRatio(Model):
    """The mean of the first response over that of the second."""

    _title = "Semi-supervised Ratio"

    def _prepare(self):
        if len(self._labeled.response_names) != 2:
            raise DataError("A ratio needs two responses, as in 'y1 + y2 ~ x'.")
        return super()._prepare()

    def _estimator(self, group):
        names = group.response_names
        return Means(group, Smooth([" / ".join(names)], ratio, names))


FORMULA = "y1 + y2 ~ x"
LABELS, ROWS = 300, 1500


@pytest.fixture
def labeled_and_not():
    rng = np.random.default_rng(0)
    x, site = rng.normal(size=ROWS), rng.integers(40, size=ROWS)
    shared = rng.normal(size=ROWS)
    frame = pd.DataFrame(
        {
            "y1": 6 + 2 * x + shared + rng.exponential(size=ROWS) + rng.normal(0, 0.5, 40)[site],
            "y2": 4 - 0.5 * x + 0.5 * shared + rng.normal(0, 0.5, ROWS),
            "x": x,
            "w": rng.uniform(0.5, 2, ROWS),
            "g": rng.choice(["a", "b"], ROWS),
            "site": site,
            "week": rng.integers(30, size=ROWS),
        }
    )
    return frame[:LABELS], frame[LABELS:].drop(columns=["y1", "y2"])


@pytest.fixture
def results(labeled_and_not):
    return SSRatio.from_formula(FORMULA, *labeled_and_not).fit()


def by_hand(labeled, unlabeled, cov_type="HC3", weights=None):
    """Return the ratio, its delta-method error and the labeled rows' terms, by numpy alone."""
    both, n = pd.concat([labeled, unlabeled]), len(labeled)
    design = np.column_stack([np.ones(len(both)), both.x])
    w = both[weights].to_numpy() if weights else np.ones(len(both))
    shares, y = w / w.sum(), labeled[["y1", "y2"]].to_numpy()
    solver = np.linalg.solve(design[:n].T * w[:n] @ design[:n], design[:n].T * w[:n])
    top, bottom = shares @ design @ solver @ y

    # To first order the ratio's error is that of the mean of z, whose estimate is zero.
    z = (y[:, 0] - top / bottom * y[:, 1]) / bottom
    fitted, hat = design @ solver @ z, design[:n] @ solver
    residuals = z - fitted[:n]
    if cov_type == "nonrobust":
        mse = residuals @ residuals / (n - 2)
        variance = (1 - n / len(both)) * mse / n + z.var(ddof=1) / len(both)
        return top / bottom, np.sqrt(variance), None

    sites, count = both.site.to_numpy(), both.site.nunique()
    if cov_type == "CR3":
        changes = []
        for site in np.unique(sites):
            kept = w * (sites != site)
            line = np.linalg.solve(
                design[:n].T * kept[:n] @ design[:n], design[:n].T * kept[:n] @ z
            )
            changes.append(kept @ design @ line / kept.sum())
        return top / bottom, np.sqrt((1 - 1 / count) * np.sum(np.square(changes))), None
    corrected, factor = {
        "HC0": (residuals, 1),
        "HC1": (residuals * np.sqrt(n / (n - 2)), 1),
        "HC2": (residuals / np.sqrt(1 - hat.diagonal()), 1),
        "HC3": (residuals / (1 - hat.diagonal()), 1),
        "cluster": (residuals * np.sqrt((n - 1) / (n - 2)), count / (count - 1)),
    }[cov_type]
    terms = shares * np.append(z, fitted[n:])
    terms[:n] += (shares @ design @ solver - shares[:n]) * corrected
    units = np.bincount(sites, terms) if cov_type == "cluster" else terms
    return top / bottom, np.sqrt(factor * units @ units), terms[:n]


def assert_agrees(results, *expected):
    assert_allclose(results.params, [each[0] for each in expected], rtol=1e-10)
    assert_allclose(results.bse, [each[1] for each in expected], rtol=1e-7)


def guarded_by_hand(labeled, unlabeled, tail):
    estimate, error, terms = by_hand(labeled, unlabeled)
    t, skewness = stats.t.isf(tail, len(labeled) - 2), np.sum(terms**3) / error**3
    stretch = skewness * (2 * t**2 + 1) / 3
    return [[estimate + (min(stretch, 0) - t) * error, estimate + (max(stretch, 0) + t) * error]]


@pytest.mark.parametrize("kind", ["frame", "csv", "parquet", "iterator"])
def test_kinds_of_table(labeled_and_not, kind, tmp_path):
    def given(frame, name):
        if kind == "frame":
            return frame
        if kind == "iterator":
            return (frame[start : start + 70] for start in range(0, len(frame), 70))
        if kind == "parquet":
            pytest.importorskip("pyarrow")
        path = tmp_path / f"{name}.{kind}"
        getattr(frame, f"to_{kind}")(path, index=False)
        return path

    tables = map(given, labeled_and_not, ["labeled", "unlabeled"])
    assert_agrees(SSRatio.from_formula(FORMULA, *tables).fit(), by_hand(*labeled_and_not))


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3", "cluster", "CR3"])
def test_robust_covariances(labeled_and_not, cov_type, weights):
    cov_kwds = None if cov_type.startswith("HC") else {"groups": "site"}
    model = SSRatio.from_formula(FORMULA, *labeled_and_not, weights=weights)
    assert_agrees(model.fit(cov_type, cov_kwds), by_hand(*labeled_and_not, cov_type, weights))


def test_classical_covariance(labeled_and_not):
    results = SSRatio.from_formula(FORMULA, *labeled_and_not).fit("nonrobust")
    assert_agrees(results, by_hand(*labeled_and_not, "nonrobust"))


@pytest.mark.parametrize(
    "arguments", [("cluster", {"groups": ["site", "week"]}), ("HC1", {"strata": "g"})]
)
def test_two_way_clusters_and_strata(labeled_and_not, arguments):
    means = SSMean.from_formula(FORMULA, *labeled_and_not).fit(*arguments)
    top, bottom = means.params
    gradient = np.array([1, -top / bottom]) / bottom
    error = np.sqrt(gradient @ means.cov_params().to_numpy() @ gradient)
    results = SSRatio.from_formula(FORMULA, *labeled_and_not).fit(*arguments)
    assert_agrees(results, (top / bottom, error))


def test_groups(labeled_and_not):
    results = SSRatio.from_formula(FORMULA, *labeled_and_not, by="g").fit()
    assert list(results.params.index) == ["y1 / y2[a]", "y1 / y2[b]"]
    assert_agrees(results, *(by_hand(*(t[t.g == g] for t in labeled_and_not)) for g in "ab"))


def test_guarded_interval(labeled_and_not, results):
    expected = guarded_by_hand(*labeled_and_not, 0.025)
    assert_allclose(results.conf_int(method="guarded"), expected, rtol=1e-7)


def test_sequential_interval_is_the_guarded_one_at_a_smaller_tail(labeled_and_not, results):
    estimate, error, _ = by_hand(*labeled_and_not)
    limits = results.conf_int(method="sequential", planned=LABELS).to_numpy()
    tail = stats.t.sf(np.abs(limits - estimate).min() / error, LABELS - 2)
    assert 0.0005 < tail < 0.005
    assert_allclose(limits, guarded_by_hand(*labeled_and_not, tail), rtol=1e-7)


def test_bootstrap_interval_is_near_the_delta_methods(labeled_and_not, results, monkeypatch):
    with pytest.raises(DataError, match="cannot be used with SSRatio"):
        results.conf_int(method="bootstrap")
    # The table of support refuses it to a new model, until that is entered there.
    others = [row for row in support.REFUSALS if "for means and treatment" not in row.reason]
    monkeypatch.setattr(support, "REFUSALS", others)
    estimate, error, _ = by_hand(*labeled_and_not)
    limits = results.conf_int(method="bootstrap")
    assert_allclose((limits - estimate) / error, [[-1.96, 1.96]], atol=0.3)


def test_summary(labeled_and_not, results):
    text = str(results.summary())
    estimate = by_hand(*labeled_and_not)[0]
    for part in ("Semi-supervised Ratio", "SSRatio", "y1 / y2", f"{estimate:.4f}"):
        assert part in text
    labeled = labeled_and_not[0]
    assert_allclose(results.supervised.params, labeled.y1.mean() / labeled.y2.mean())


def test_save_and_load(results, tmp_path):
    results.save(tmp_path / "ratio.json")
    loaded = load(tmp_path / "ratio.json")
    assert str(loaded.summary()) == str(results.summary())
    for interval in ({}, {"method": "guarded"}, {"method": "sequential", "planned": LABELS}):
        assert_frame_equal(loaded.conf_int(**interval), results.conf_int(**interval), rtol=1e-10)


@pytest.mark.parametrize("formula", ["y1 ~ x", "y1 + y2 + w ~ x"])
def test_refuses_other_than_two_responses(labeled_and_not, formula):
    with pytest.raises(DataError, match="needs two responses"):
        SSRatio.from_formula(formula, *labeled_and_not)


def test_groups_share_the_design_whose_means_are_known(labeled_and_not):
    labeled, _ = labeled_and_not
    known = pd.DataFrame({"center(x)": [0.2, -0.1]}, index=["a", "b"])
    found = SSRatio.from_formula("y1 + y2 ~ center(x)", labeled, by="g", population_means=known)
    for (name, rows), estimate in zip(labeled.groupby("g"), found.fit().params, strict=True):
        lines = np.polyfit(rows.x - labeled.x.mean(), rows[["y1", "y2"]], 1)
        top, bottom = np.polyval(lines, known.loc[name].item())
        assert estimate == pytest.approx(top / bottom)


def test_a_zero_denominator_is_refused(labeled_and_not):
    labeled, unlabeled = labeled_and_not
    with pytest.raises(DataError, match="not finite and smooth"):
        SSRatio.from_formula(FORMULA, labeled.assign(y2=0.0), unlabeled).fit()
