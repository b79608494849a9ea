"""A grid of fits over every model and option, with their figures, texts and saved files.

`python tests/recorded.py FILE [STEP]` records one fit in STEP with whichever ssinference is
importable. Record the whole grid before a change that should move nothing, and point
SSINFERENCE_RECORD at the file afterwards. `saved/recorded.json` has a step of 47.
"""

import itertools
import json
import sys
import tempfile
import warnings
from functools import cache
from pathlib import Path

import numpy as np
from regressions import LABELED, guesses, survey
from sklearn.tree import DecisionTreeRegressor

import ssinference


def covariance_of_y_and_x(rows, sample_weight=None):
    return np.cov(rows.y.to_numpy(), rows.x.to_numpy(), ddof=0, aweights=sample_weight)[0, 1]


LOGIT = {"family": "binomial", "predicted": guesses("event")}
COUNT = {"family": "poisson", "predicted": guesses("count"), "exposure": "years"}
ARMS = {"treatment": "arm"}
JUDGED = {"predicted": guesses("y")}
PENALTY = {"penalty": "auto"}
TREE = {"learner": DecisionTreeRegressor(max_depth=2), "folds": 2}
# Each model's class, formula or function, gold-standard columns and own options.
MODELS = {
    "mean": ("SSMean", "y ~ y_llm + bs(z, 4)", ["y"], {}),
    "share": ("SSMean", "event ~ event_llm", ["event"], {}),
    "classes": ("SSMean", "C(topic) ~ C(topic_llm)", ["topic"], {}),
    "two responses": ("SSMean", "y + event ~ y_llm + topic", ["y", "event"], {"offset": "x"}),
    "series": ("SSMean", "y ~ x + z", ["y"], {"series": "auto"}),
    "learner": ("SSMean", "y ~ x + z", ["y"], TREE),
    "penalty": ("SSMean", "y + d ~ y_llm + bs(z, 4) + z1", ["y", "d"], PENALTY),
    "many groups": ("SSMean", "y ~ y_llm", ["y"], {"by": "area"}),
    "rare levels": ("SSMean", "event ~ event_llm + topic", ["event"], {"by": "area"}),
    "pooled": ("SSMean", "y ~ y_llm + z", ["y"], {"by": "area", "pool": "slopes"}),
    "pooled pair": ("SSMean", "y + event ~ x", ["y", "event"], {"by": "year", "pool": "slopes"}),
    "shrunken": ("SSMean", "y ~ y_llm", ["y"], {"by": "area", "pool": "shrink"}),
    "effect": ("SSATE", "y ~ x + z", ["y"], ARMS),
    "three arms": ("SSATE", "y + event ~ bs(x, 4)", ["y", "event"], {"treatment": "topic"}),
    "penalised effect": ("SSATE", "y ~ x + I(x**2) + z", ["y"], ARMS | PENALTY),
    "blocks": ("SSATE", "y ~ x + z", ["y"], ARMS | {"blocks": "topic"}),
    "small blocks": ("SSATE", "y ~ x", ["y"], ARMS | {"blocks": "pair"}),
    "mixed blocks": ("SSATE", "y ~ x", ["y"], ARMS | {"blocks": "village"}),
    "judged effect": ("SSATE", "y ~ x", ["y"], ARMS | JUDGED),
    "judged blocks": ("SSATE", "y ~ x + z", ["y"], ARMS | JUDGED | {"blocks": "topic"}),
    "judged penalty": ("SSATE", "y ~ x + z", ["y"], ARMS | JUDGED | PENALTY | {"blocks": "topic"}),
    "quantile": ("SSQuantile", "y ~ y_llm", ["y"], {"q": [0.25, 0.5]}),
    "penalised quantile": ("SSQuantile", "y ~ y_llm + x + z", ["y"], PENALTY),
    "prevalence": ("SSPrevalence", "event ~ event_llm + x", ["event"], {}),
    "statistic": ("SSStatistic", covariance_of_y_and_x, ["y"], JUDGED | {"reps": 50}),
    "predicted response": ("SSOLS", "y ~ x + z", ["y"], JUDGED),
    "predicted regressor": ("SSOLS", "y ~ topic + z", ["topic"], {"predicted": guesses("topic")}),
    "auxiliary": ("SSOLS", "y ~ x", ["y"], {"auxiliary": "y_llm + z"}),
    "penalised auxiliary": ("SSOLS", "y ~ x", ["y"], {"auxiliary": "y_llm + z"} | PENALTY),
    "absorbed": ("SSOLS", "y ~ x", ["y"], JUDGED | {"absorb": ["firm", "year"]}),
    "within": ("SSOLS", "z ~ y", ["y"], JUDGED | {"absorb": ["firm", "year"]}),
    "index": ("SSOLS", "z ~ y", ["y"], JUDGED | {"collapse": ["firm", "year"]}),
    "known first stage": ("SSIV", "y ~ x + [d ~ z1 + z2]", ["y"], JUDGED),
    "instruments": ("SSIV", "y ~ x + [d ~ z1 + z2]", ["y", "d"], {"predicted": guesses("y", "d")}),
    "logit": ("SSGLM", "event ~ x + z", ["event"], LOGIT),
    "poisson": ("SSGLM", "count ~ x", ["count"], COUNT),
}
OPTIONS = {
    "plain": {},
    "by": {"by": "region"},
    "thin groups": {"by": ["region", "thin"], "thin_groups": "drop", "weights": "w"},
    "weighted": {"weights": "w", "label_prob": "chance"},
    "label strata": {"label_strata": "band"},
    "key": {"key": "item", "chunk_size": 200},
    "gaps": {"missing": "indicator"},
    "subset": {},
    "population": {},
    "known means": {},
    "labels only": {},
}
FITS = {
    "default": {},
    "guarded": {"interval": "guarded"},
    "HC0": {"cov_type": "HC0"},
    "HC1": {"cov_type": "HC1"},
    "HC2": {"cov_type": "HC2"},
    "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}},
    "CR2": {"cov_type": "CR2", "cov_kwds": {"groups": "firm"}},
    "HAC": {"cov_type": "HAC", "cov_kwds": {"time": "firm", "maxlags": 2}},
    "CR3": {"cov_type": "CR3", "cov_kwds": {"groups": "firm"}},
    "large CR3": {"cov_type": "CR3", "cov_kwds": {"groups": "year"}},
    "two-way": {"cov_type": "cluster", "cov_kwds": {"groups": ["firm", "year"]}},
    "strata": {"cov_type": "HC3", "cov_kwds": {"strata": "band"}},
    "strata of clusters": {"cov_type": "CR3", "cov_kwds": {"groups": "firm", "strata": "band"}},
    "finite": {"population_size": 4000},
    "finite strata": {"cov_kwds": {"strata": "band"}, "population_size": 4000},
    "finite clusters": {
        "cov_type": "cluster",
        "cov_kwds": {"groups": "firm"},
        "population_size": 99,
    },
    "truncated": {"truncate": True, "use_t": True},
}


def whole_covariance(results):
    cov = results.cov_params().to_numpy()
    return cov[np.triu_indices(len(cov))]


def first_ols(results):
    fits = results.ols_results
    return next(iter(fits.values())) if isinstance(fits, dict) else fits


FIGURES = {
    "table": lambda results: results.summary_frame(),
    "cov": whole_covariance,
    "labels-only cov": lambda results: whole_covariance(results.supervised),
    "naive": lambda results: results.naive.summary_frame(),
    "arm means": lambda results: whole_covariance(results.arm_means),
    "guarded": lambda results: results.conf_int(method="guarded"),
    "wilson": lambda results: results.conf_int(method="wilson"),
    "bootstrap": lambda results: results.conf_int(0.5, "bootstrap", reps=3),
    "needed": lambda results: results.labels_needed(0.05),
    "balance": lambda results: results.balance_test().statistic,
    "diagnostics": lambda results: results.diagnostics().sum(),
    "ols": lambda results: first_ols(results).params,
    "predict": lambda results: results.predict(_rows()[:3]),
    "first stage": lambda results: results.first_stage_f,
    "margins": lambda results: results.get_margeff().summary_frame(),
}
# These are asked of the results after they were saved and loaded.
SAVED_FIGURES = {
    "saved table": lambda results: results.summary_frame(method="guarded").sum(),
    "saved sum": lambda results: results.transform(np.sum).conf_int(method="guarded"),
}


def cases():
    for model, option, fit in itertools.product(MODELS, OPTIONS, FITS):
        if not MODELS[model][3].keys() & OPTIONS[option].keys():
            yield f"{model}/{option}/{fit}"


@cache
def _rows():
    rows = survey(900)
    rows["item"] = rows.index + 1000
    rows["area"] = rows.firm % 20
    rows["band"] = rows.firm % 3
    rows["arm"] = rows.index % 2
    rows["pair"] = rows.index % LABELED // 2
    rows["village"] = np.where(rows.pair < 10, rows.pair, 10 + rows.pair % 4)
    rows["thin"] = rows.index % 249 == 7
    rows["chance"] = 0.2 + rows.years / 30
    return rows


def _known_means(formula, rows, by):
    """Return the means of the formula's numeric columns, which are too few for some formulas."""
    names = [name for name in str(formula).partition("~")[2].split() if name in rows]
    numbers = rows[names].select_dtypes("number")
    return numbers.mean() if by is None else numbers.groupby(rows[by]).mean()


def _fit(case):
    model, option, fit = case.split("/")
    name, formula, gold, own = MODELS[model]
    options = own | OPTIONS[option]
    rows = _rows()
    if option == "gaps":
        rows = rows.assign(z=rows.z.mask(rows.index % 13 == 0))
    labeled = rows[:LABELED]
    unlabeled = rows[LABELED:].drop(columns=gold)
    if option == "key":
        labeled = labeled[["item", *gold]]
        unlabeled = rows.drop(columns=gold)
    elif option == "subset":
        options["subset"] = (rows.pair % 5 > 0).to_numpy()
    elif option == "population":
        options["population"] = rows.drop(columns=gold)
    elif option == "known means":
        options["population_means"] = _known_means(formula, rows, own.get("by"))
    if option in ("population", "known means", "labels only"):
        unlabeled = None
    kind = getattr(ssinference, name)
    build = kind if callable(formula) else kind.from_formula
    return build(formula, labeled, unlabeled, **options).fit(**FITS[fit])


def _figures(ask, results):
    """Return some of the figures, or None if they are refused."""
    try:
        values = np.ravel(np.asarray(ask(results), dtype=float))
    except (ssinference.DataError, AttributeError):
        return None
    return [float(f"{value:.10g}") for value in values]


def _keys(value):
    """List a saved file's keys in their order, once each."""
    if not isinstance(value, dict):
        return []
    return list(dict.fromkeys(name for key in value for name in [key, *_keys(value[key])]))


def _saved_and_loaded(results):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "results.json")
        results.save(path)
        return " ".join(_keys(json.loads(path.read_text()))), ssinference.load(path)


def outputs(case):
    """Return a fit's figures and texts, or the message with which it is refused."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ssinference.DataWarning)
        try:
            results = _fit(case)
        except ssinference.DataError as error:
            return {"figures": {}, "texts": {"refusal": str(error)}}
        said = [str(each.message) for each in caught if each.category is ssinference.DataWarning]
        keys, loaded = _saved_and_loaded(results)
        figures = {name: _figures(ask, results) for name, ask in FIGURES.items()}
        figures |= {name: _figures(ask, loaded) for name, ask in SAVED_FIGURES.items()}
        summary = " ".join(str(results.summary()).split())
    return {
        "figures": figures,
        "texts": {"warnings": "\n".join(said), "summary": summary, "keys": keys},
    }


def sample(step, outputs=outputs):
    """Yield one case of every `step` with its outputs: the first that has stable figures."""
    grid = list(cases())
    for start in range(0, len(grid), step):
        for case in grid[start : start + step]:
            record = outputs(case)
            # An exact fit's standard error is rounding noise, which depends on the processor.
            table = np.abs(record["figures"].get("table", np.nan))
            if record["figures"] and not (np.isfinite(table) & (table > 1e12)).any():
                break
        yield case, record


if __name__ == "__main__":
    records = sample(int(sys.argv[2]) if len(sys.argv) > 2 else 1)
    lines = [f"{json.dumps(case)}: {json.dumps(record)}" for case, record in records]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
