"""A domain keeps the whole design, however its rows are chosen, as in R's survey package."""

import numpy as np
import pandas as pd
import pytest
from samples import close, same

from ssinference import SSOLS, SSMean

pytestmark = pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
DESIGNS = {"villages": {"strata": "region", "groups": "village"}, "rows": {"strata": "region"}}


@pytest.fixture
def households():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"region": np.arange(800) // 80, "village": np.arange(800) // 20})
    rows["x"] = rng.normal(size=800)
    rows["y"] = rows.region / 2 + rows.x + rng.normal(size=800)
    rows["guess"] = rows.y + rng.normal(size=800)
    rows["w"] = 1.0 + rows.region % 3
    # One village of each region, and a second in some, so that a region looks lonely.
    rows["inside"] = (rows.village % 4 == 0) | ((rows.region < 5) & (rows.village % 4 == 1))
    return rows


def by_subset(rows):
    return rows, {"subset": rows.inside}


def by_zero_weights(rows):
    return rows.assign(w=rows.w * rows.inside), {}


def by_gaps(rows):
    return rows.assign(x=rows.x.where(rows.inside)), {}


WAYS = pytest.mark.parametrize("choose", [by_subset, by_zero_weights, by_gaps])


@WAYS
@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_a_domains_mean_has_the_textbook_error(households, choose, design):
    rows, options = choose(households)
    results = SSMean.from_formula("y ~ x", rows, weights="w", **options).fit("HC0", design)
    w = households.w * households.inside
    terms = w * (households.y - np.average(households.y, weights=w)) / w.sum()
    units = households.village if "groups" in design else households.index
    totals = terms.groupby([households.region, units]).sum()
    close(results.bse**2, totals.groupby(level=0).apply(lambda own: len(own) * own.var()).sum())


@WAYS
@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_a_domain_with_unlabeled_rows_is_that_of_by(households, choose, design):
    households["y"] = households.y.where(households.index % 3 == 0)
    rows, options = choose(households)
    ours = SSMean.from_formula("y ~ x", rows, weights="w", chunk_size=70, **options)
    both = SSMean.from_formula("y ~ x", households, weights="w", by="inside").fit("HC1", design)
    ours = ours.fit("HC1", design)
    close(ours.bse, both.bse["y[True]"])
    close(ours.supervised.bse, both.supervised.bse["y[True]"])


def test_a_subset_of_two_tables_is_that_of_one(households):
    labeled = households.index % 3 == 0
    options = {"predicted": {"y": "guess"}, "weights": "w", "subset": households.inside}
    one = SSOLS.from_formula("y ~ x", households.assign(y=households.y.where(labeled)), **options)
    tables = households[labeled], households[~labeled].drop(columns="y")
    two = SSOLS.from_formula("y ~ x", *tables, **options)
    same(one.fit("CR3", DESIGNS["villages"]), two.fit("CR3", DESIGNS["villages"]))


def test_a_group_that_is_left_out_stays_in_the_design(households):
    households["y"] = households.y.where(households.inside & (households.index % 3 == 0))
    left_out = SSMean.from_formula("y ~ x", households, by="inside", thin_groups="drop")
    chosen = SSMean.from_formula("y ~ x", households, subset=households.inside)
    same(left_out.fit("CR3", DESIGNS["villages"]), chosen.fit("CR3", DESIGNS["villages"]))
