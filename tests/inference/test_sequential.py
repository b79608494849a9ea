"""The sequential interval is the guarded one at Robbins' boundary, and survives repeated looks."""

import numpy as np
import pandas as pd
import pytest
from samples import close, every_model
from scipy import stats

from ssinference import SSGLM, DataError, SSMean, load


def level(nobs, planned, alpha=0.05):
    r = nobs / planned * (-2 * np.log(alpha) + np.log(1 - 2 * np.log(alpha)))
    return 2 * stats.norm.sf(np.sqrt((r + 1) / r * np.log((r + 1) / alpha**2)))


@pytest.mark.parametrize(("planned", "alpha"), [(40, 0.1), (120, 0.05), (500, 0.05)])
def test_it_is_the_guarded_interval_at_a_stricter_level(tables, planned, alpha, tmp_path):
    mean = SSMean.from_formula("y ~ x", *tables)
    logistic = SSGLM.from_formula("I(y > 3) ~ z", *tables, auxiliary="pred", family="binomial")
    others = [mean.fit().transform(np.log), mean.fit("CR3", {"groups": "site"}), logistic.fit()]
    for res in [*list(every_model(tables))[1:], *others]:
        limits = res.conf_int(alpha, method="sequential", planned=planned)
        close(limits, res.conf_int(level(120, planned, alpha), method="guarded"))
        res.save(tmp_path / "fit.json")
        saved = load(tmp_path / "fit.json").conf_int(alpha, method="sequential", planned=planned)
        assert (saved[0] <= limits[0] + 1e-9).all() and (saved[1] >= limits[1] - 1e-9).all()


def test_groups_share_the_planned_labels(tables):
    grouped = SSMean.from_formula("y ~ x", *tables, by="g").fit()
    alone = SSMean.from_formula("y ~ x", *(table[table.g == "b"] for table in tables)).fit()
    limits = grouped.conf_int(method="sequential", planned=300).loc["y[b]"]
    close(limits, alone.conf_int(method="sequential", planned=100))


@pytest.mark.filterwarnings("ignore::ssinference.DataWarning")
def test_repeated_looks_seldom_miss():
    rng, runs, looks = np.random.default_rng(0), 60, np.arange(50, 1001, 95)
    missed = np.zeros(2)
    for y in rng.normal(size=(runs, looks[-1])):
        seen = pd.concat([pd.DataFrame({"y": y[:n], "look": n}) for n in looks])
        res = SSMean.from_formula("y ~ 1", seen, by="look").fit()
        both = res.conf_int(), res.conf_int(method="sequential", planned=300 * len(looks))
        missed += [(limits[0] * limits[1] > 0).any() for limits in both]
    assert missed[1] <= 0.05 * runs < missed[0]


@pytest.mark.parametrize(
    "arguments",
    [{"method": "sequential"}, {"planned": 100}, {"method": "sequential", "planned": 0.5}],
)
def test_it_needs_a_planned_size(tables, arguments):
    with pytest.raises(DataError, match="planned"):
        SSMean.from_formula("y ~ x", *tables).fit().conf_int(**arguments)
