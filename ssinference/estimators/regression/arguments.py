"""What a regression model is asked to estimate: its arguments, read and checked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ssinference.data.options import Options
from ssinference.data.specification import Specification, read_predicted
from ssinference.errors import DataError, listing
from ssinference.estimators.regression.columns import ModelTerms, term_name
from ssinference.fitting.equations import Family
from ssinference.formula.parser import Parser
from ssinference.formula.terms import Expression, Terms, columns_of
from ssinference.io.rows import require_columns
from ssinference.support import WITHIN


@dataclass(frozen=True)
class Arguments:
    """The arguments that only regressions take, as they were given."""

    auxiliary: Any = None
    predicted: Any = None
    absorb: Any = None
    family: Family | None = None
    exposure: Any = None
    collapse: Any = None


@dataclass(frozen=True)
class Regression:
    """A regression's terms and family, and where its proxies come from.

    Attributes
    ----------
    auxiliary
        The terms from which the response's proxy is learned, as they were written.
    predicted
        The response, if every row has it or has its proxy.
    """

    terms: ModelTerms
    family: Family | None = None
    auxiliary: str | None = None
    proxies: dict[str, str] = field(default_factory=dict)
    predicted: Expression | None = None
    absorb: tuple[str, ...] = ()
    collapse: tuple[str, ...] = ()

    @property
    def is_panel(self) -> bool:
        """Whether the regression is on unit means, or on a predicted regressor within levels."""
        return bool(self.collapse or (self.absorb and self.gold_regressors))

    @property
    def multipliers(self) -> list[str]:
        """The other columns of the terms that have a gold-standard column."""
        terms = [columns_of(term) for term in self.terms.regressors.terms]
        gold = [names for names in terms if not self.proxies.keys().isdisjoint(names)]
        names = dict.fromkeys(name for term in gold for name in term)
        return [name for name in names if name not in self.proxies]

    @property
    def adjusted(self) -> bool:
        """Whether unlabeled rows can be of any use."""
        return self.auxiliary is not None or bool(self.proxies)

    @property
    def response_is_gold(self) -> bool:
        """Whether only labeled rows have the true response."""
        if self.predicted is None:
            return True
        return any(name in self.proxies for name in self.predicted.columns)

    @property
    def gold_regressors(self) -> list[str]:
        """The columns of the right-hand side that only labeled rows have."""
        return [name for name in columns_of(self.terms.expressions) if name in self.proxies]

    @property
    def known_first_stage(self) -> bool:
        """Whether it has instruments, and every row has those and the regressors."""
        return self.adjusted and self.terms.instruments is not None and not self.gold_regressors


def reserved_columns(arguments: Arguments, parser: Parser) -> list[str]:
    """List the columns that a dot in the formula must leave out."""
    auxiliary = arguments.auxiliary
    if not isinstance(auxiliary, str | None):
        raise DataError(
            f'auxiliary must be terms in a string, as "pred + z", not {auxiliary!r:.60}.'
        )
    reserved = list(read_predicted(arguments.predicted, parser).values())
    reserved += _named(arguments.absorb, "absorb", parser)
    reserved += _named(arguments.collapse, "collapse", parser)
    # A dot in either string stands for the columns that the other does not name.
    if auxiliary is not None and "." not in auxiliary.split():
        reserved += columns_of(parser.terms(auxiliary).expressions)
    if arguments.exposure is not None:
        reserved += parser.column_or_expression(arguments.exposure).columns
    return reserved


def specify(
    parsed: Specification, instruments: Terms | None, arguments: Arguments, parser: Parser
) -> tuple[Specification, Regression]:
    """Recast a parsed formula: its terms define the estimand, and the auxiliary ones adjust it."""
    auxiliary = arguments.auxiliary
    proxies = read_predicted(arguments.predicted, parser)
    absorb = _named(arguments.absorb, "absorb", parser)
    collapse = _named(arguments.collapse, "collapse", parser)
    auxiliary_terms = Terms(() if auxiliary is None else parser.terms(auxiliary).terms)
    terms = _model_terms(parsed, instruments, arguments, parser)

    outcome = columns_of(parsed.responses)
    regressors = columns_of(terms.expressions)
    adjusting = columns_of(auxiliary_terms.expressions)
    if any(name in adjusting and name not in regressors for name in outcome):
        raise DataError("The response is in auxiliary=, but unlabeled rows do not have it.")
    _require_sound_proxies(proxies, outcome, regressors, adjusting, parsed.options)

    # Without auxiliary terms, a response that has no proxy is on every row itself.
    has_proxy = any(name in proxies for name in outcome)
    predicted = None
    everywhere: tuple[str, ...] = ()
    if proxies and (has_proxy or auxiliary is None):
        predicted = parsed.responses[0]
        everywhere = tuple(name for name in outcome if name not in proxies)
    regression = Regression(
        terms, arguments.family, auxiliary, proxies, predicted, absorb, collapse
    )
    _require_sound_absorption(regression, outcome)
    _require_sound_units(regression, parsed)
    specification = replace(
        parsed,
        covariates=auxiliary_terms,
        offset=None,
        regressors=(*terms.expressions, *map(_as_levels, [*absorb, *collapse])),
        proxies=proxies,
        everywhere=everywhere,
        own_features=("collapse=" if collapse else WITHIN,) if regression.is_panel else (),
    )
    return specification, regression


def _model_terms(
    parsed: Specification, instruments: Terms | None, arguments: Arguments, parser: Parser
) -> ModelTerms:
    if _named(arguments.absorb, "absorb", parser):
        # The constant is absorbed, so each factor needs its reference level.
        regressors = replace(parsed.covariates, intercept=True)
        return ModelTerms(regressors, instruments and replace(instruments, intercept=True))
    exposure = None
    if arguments.exposure is not None:
        exposure = parser.column_or_expression(arguments.exposure)
    return ModelTerms(parsed.covariates, instruments, parsed.offset, exposure)


def _as_levels(name: str) -> Expression:
    return replace(Expression.of_column(name), categorical=True, typed=True)


def _named(given: Any, option: str, parser: Parser) -> tuple[str, ...]:
    """Read an option that names one column or several."""
    if given is None:
        return ()
    names = given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(name, str) for name in names):
        raise DataError(
            f"{option} must name a column, or list several. Put the values in the table."
        )
    require_columns(names, parser.columns, parser.table)
    return tuple(dict.fromkeys(names))


def _require_sound_proxies(
    proxies: dict[str, str],
    outcome: Sequence[str],
    regressors: Sequence[str],
    adjusting: Sequence[str],
    options: Options,
) -> None:
    if options.series is not None and not adjusting:
        raise DataError("series= builds on the terms of auxiliary=, and there are none.")
    if options.penalty is not None and not adjusting:
        raise DataError(
            "penalty= shrinks the terms of auxiliary=, and there are none. The model's own "
            "coefficients are never penalised."
        )
    for name, proxy in proxies.items():
        if name in options.columns:
            raise DataError(
                f"Column {name!r} is in predicted=, so only labeled rows have it, and it cannot "
                "serve an option too. To compare its groups, interact it with the regressors."
            )
        if name not in (*outcome, *regressors):
            message = f"predicted= names {name!r}, which the formula does not use."
            if proxy in (*outcome, *regressors):
                message += (
                    f" If {name!r} is the true column, write it in the formula in place of "
                    f"{proxy!r}. If it is the machine's prediction, write {{{proxy!r}: "
                    f"{name!r}}}, as the true column comes first."
                )
            raise DataError(message)
        if name in adjusting:
            raise DataError(
                f"Column {name!r} is in auxiliary=, but unlabeled rows do not have it. Use its "
                f"prediction {proxy!r} there."
            )
        if proxy in outcome:
            raise DataError(f"The prediction {proxy!r} is the response. Name the machine's column.")


def _require_sound_absorption(regression: Regression, outcome: Sequence[str]) -> None:
    if not regression.absorb:
        return
    gold = [name for name in regression.absorb if name in regression.proxies]
    if gold:
        raise DataError(
            f"Column {listing(gold)} is in predicted=, so only labeled rows have it, and it "
            f"cannot be in absorb= too. Put it in the formula, as in C({gold[0]})."
        )
    if regression.terms.instruments is not None and (gold := regression.gold_regressors):
        raise DataError(
            "With instruments, absorb= cannot be used with the gold-standard regressor "
            f"{listing(gold)}: its mean in each group is not known. If every group has labels, "
            f"put them in the formula, as in C({regression.absorb[0]})."
        )
    if set(regression.absorb) & set(outcome):
        raise DataError("The response is in absorb=, which would leave nothing to estimate.")
    if not regression.terms.regressors.terms:
        raise DataError("absorb= takes the intercept's place, so the formula needs a regressor.")


def _require_sound_units(regression: Regression, parsed: Specification) -> None:
    """Refuse a collapsed formula in which a gold-standard column's mean is not what enters."""
    if not regression.collapse:
        return
    response = parsed.responses[0]
    gold = set(regression.proxies)
    if regression.adjusted and regression.predicted is None:
        gold.update(response.columns)
    named = [name for name in regression.collapse if name in gold]
    if named:
        raise DataError(f"collapse= cannot name {listing(named)}, which only labeled rows have.")
    for term in [(response,), *regression.terms.regressors.terms]:
        factors = [factor for factor in term if gold.intersection(factor.columns)]
        if len(factors) > 1 or any(factor.column is None for factor in factors):
            raise DataError(
                f"With collapse=, {term_name(term)!r} has no valid method: a gold-standard column "
                "may enter alone, or as in x:z times a column that is constant within units. For "
                "the mean of a function of the rows, put that function in a column of its own."
            )
