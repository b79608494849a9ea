"""A grid of fits whose outputs the first release set, and which later code must reproduce.

`python tests/released.py FILE [STEP]` records every STEP-th fit with whichever ssinference is
importable. `saved/released.json` was recorded that way from commit 9e80db1, with a step of 11.
Its bootstrap limits are later ones, as that release's draws depended on the processor. So are its
figures under CR3 with small clusters, which that release only approximated.
"""

import itertools
import json
import sys
import warnings

import numpy as np
from samples import split, table

import ssinference

MODELS = {
    "mean": ("SSMean", "y ~ x + bs(z, 4) + g", {}),
    "two": ("SSMean", "y + y2 + x ~ x + C(k)", {}),
    "share": ("SSMean", "I(y > 4) ~ pred", {}),
    "effect": ("SSATE", "y ~ x + z", {"treatment": "t"}),
    "arms": ("SSATE", "y + I(y2 > 3) ~ x", {"treatment": "g", "control": "b"}),
    "quantile": ("SSQuantile", "y ~ pred + x", {"q": [0.3, 0.5]}),
    "ols": ("SSOLS", "y ~ x + g", {"auxiliary": "pred"}),
    "logit": ("SSGLM", "I(y > 4) ~ z", {"auxiliary": "pred", "family": "binomial"}),
}
OPTIONS = {
    "plain": {},
    "by": {"by": "half"},
    "weighted": {"weights": "w", "label_prob": "chance"},
    "series": {"series": 3, "offset": "pred"},
    "population": {"population": None},
    "one table": {},
    "labels only": {},
    "chunks": {"chunk_size": 100},
}
FITS = {
    "default": {},
    **{kind: {"cov_type": kind} for kind in ("nonrobust", "HC0", "HC1", "HC2", "HC3")},
    "cluster": {"cov_type": "cluster", "cov_kwds": {"groups": "site"}},
    "CR3": {"cov_type": "CR3", "cov_kwds": {"groups": "site"}},
    "large CR3": {"cov_type": "CR3", "cov_kwds": {"groups": "region"}},
    "finite": {"population_size": 2000},
}


def cases():
    for model, option, fit in itertools.product(MODELS, OPTIONS, FITS):
        # Two results were corrected since: offsets of coefficients, and finite weighted samples.
        corrected = (option, fit) == ("weighted", "finite")
        if not corrected and not (option == "series" and model in ("ols", "logit")):
            yield f"{model}/{option}/{fit}"


def _fit(case):
    model, option, fit = case.split("/")
    rows = table(900)
    rows = rows.assign(half=rows.index % 2, region=rows.site % 6, chance=0.2 + rows.z / 50)
    labeled, unlabeled = split(rows, 240)
    name, formula, own = MODELS[model]
    options = own | OPTIONS[option]
    if option == "population":
        options["population"], unlabeled = unlabeled, None
    elif option == "one table":
        hidden = rows.index >= 240
        labeled, unlabeled = rows.assign(y=rows.y.mask(hidden), y2=rows.y2.mask(hidden)), None
    elif option == "labels only":
        unlabeled = None
    elif option == "chunks":
        unlabeled = iter([unlabeled[:300], unlabeled[300:]])
    built = getattr(ssinference, name).from_formula(formula, labeled, unlabeled, **options)
    return built.fit(**FITS[fit]), rows


def outputs(case):
    """Return a fit's names and figures; an output that is refused is None."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            results, rows = _fit(case)
        except ssinference.DataError:
            return None
        asked = {
            "labels only": lambda: results.supervised.summary_frame().iloc[:, [0, 1, 4, 5]],
            "counts": lambda: [results.nobs, min(results.nobs_unlabeled, 1e9), results.use_t],
        }
        # The semi-supervised coefficients have had a better estimator since.
        if not case.startswith(("ols", "logit")):
            asked |= {
                "params": lambda: results.params,
                "cov": results.cov_params,
                "df": lambda: results.df_resid,
                "limits": lambda: results.conf_int(0.1),
                "wilson": lambda: results.total([9] * len(results.params), 1).conf_int(
                    method="wilson"
                ),
                "bootstrap": lambda: results.conf_int(0.2, "bootstrap", reps=9),
                "needed": lambda: results.labels_needed(0.05),
                "balance": lambda: results.balance_test().statistic,
                "diagnostics": lambda: results.diagnostics().sum(),
                "predict": lambda: results.predict(rows[:2]),
                "transform": lambda: results.transform(lambda p: p.sum() ** 2).params,
                "arm means": lambda: results.arm_means.conf_int(),
            }
        found = {"names": list(results.params.index)}
        for name, ask in asked.items():
            try:
                found[name] = [float(f"{v:.13g}") for v in np.ravel(np.asarray(ask(), dtype=float))]
            except (ssinference.DataError, AttributeError):
                found[name] = None
        return found


if __name__ == "__main__":
    chosen = list(cases())[:: int(sys.argv[2]) if len(sys.argv) > 2 else 1]
    lines = [f"{json.dumps(case)}: {json.dumps(outputs(case))}" for case in chosen]
    with open(sys.argv[1], "w") as file:
        file.write("{\n" + ",\n".join(lines) + "\n}\n")
