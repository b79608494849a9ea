import numpy as np
import pandas as pd
import pytest
from samples import close, same, split
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import GradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.neighbors import KNeighborsRegressor

from ssinference import SSATE, DataError, SSMean


def surface(shape, n=1000, m=6000, noise=0.5):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.uniform(-1, 1, (n + m, 2)), columns=["x1", "x2"])
    rows["truth"] = shape(rows.x1, rows.x2)
    return split(rows.assign(y=rows.truth + noise * rng.normal(size=n + m)), n)


def variance_over_oracle(tables, **options):
    oracle = SSMean.from_formula("y ~ 1", *tables, offset="truth").fit("HC3")
    results = SSMean.from_formula("y ~ x1 + x2", *tables, **options).fit("HC3")
    return (results.bse.y / oracle.bse.y) ** 2, results


def test_series_terms_are_cosines_of_the_labeled_rank(rows, tables):
    known = np.sort(tables[0].z)
    rank = np.interp(rows.z, known, (stats.rankdata(known) - 0.5) / len(known))
    by_hand = rows.assign(**{f"c{j}": np.cos(j * np.pi * rank) for j in (1, 2, 3)})
    results = SSMean.from_formula("y ~ z + g + C(k)", *tables, series=3).fit()
    same(results, SSMean.from_formula("y ~ z + g + C(k) + c1 + c2 + c3", *split(by_hand)).fit())
    assert "Series: 3 terms added (series=3): cos1(z), cos2(z), cos3(z)" in str(results.summary())


@pytest.mark.parametrize("series", ["rule", "auto"])
def test_series_come_near_the_oracle(series):
    tables = surface(lambda a, b: np.sin(4 * a) + 2 * b**2)
    ratio, results = variance_over_oracle(tables, series=series)
    assert ratio < 1.1 and variance_over_oracle(tables)[0] > 2.4
    added = len(results.diagnostics()) - 2
    assert added == 10 if series == "rule" else added <= 31


def test_auto_finds_a_pure_interaction():
    ratio, results = variance_over_oracle(surface(lambda a, b: 3 * a * b), series="auto")
    assert ratio < 1.1 and "cos1(x1):cos1(x2)" in results.diagnostics().index


def test_auto_leaves_a_plane_alone():
    _, results = variance_over_oracle(surface(lambda a, b: a + b, noise=1e-3), series="auto")
    assert "Series: 0 terms added" in str(results.summary())


def test_a_series_stops_when_the_covariates_values_are_used_up(tables):
    results = SSMean.from_formula("y ~ k + t", *tables, series=20).fit()
    same(results, SSMean.from_formula("y ~ C(k) * C(t)", *tables).fit())


def test_a_series_needs_a_numeric_covariate(tables):
    with pytest.raises(DataError, match="numeric covariates, and it has none"):
        SSMean.from_formula("y ~ g", *tables, series=2)


def test_boosting_beats_the_linear_fit_on_interactions():
    tables = surface(lambda a, b: 3 * a * b, n=400, m=2000)
    boosted, results = variance_over_oracle(
        tables, learner=GradientBoostingRegressor(n_estimators=60)
    )
    assert boosted < variance_over_oracle(tables)[0] / 2
    assert "Learner: GradientBoostingRegressor" in str(results.summary())


@pytest.mark.parametrize("learner", [DummyRegressor(), KNeighborsRegressor(1)])
def test_a_poor_or_overfitting_learner_does_no_harm(tables, learner):
    linear = SSMean.from_formula("y ~ x + z + g", *tables).fit("HC3")
    results = SSMean.from_formula("y ~ x + z + g", *tables, learner=learner).fit()
    assert results.cov_type == "HC3"
    assert 0.8 < results.bse.y / linear.bse.y < 1.05
    assert not hasattr(learner, "n_features_in_")


def test_the_seed_fixes_the_folds_and_the_learner(tables):
    def estimate(seed):
        forest = RandomForestRegressor(5)
        return SSMean.from_formula("y ~ x + z", *tables, learner=forest, seed=seed).fit().params.y

    assert estimate(1) == estimate(1) != estimate(2)


class Recognises(RegressorMixin, BaseEstimator):
    """Predicts 1 for a value of the first column that it was trained on."""

    def fit(self, x, y):
        self.seen_ = x[:, 0]
        return self

    def predict(self, x):
        return np.isin(x[:, 0], self.seen_).astype(float)


@pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
def test_folds_keep_clusters_whole(tables):
    model = SSMean.from_formula("y ~ site", *tables, learner=Recognises())
    assert model.fit().diagnostics().labeled_mean["prediction"] > 0.9
    assert model.fit("CR3", {"groups": "site"}).diagnostics().labeled_mean["prediction"] == 0


def test_a_classifier_gives_its_probability(rows):
    labeled, unlabeled = split(rows.assign(y=rows.y > 3))
    results = SSMean.from_formula("y ~ x", labeled, unlabeled, learner=LogisticRegression()).fit()
    assert results.predict(unlabeled).nunique() == len(unlabeled)
    assert results.relative_efficiency.y > 1.3


def test_a_penalised_learner_serves_more_columns_than_rows():
    rng = np.random.default_rng(0)
    factor = rng.normal(size=1060)
    x = factor[:, None] + rng.normal(size=(1060, 100))
    y = factor[:60] + 0.3 * rng.normal(size=60)
    with pytest.raises(DataError, match="penalty=.auto"):
        SSMean(y, x[:60], x[60:])
    assert SSMean(y, x[:60], x[60:], learner=RidgeCV([1, 100])).fit().relative_efficiency.y > 3


def test_each_arm_has_its_own_learner(rows):
    options = {"learner": KNeighborsRegressor(5), "folds": 3}
    results = SSATE.from_formula("y ~ x + z", rows, treatment="t", **options).fit()
    treated = SSMean.from_formula("y ~ x + z", rows.assign(y=rows.y.where(rows.t == 1)), **options)
    close(results.arm_means.params["y[1]"], treated.fit().params)
    close(results.arm_means.bse["y[1]"], treated.fit().bse)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"learner": RidgeCV}, "scikit-learn regressor or classifier"),
        ("y ~ 1", {"learner": RidgeCV()}, "needs covariates"),
        ("y ~ x", {"learner": RidgeCV(), "folds": 500}, "more than the 120 labeled rows"),
        ("y ~ x", {"learner": LogisticRegression()}, "fails on a fold"),
    ],
)
def test_a_learner_that_cannot_work_is_refused(tables, formula, options, message):
    with pytest.raises(DataError, match=message):
        SSMean.from_formula(formula, *tables, **options).fit()
