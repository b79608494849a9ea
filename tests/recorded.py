"""A grid of fits across the package's features, with their figures, warnings and summaries.

`python tests/recorded.py FILE [STEP]` records every STEP-th fit with whichever ssinference is
importable. Record the whole grid before a change that should move nothing, and point
SSINFERENCE_RECORD at the file afterwards. `saved/recorded.json` has a step of 17.
"""

import itertools
import json
import sys
import warnings

import numpy as np
from regressions import LABELED, guesses, survey

import ssinference

LOGIT = {"family": "binomial", "predicted": guesses("event")}
COUNT = {"family": "poisson", "predicted": guesses("count"), "exposure": "years"}
# Each model's class, formula, costly columns and own options.
MODELS = {
    "mean": ("SSMean", "y ~ y_llm + bs(z, 4)", ["y"], {}),
    "share": ("SSMean", "event ~ event_llm", ["event"], {}),
    "classes": ("SSMean", "C(topic) ~ C(topic_llm)", ["topic"], {}),
    "many groups": ("SSMean", "y ~ y_llm", ["y"], {"by": "area"}),
    "pooled": ("SSMean", "y ~ y_llm + z", ["y"], {"by": "area", "pool": "slopes"}),
    "shrunken": ("SSMean", "y ~ y_llm", ["y"], {"by": "area", "pool": "shrink"}),
    "effect": ("SSATE", "y ~ x + z", ["y"], {"treatment": "arm"}),
    "quantile": ("SSQuantile", "y ~ y_llm", ["y"], {"q": [0.25, 0.5]}),
    "predicted response": ("SSOLS", "y ~ x + z", ["y"], {"predicted": guesses("y")}),
    "predicted regressor": ("SSOLS", "y ~ topic + z", ["topic"], {"predicted": guesses("topic")}),
    "auxiliary": ("SSOLS", "y ~ x", ["y"], {"auxiliary": "y_llm + z"}),
    "absorbed": ("SSOLS", "y ~ x", ["y"], {"predicted": guesses("y"), "absorb": ["firm", "year"]}),
    "instruments": ("SSIV", "y ~ x + [d ~ z1 + z2]", ["y", "d"], {"predicted": guesses("y", "d")}),
    "logit": ("SSGLM", "event ~ x + z", ["event"], LOGIT),
    "poisson": ("SSGLM", "count ~ x", ["count"], COUNT),
}
OPTIONS = {
    "plain": {},
    "by": {"by": "region"},
    "weighted": {"weights": "w", "label_prob": "chance"},
    "key": {"key": "item"},
    "population": {},
    "labels only": {},
}
FITS = {
    "default": {},
    "HC1": {"cov_type": "HC1"},
    "HC2": {"cov_type": "HC2"},
    "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}},
    "large CR3": {"cov_type": "CR3", "cov_kwds": {"groups": "year"}},
    "two-way": {"cov_type": "cluster", "cov_kwds": {"groups": ["firm", "year"]}},
    "strata": {"cov_type": "HC3", "cov_kwds": {"strata": "band"}},
    "strata of clusters": {"cov_type": "CR3", "cov_kwds": {"groups": "firm", "strata": "band"}},
    "finite": {"population_size": 4000},
}
FIGURES = {
    "table": lambda results: results.summary_frame(),
    "cov": lambda results: results.cov_params().iloc[:4, :4],
    "guarded": lambda results: results.conf_int(method="guarded"),
    "needed": lambda results: results.labels_needed(0.05),
    "balance": lambda results: results.balance_test().statistic,
    "first stage": lambda results: results.first_stage_f,
    "margins": lambda results: results.get_margeff().summary_frame(),
}


def cases():
    for model, option, fit in itertools.product(MODELS, OPTIONS, FITS):
        if not MODELS[model][3].keys() & OPTIONS[option].keys():
            yield f"{model}/{option}/{fit}"


def _rows():
    rows = survey(900)
    rows["item"] = rows.index + 1000
    rows["area"] = rows.firm % 20
    rows["band"] = rows.firm % 3
    rows["arm"] = rows.index % 2
    rows["chance"] = 0.2 + rows.years / 30
    return rows


def _fit(case):
    model, option, fit = case.split("/")
    name, formula, costly, own = MODELS[model]
    options = own | OPTIONS[option]
    rows = _rows()
    labeled = rows[:LABELED]
    unlabeled = rows[LABELED:].drop(columns=costly)
    if option == "key":
        labeled = labeled[["item", *costly]]
        unlabeled = rows.drop(columns=costly)
    elif option == "population":
        options["population"] = rows.drop(columns=costly)
        unlabeled = None
    elif option == "labels only":
        unlabeled = None
    built = getattr(ssinference, name).from_formula(formula, labeled, unlabeled, **options)
    return built.fit(**FITS[fit])


def _figures(ask, results):
    """Return some of the figures, or None if they are refused."""
    try:
        values = np.ravel(np.asarray(ask(results), dtype=float))
    except (ssinference.DataError, AttributeError):
        return None
    return [float(f"{value:.10g}") for value in values[:40]]


def outputs(case):
    """Return a fit's figures and texts, or the message with which it is refused."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ssinference.DataWarning)
        try:
            results = _fit(case)
        except ssinference.DataError as error:
            return {"figures": {}, "texts": {"refusal": str(error)}}
        said = [str(each.message) for each in caught if each.category is ssinference.DataWarning]
        figures = {name: _figures(ask, results) for name, ask in FIGURES.items()}
        texts = {"warnings": "\n".join(said), "summary": " ".join(str(results.summary()).split())}
    return {"figures": figures, "texts": texts}


if __name__ == "__main__":
    step = int(sys.argv[2]) if len(sys.argv) > 2 else 1
    lines = [f"{json.dumps(case)}: {json.dumps(outputs(case))}" for case in list(cases())[::step]]
    with open(sys.argv[1], "w") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
