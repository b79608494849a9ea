"""Known means and population sizes that may not be those of the rows in hand."""

import pytest
from samples import close, table

from ssinference import DataError, DataWarning, SSMean

ROWS = table(200)
INSIDE = ROWS.z > 2


@pytest.mark.filterwarnings("ignore:.*weight of zero")
@pytest.mark.parametrize(
    "options",
    [
        {"subset": INSIDE, "population_means": {"x": 0}},
        {"weights": 30.0 * INSIDE, "population_means": {"x": 0}},
        {"weights": 30.0 * INSIDE, "population": table(30_000, 1)[["x"]]},
    ],
)
def test_a_domain_needs_its_own_known_means(options):
    with pytest.warns(DataWarning, match="must be that domain's own"):
        SSMean.from_formula("y ~ x", ROWS, **options).fit()


def test_a_domain_of_the_populations_rows_has_its_own_means():
    rows = ROWS.assign(y=ROWS.y[:100])
    results = SSMean.from_formula("y ~ x", rows, population=rows, subset=INSIDE).fit()
    close(results.diagnostics().full_mean, [ROWS.x[INSIDE].mean()])


def test_groups_with_known_means_need_their_own_sizes():
    means = ROWS.groupby("g")[["x"]].mean()
    model = SSMean.from_formula("y ~ x", ROWS, by="g", population_means=means)
    with pytest.warns(DataWarning, match="sampled at the same rate"):
        model.fit(population_size=1000)
    sizes = {"a": 100, "b": 200, "c": 700}
    finite = model.fit("HC0", {"strata": "g"}, population_size=sizes)
    left = 1 - ROWS.groupby("g").size() / list(sizes.values())
    close(finite.bse**2, model.fit("HC0", {"strata": "g"}).bse ** 2 * left.to_numpy())


def test_a_sampling_fraction_is_no_population_size():
    with pytest.raises(DataError, match="0.25 looks like a sampling fraction"):
        SSMean.from_formula("y ~ 1", ROWS).fit(population_size=0.25)
