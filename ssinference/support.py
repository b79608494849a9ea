"""The table of support: which model takes which option, and why not.

It feeds the refusals, the message about an unknown option and the command line's help, and a test
holds the API page to it. It imports nothing slow, so that the help is quick.

A feature is an option or a member, spelled as a message spells it, such as `pool=` or `predict()`.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from ssinference.errors import DataError

REGRESSIONS = ("SSOLS", "SSGLM", "SSIV")
MODELS = ("SSMean", "SSATE", *REGRESSIONS, "SSQuantile", "SSPrevalence", "SSStatistic")
_OTHER = "any other model"

SHARED_OPTIONS = (
    *("data", "subset", "pool", "population_means", "population", "by", "thin_groups"),
    *("series", "offset", "learner", "folds", "seed", "weights", "label_prob", "label_strata"),
    *("key", "missing", "penalty", "chunk_size", "progress"),
)
# The options that mean nothing to the other models.
OWN_OPTIONS = {
    "treatment": ("SSATE",),
    "control": ("SSATE",),
    "blocks": ("SSATE",),
    "family": ("SSGLM",),
    "predicted": ("SSATE", *REGRESSIONS, "SSStatistic"),
    "auxiliary": REGRESSIONS,
    "absorb": ("SSOLS", "SSIV"),
    "collapse": ("SSOLS",),
    "exposure": ("SSGLM",),
    "q": ("SSQuantile",),
    "columns": ("SSStatistic",),
    "reps": ("SSStatistic",),
}


class Refusal(NamedTuple):
    """Some features that have no valid method on some models, or there beside other features.

    `cov_type=` stands for every type but those in `allowed`. A reason in lower case continues the
    sentence, and any other is the next one.
    """

    features: tuple[str, ...]
    models: Collection[str]
    reason: str
    beside: tuple[str, ...] = ()
    allowed: tuple[str, ...] = ()


def _all_but(*models: str) -> tuple[str, ...]:
    return tuple(model for model in (*MODELS, _OTHER) if model not in models)


_ANY = _all_but()
_UNEQUAL_WEIGHTS = ("weights=", "label_prob=", "label_strata=")
BOOTSTRAP = 'method="bootstrap"'
_OF_REGRESSION = ("ols_results", "resid", "fittedvalues", "predict()")
_OF_ADJUSTMENT = ("diagnostics()", "plot_diagnostics()")
WITHIN = "absorb= and a predicted regressor"
_PANELS = ("collapse=", WITHIN)
_ONE_OUT = "Leave one of them out"
_USE_GUARDED = 'Use method="guarded"'

# The first row that applies gives the reason.
REFUSALS = (
    # Options of the model
    Refusal(
        ("penalty=", "series=", "offset=", "learner=", "folds=", "pool=", "population_means="),
        ["SSStatistic"],
        "which has no formula",
    ),
    Refusal(
        ('missing="indicator"',),
        ["SSStatistic"],
        "Fill gaps in the predictions with any fixed value, on labeled and unlabeled rows alike",
    ),
    Refusal(("pool=",), _all_but("SSMean"), "as pooling is for means"),
    Refusal(
        ("population_means=",),
        [*REGRESSIONS, "SSQuantile"],
        "which needs the population's rows: pass population=",
    ),
    Refusal(("learner=", "folds=", "seed="), REGRESSIONS, "Put its predictions in auxiliary="),
    Refusal(
        ("learner=", "folds=", "seed="),
        ["SSQuantile"],
        "Put its predictions in a column of the formula",
    ),
    Refusal(("offset=",), ["SSOLS", "SSIV"], "Take it off the response, as in I(y - offset)"),
    Refusal(("offset=",), ["SSPrevalence"], "where no slope can be fixed"),
    Refusal(
        ("penalty=",), ["SSPrevalence"], "Pass a penalised classifier as learner=, or fewer terms"
    ),
    Refusal(
        ("absorb=",),
        ["SSGLM"],
        "as a nonlinear model's fixed effects cannot be subtracted. Put a factor with few levels "
        "in the formula, or use SSOLS",
    ),
    Refusal(
        ("collapse=",),
        _all_but("SSOLS"),
        "as only least squares can be corrected for the machine's errors in a unit's mean. Use "
        "SSOLS",
    ),
    Refusal(
        ("population=",),
        _ANY,
        "whose means must hold the labeled rows once. Pass the other rows as the unlabeled table",
        beside=_PANELS,
    ),
    Refusal(("penalty=",), _ANY, "Use fewer auxiliary terms", beside=_PANELS),
    Refusal(
        ("population=", "series=", "learner=", "label_strata="),
        _ANY,
        "which gives one mean for each of the formula's columns and no more. Pass the "
        "population's rows alone, as population=",
        beside=("population_means=",),
    ),
    Refusal(
        ("penalty=",),
        _ANY,
        f"whose variances are those of least squares. {_ONE_OUT}",
        beside=("pool=",),
    ),
    Refusal(
        ("penalty=",),
        _ANY,
        "which already fits many columns in its own way. Keep one",
        beside=("learner=",),
    ),
    Refusal(
        ("population_means=",),
        ["SSATE"],
        "which needs each block's size. Pass the rows as population=",
        beside=("blocks=",),
    ),
    Refusal(
        ("population=", "population_means="),
        ["SSATE"],
        "as a prediction counts only in its own row's arm. Give the rows as the unlabeled table, "
        "with key= if they hold the labeled ones",
        beside=("predicted=",),
    ),
    # Arguments of fit
    Refusal(("truncate=",), _all_but("SSMean", "SSATE"), "as only a mean can be truncated"),
    Refusal(
        ("pool=",), _ANY, _ONE_OUT, beside=("truncate=", "population_size=", "two-way clusters")
    ),
    Refusal(
        ("population_size=",),
        ["SSATE"],
        "as it needs the variance of individual effects, which no experiment shows. Leave it out: "
        "the interval then errs on the wide side",
    ),
    Refusal(
        ("population_size=",),
        ["SSPrevalence"],
        "as its labeled rows are no part of a sample from that population. If the unlabeled rows "
        "are all of it, pass them as population=",
    ),
    Refusal(
        ("population_size=",),
        ["SSStatistic"],
        "for which SSStatistic has no finite-population bootstrap. Leave it out: the interval "
        "then errs on the wide side",
        beside=(*_UNEQUAL_WEIGHTS, "clusters", "strata"),
    ),
    Refusal(
        ("population_size=",),
        _ANY,
        "as neither dimension was drawn from a list. Leave it out: the interval then errs on the "
        "wide side",
        beside=("two-way clusters",),
    ),
    Refusal(
        ("population_size=",),
        _ANY,
        "as it needs the probabilities of pairs of labels. Leave it out: the interval then errs "
        "on the wide side",
        beside=_PANELS,
    ),
    Refusal(
        ("cov_type=",),
        ["SSStatistic"],
        'whose covariance is the bootstrap\'s. Leave it out, or with clusters use "cluster" or '
        '"CR3"',
        allowed=("HC3", "cluster", "CR3"),
    ),
    Refusal(
        ("two-way clusters",),
        ["SSStatistic"],
        "as no one resample respects both dimensions. Cluster on the one that has fewer",
    ),
    Refusal(
        ('cov_type="nonrobust"',),
        _ANY,
        'as it assumes that labeled rows count equally. Use "HC3"',
        beside=_UNEQUAL_WEIGHTS,
    ),
    Refusal(
        ('cov_type="nonrobust"',),
        _ANY,
        'as it does not allow for strata. Use "HC0" or "HC3"',
        beside=("strata",),
    ),
    Refusal(
        ('cov_type="nonrobust"',),
        ["SSATE"],
        'for which there is no classical variance. Use "HC2" or "HC3"',
        beside=("blocks=", "predicted="),
    ),
    Refusal(
        ("cov_type=",),
        _ANY,
        'as each group borrows its variance from the others. With clusters, use "CR3"',
        beside=("pool=",),
        allowed=("nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "CR3"),
    ),
    Refusal(
        ('cov_type="CR2"',),
        _ANY,
        'for which it has no degrees of freedom. Use "CR3"',
        beside=("two-way clusters",),
    ),
    Refusal(
        ("clusters", "strata", "population_size="),
        _ANY,
        "which take all the rows of a period together, and no period as drawn from a list. "
        + _ONE_OUT,
        beside=("HAC errors",),
    ),
    # Members of the results
    Refusal(
        (BOOTSTRAP,),
        ["SSStatistic"],
        "whose standard errors are the bootstrap's already. For an interval that allows for "
        'skewness, use method="guarded"',
    ),
    Refusal(
        (BOOTSTRAP,),
        _all_but("SSMean", "SSATE"),
        f"as it is for means and treatment effects. {_USE_GUARDED}",
    ),
    Refusal(
        (BOOTSTRAP,),
        _ANY,
        _USE_GUARDED,
        beside=("pool=", "blocks=", "predicted=", "strata", "two-way clusters", "HAC errors"),
    ),
    Refusal((*_OF_REGRESSION, *_OF_ADJUSTMENT), ["SSStatistic"], "which fits no regression itself"),
    Refusal(
        ("ols_results", "predict()"),
        _ANY,
        "as no group has a regression of its own. diagnostics() has the pooled slopes",
        beside=("pool=",),
    ),
    Refusal(
        ("ols_results", "predict() on new rows"),
        _ANY,
        "whose levels are no columns of the regression. diagnostics() has the slopes, and "
        "fittedvalues the labeled rows' fit",
        beside=("blocks=",),
    ),
    Refusal(
        ("resid", "fittedvalues", *_OF_ADJUSTMENT),
        _ANY,
        "as the labels do not give each unit's or level's true mean",
        beside=_PANELS,
    ),
    Refusal(
        ("predict()",),
        ["SSPrevalence"],
        "whose working regression has the labeled rows' mix of classes built in",
    ),
    Refusal(
        _OF_ADJUSTMENT,
        ["SSPrevalence"],
        "which has no labels-only estimate whose move it could explain. If the labeled rows are a "
        "random sample, use SSMean",
    ),
)


def features_of(options: Mapping[str, Any]) -> list[str]:
    """Name the options that are given, with the values that the table tells apart."""
    features = []
    for name, value in options.items():
        if value is not None and value is not False:
            features.append(f'{name}="{value}"' if name in ("cov_type", "missing") else f"{name}=")
    return features


def reason_against(model: str, features: Collection[str]) -> str | None:
    """Return the message that refuses some features together, or None if the model has them."""
    for refusal in REFUSALS:
        if (model if model in MODELS else _OTHER) not in refusal.models:
            continue
        allowed = [f'cov_type="{name}"' for name in refusal.allowed]
        refused = [
            each for each in features if each.startswith(refusal.features) and each not in allowed
        ]
        causes = (
            [each for each in features if each in refusal.beside] if refusal.beside else [model]
        )
        if refused and causes:
            pause = "," if refusal.reason[0].islower() else "."
            return f"{refused[0]} cannot be used with {causes[0]}{pause} {refusal.reason}."
    return None


def require_supported(model: str, features: Collection[str]) -> None:
    """Refuse features that have no valid method on a model, alone or together."""
    reason = reason_against(model, features)
    if reason is not None:
        raise DataError(reason)


def options_of(model: str) -> list[str]:
    """List the options that a model takes, with its own first."""
    own = [name for name, models in OWN_OPTIONS.items() if model in models]
    return [*own, *(name for name in SHARED_OPTIONS if not reason_against(model, [f"{name}="]))]


def require_options(model: str, options: Mapping[str, Any]) -> None:
    """Refuse the options that a model has a reason against, and those that it does not know."""
    require_supported(model, features_of(options))
    known = options_of(model)
    unknown = [name for name in options if name not in (*known, *SHARED_OPTIONS)]
    if not unknown:
        return
    advice = f"The options are {', '.join(known)}."
    if unknown[0] == "predicted":
        advice = 'Here a prediction is a covariate: put it on the right, as in "y ~ prediction".'
    raise TypeError(f"Unknown option {unknown[0]!r}. {advice}")
