"""Memory and digits, where there are many strata or arms, or columns that nearly repeat others."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from samples import close, same, split, table

from ssinference import SSATE, DataError, SSMean

pytestmark = pytest.mark.filterwarnings("ignore::ssinference.DataWarning")


def peak_megabytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def in_turns(size, labeled, levels):
    rows = table(size).assign(level=np.arange(size) % levels, block=np.arange(size) // levels % 4)
    return split(rows, labeled)


def test_strata_of_labeling_need_no_cross_products_for_each_stratum():
    model = SSMean.from_formula("y ~ x", *in_turns(6500, 1300, 130), label_strata="level")
    assert peak_megabytes(lambda: model.fit(interval="guarded")) < 50


def test_far_more_columns_than_labels_are_refused_cheaply():
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 1000))).add_prefix("e")
    rows["y"] = rows.e0.where(rows.index < 30)

    def refuse():
        with pytest.raises(DataError, match="no residual degrees of freedom"):
            SSMean.from_formula("y ~ .", rows)

    assert peak_megabytes(refuse) < 50


def test_many_arms_share_their_columns():
    tables = in_turns(10_000, 2_000, 50)

    def fit():
        return SSATE.from_formula("y ~ x + z", *tables, treatment="level", blocks="block").fit()

    assert peak_megabytes(fit) < 100


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (SSMean, {}),
        (SSMean, {"by": "site"}),
        (SSMean, {"by": "site", "pool": "slopes"}),
        (SSATE, {"treatment": "t", "blocks": "g", "by": "k"}),
    ],
)
def test_nearly_aliased_columns_give_the_fit_on_their_span(model, options):
    tables = split(table(4000), 1200)
    fits = [
        model.from_formula(formula, *tables, **options).fit("HC3")
        for formula in ("y ~ x + I(x + 1e-6 * z)", "y ~ x + z")
    ]
    same(*fits, rtol=1e-6)


def test_a_resampled_cluster_takes_its_rows_of_every_stratum_of_labeling():
    """Dummies with the strata's own probabilities give the same estimator, with no cells."""
    rows = table(1500).assign(y=lambda rows: rows.y.where(rows.index < 300))
    rows["chance"] = rows.y.notna().groupby(rows.g).transform("mean")
    limits = [
        SSMean.from_formula("y ~ x + C(g)", rows, **how)
        .fit("CR3", {"groups": "site"})
        .conf_int(method="bootstrap", reps=99)
        for how in ({"label_strata": "g"}, {"label_prob": "chance"})
    ]
    close(*limits, rtol=1e-7)
