"""The jackknife, slowly and by the public interface alone: leave a unit out, and fit again.

`MODELS` lists every model. A new one joins the tests of HC3 and CR3 by a line here.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from regressions import guesses, survey
from scipy import stats

from ssinference import SSATE, SSGLM, SSIV, SSOLS, SSMean, SSPrevalence

COSTLY = ["y", "event", "d"]


def uneven_firms(size, seed=0, firms=12, labeled=0.3):
    """Return rows in firms of log-normal sizes, which differ in every variable."""
    rng = np.random.default_rng([seed, 1])
    rows = survey(size, seed)
    sizes = np.exp(0.9 * stats.norm.ppf((np.arange(firms) + 0.5) / firms))
    rows["firm"] = np.searchsorted(np.cumsum(sizes) / sizes.sum(), (np.arange(size) + 0.5) / size)
    rows["stratum"] = rows.firm % 2
    rows["arm"] = rng.integers(2, size=size)
    of_firm = rng.normal(size=(4, firms))[:, rows.firm]
    rows["x"] += of_firm[0]
    rows["z1"] += 0.5 * of_firm[1]
    rows[["d", "d_llm"]] += 0.5 * of_firm[1, :, None]
    rows[["y", "y_llm"]] += (of_firm[0] + of_firm[2] + rows.arm * of_firm[3]).to_numpy()[:, None]
    rows["chance"] = labeled * np.where(rows.z > 0, 1.4, 0.6)
    rows["draw"] = rng.random(size)
    return rows


@dataclass(frozen=True)
class Case:
    """A model, and the results that are to be held to the jackknife."""

    model: type
    formula: str
    options: dict = field(default_factory=dict)
    derive: Callable = lambda results: results

    def fit(self, table, options, *how, **arguments):
        model = self.model.from_formula(self.formula, table, **(self.options | options))
        return self.derive(model.fit(*how, **arguments))


PENALTY = {"penalty": "auto"}
LOGIT = {"family": "binomial", "predicted": guesses("event")}
BLOCKED = {"treatment": "arm", "blocks": "topic"}
JUDGED = {"treatment": "arm", "predicted": guesses("y")}
MODELS = {
    "mean": Case(SSMean, "y ~ y_llm + x"),
    "share": Case(SSMean, "event ~ event_llm"),
    "effect": Case(SSATE, "y ~ x + z", {"treatment": "arm"}),
    "penalised mean": Case(SSMean, "y ~ y_llm + bs(x, 4) + z1 + z2", PENALTY),
    "penalised effect": Case(SSATE, "y ~ x + I(x**2) + z + z2", {"treatment": "arm"} | PENALTY),
    "pooled": Case(SSMean, "y ~ y_llm", {"by": "topic", "pool": "slopes"}),
    "predicted response": Case(SSOLS, "y ~ x + z", {"predicted": guesses("y")}),
    "predicted regressor": Case(SSOLS, "y_llm ~ d + x", {"predicted": guesses("d")}),
    "auxiliary": Case(SSOLS, "y ~ x", {"auxiliary": "y_llm"}),
    "penalised auxiliary": Case(SSOLS, "y ~ x", {"auxiliary": "y_llm + z1 + z2"} | PENALTY),
    "absorbed": Case(SSOLS, "y ~ x + z", {"predicted": guesses("y"), "absorb": "year"}),
    "instruments": Case(SSIV, "y ~ x + [d ~ z1 + z2]", {"predicted": guesses("y", "d")}),
    "logit": Case(SSGLM, "event ~ x + z", LOGIT),
    "margins": Case(SSGLM, "event ~ x + z", LOGIT, lambda results: results.get_margeff()),
    "prevalence": Case(SSPrevalence, "event ~ event_llm"),
    "prevalence by scores": Case(SSPrevalence, "event ~ event_llm + x"),
    "blocked effect": Case(SSATE, "y ~ x + z", BLOCKED),
    "penalised judged effect": Case(SSATE, "y ~ x + z + z2", BLOCKED | JUDGED | PENALTY),
    "judged effect": Case(SSATE, "y ~ x", JUDGED),
    "blocked and judged effect": Case(SSATE, "y ~ x", BLOCKED | JUDGED),
    "known first stage": Case(SSIV, "y ~ x + [d_llm ~ z1 + z2]", {"predicted": guesses("y")}),
    "absorbed first stage": Case(SSIV, "y ~ [x ~ x_llm]", {"auxiliary": "y_llm", "absorb": "year"}),
}


def hidden(rows, chance):
    """Keep the gold-standard columns only on the rows that were drawn with this probability."""
    return rows.assign(**{name: rows[name].where(rows.draw < chance) for name in COSTLY})


def jackknife(estimate, table, units):
    """Return (G - 1) / G times the sum of the squared changes when each unit is left out."""
    whole = estimate(table)
    changes = [estimate(table[units != unit]) - whole for unit in np.unique(units)]
    return np.square(changes).sum(axis=0) * (1 - 1 / len(changes))


def stratified_jackknife(estimate, table, units, strata):
    """Return the JKn variance: the others of a unit's stratum take its weight, in the column w."""
    whole = estimate(table)
    variance = 0
    for stratum in np.unique(strata):
        members = np.unique(units[strata == stratum])
        kept = 1 - 1 / len(members)
        reweighted = table.assign(w=table.w / np.where(strata == stratum, kept, 1))
        changes = [estimate(reweighted[units != unit]) - whole for unit in members]
        variance += kept * np.square(changes).sum(axis=0)
    return variance
