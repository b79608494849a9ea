"""The generators against the laws that they claim to draw from."""

import dataclasses

import numpy as np
import pytest
from scipy import integrate, stats

from ssinference import DataError, datasets

GENERATORS = [datasets.gaussian_quadratic, datasets.heavy_tailed, datasets.poisson_counts]


@pytest.mark.parametrize("generate", GENERATORS)
def test_layout(generate):
    sample = generate(nobs=7, nobs_unlabeled=0, n_covariates=2, seed=0)
    assert sample.labeled.shape == (7, 3)
    assert sample.unlabeled.shape == (0, 2)
    assert list(sample.labeled) == ["y", "x1", "x2"]
    assert list(sample.unlabeled) == list(sample.population_means) == ["x1", "x2"]
    assert sample.formula == "y ~ x1 + x2"
    with pytest.raises(dataclasses.FrozenInstanceError):
        sample.true_mean = 0


@pytest.mark.parametrize("generate", GENERATORS)
def test_a_seed_fixes_the_rows(generate):
    first = generate(seed=[1, 2])
    again = generate(seed=[1, 2])
    assert first.labeled.equals(again.labeled)
    assert first.unlabeled.equals(again.unlabeled)


@pytest.mark.parametrize("generate", GENERATORS)
def test_labeled_and_unlabeled_rows_are_drawn_apart(generate):
    first = generate(seed=[1, 2])
    assert first.labeled.equals(generate(seed=[1, 2], nobs_unlabeled=3).labeled)
    assert not np.isin(first.labeled["x1"], first.unlabeled["x1"]).any()


@pytest.mark.parametrize("generate", GENERATORS)
def test_a_generator_gives_new_rows_each_time(generate):
    rng = np.random.default_rng(0)
    assert not generate(seed=rng).labeled.equals(generate(seed=rng).labeled)


def test_parameter_seed_holds_the_population_fixed():
    one, two = (datasets.gaussian_quadratic(seed=s, parameter_seed=1) for s in (1, 2))
    assert one.true_mean == two.true_mean
    assert one.population_means == two.population_means
    assert not one.labeled.equals(two.labeled)
    assert datasets.gaussian_quadratic(seed=2).true_mean != two.true_mean


@pytest.mark.parametrize("as_printed", [False, True])
@pytest.mark.parametrize("generate", [datasets.gaussian_quadratic, datasets.poisson_counts])
def test_stated_means_are_the_true_ones(generate, as_printed):
    rows = 100_000
    sample = generate(nobs=rows, nobs_unlabeled=rows, n_covariates=3, seed=1, as_printed=as_printed)
    truth = {"y": sample.true_mean, **sample.population_means}
    for table in sample.labeled, sample.unlabeled:
        for name, column in table.items():
            assert abs(column.mean() - truth[name]) < 4 * column.sem()


def test_gaussian_quadratic_covariance_and_noise():
    labeled = datasets.gaussian_quadratic(nobs=200_000, n_covariates=2, seed=2).labeled
    x = labeled[["x1", "x2"]].to_numpy()
    np.testing.assert_allclose(np.cov(x.T), [[1, 0.25], [0.25, 1]], atol=0.015)
    square = np.sum(x**2, axis=1)
    design = np.column_stack([np.ones(len(x)), x]) / np.sqrt(square)[:, None]
    target = (labeled["y"].to_numpy() - square) / np.sqrt(square)
    noise = target - design @ np.linalg.lstsq(design, target, rcond=None)[0]
    assert stats.kstest(noise, "norm").pvalue > 0.001


@pytest.mark.parametrize(("as_printed", "variance"), [(False, 20), (True, 1)])
def test_gaussian_quadratic_slopes(as_printed, variance):
    sample = datasets.gaussian_quadratic(nobs=3000, n_covariates=300, seed=3, as_printed=as_printed)
    y = sample.labeled["y"].to_numpy()
    x = sample.labeled.to_numpy()[:, 1:]
    design = np.column_stack([np.ones(len(x)), x])
    slopes = np.linalg.solve(design.T @ design, design.T @ (y - np.sum(x**2, axis=1)))[1:]
    assert np.mean(slopes**2) == pytest.approx(variance, rel=0.3)
    assert np.var(list(sample.population_means.values())) == pytest.approx(1, rel=0.3)


def test_heavy_tailed_law():
    sample = datasets.heavy_tailed(nobs=100_000, nobs_unlabeled=100_000, n_covariates=2, seed=4)
    x = sample.labeled[["x1", "x2"]].to_numpy()
    noise = 2 * (sample.labeled["y"].to_numpy() - np.sum(np.sin(x) + x, axis=1))
    for point in 0, 0.3, 1, 3, 10:
        tail = integrate.quad(lambda t: 1 / (1 + t**3), point, np.inf)[0] * 27**0.5 / (4 * np.pi)
        for values in x[:, 0], -x[:, 1], noise, sample.unlabeled["x1"]:
            assert abs(np.mean(values > point) - tail) < 4 * np.sqrt(tail * (1 - tail) / len(x))
    assert sample.true_mean == 0


@pytest.mark.parametrize(("as_printed", "variance"), [(False, 100), (True, 10)])
def test_poisson_counts_variances(as_printed, variance):
    labeled = datasets.poisson_counts(nobs=100_000, seed=5, as_printed=as_printed).labeled
    assert labeled["x1"].var() == pytest.approx(variance, rel=0.04)
    assert (labeled["y"] - 10 * labeled["x1"]).var() == pytest.approx(100, rel=0.04)
    assert (labeled["y"] % 1 == 0).all()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("nobs", 0),
        ("nobs", 2.5),
        ("nobs_unlabeled", np.inf),
        ("n_covariates", 0),
        ("n_covariates", "2"),
        ("seed", -1),
        ("parameter_seed", "a"),
        ("as_printed", "no"),
    ],
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises(DataError, match=f"^{name} must be"):
        datasets.gaussian_quadratic(**{name: value})


def test_judged_posts_are_as_their_docstring_says():
    posts = datasets.judged_posts(seed=1)
    accuracy = posts.filter(regex="^(judge|filter_.)$").eq(posts.spam, axis=0).mean()
    assert accuracy["judge"] == pytest.approx(0.9, abs=0.02)
    assert posts.judge.mean() > posts.spam.mean() + 0.05
    assert accuracy.drop("judge").is_monotonic_decreasing
    assert posts.judge.equals((posts.judge_prob > 0.5).astype("int64"))
    assert posts.equals(datasets.judged_posts(seed=1))
    assert not posts.equals(datasets.judged_posts(seed=2))


def test_the_forest_is_as_its_docstring_says():
    forest = datasets.scanned_forest(seed=1)
    assert set(forest.district.value_counts()) == {200, 400, 900, 1500}
    assert (forest.groupby("stand").district.agg(["size", "nunique"]) == [4, 1]).all(axis=None)
    within = forest.groupby("stand").volume.var().mean()
    assert within == pytest.approx(15**2 * 2**2 + 30**2, rel=0.05)
    assert within < forest.volume.var() / 2
