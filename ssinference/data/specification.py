"""What a model is asked to estimate: its parsed formula and its options."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from ssinference.data.options import Options
from ssinference.errors import DataError, listing
from ssinference.formula.parser import Parser
from ssinference.formula.terms import Expression, Terms, columns_of
from ssinference.io.columns import ColumnType, as_term
from ssinference.io.rows import suggestion
from ssinference.support import features_of

Scope = Mapping[str, Any]  # the caller's names, which a formula may use


@dataclass(frozen=True)
class Specification:
    """A model's formula and options. It holds no table, so results can keep it.

    Attributes
    ----------
    formula
        The formula as the user wrote it.
    responses
        Its left-hand side.
    covariates
        The terms of the working regression. They sharpen the estimate and do not define it.
    regressors
        Expressions that do define it, as the right-hand side of a regression does.
    proxies
        Columns that only the labeled rows have, each with the column of a machine's prediction of
        it.
    everywhere
        Further columns that every row must have, such as a response that is not a gold-standard
        variable.
    treatment, control, blocks
        In an experiment, the column of arms, the control if the user named one, and the columns
        within whose levels the arms were assigned.
    takes_classes
        Whether a response may be `C(column)`, which decides the advice on one that is text.
    takes_penalty
        Whether the model has `penalty=`, which decides the advice on too many columns.
    """

    formula: str
    responses: tuple[Expression, ...]
    covariates: Terms
    options: Options
    offset: Expression | None = None
    regressors: tuple[Expression, ...] = ()
    proxies: Mapping[str, str] = field(default_factory=dict)
    everywhere: tuple[str, ...] = ()
    treatment: str | None = None
    control: Any = None
    blocks: tuple[str, ...] = ()
    takes_classes: bool = False
    takes_penalty: bool = True
    label_strata_are_covariates: bool = False
    own_features: tuple[str, ...] = ()  # of one model, as the table of support names them

    @classmethod
    def parse(
        cls,
        formula: str,
        parser: Parser,
        options: Options,
        reserved: Collection[str] = (),
        *,
        takes_classes: bool = False,
    ) -> Specification:
        """Read `responses ~ covariates`. `reserved` names columns that a dot must leave out."""
        offset = None if options.offset is None else parser.column_or_expression(options.offset)
        taken = [*options.columns, *reserved, *(offset.columns if offset else ())]
        parsed = parser.formula(formula, taken)
        if offset is not None and any(response.categorical for response in parsed.responses):
            raise DataError("offset= cannot be used with classes, whose shares must sum to 1.")
        takes_classes = takes_classes and offset is None
        return cls(
            parsed.text, parsed.responses, parsed.rhs, options, offset, takes_classes=takes_classes
        )

    def with_label_strata_as_covariates(self, parser: Parser) -> Specification:
        """Add the dummies of the strata of labeling to the working regression.

        Its residuals then sum to zero in each stratum, so the design need not centre them.
        """
        if not self.options.label_strata:
            return self
        names = [name for name in self.options.label_strata if name not in self.options.by]
        crossing = ":".join(f"C({as_term(name)})" for name in names)
        covariates = self.covariates.joined(parser.terms(crossing or "1").terms)
        return replace(self, covariates=covariates, label_strata_are_covariates=True)

    def require_one_response(self, model: str) -> None:
        """Refuse several responses."""
        if len(self.responses) > 1:
            raise DataError(f"{model} takes one response. Fit a model for each.")
        if self.responses[0].categorical:
            raise DataError(
                f"{model} takes a numeric response, and {self.responses[0].code!r} is a set of "
                "classes. Use SSMean for their shares, or I(column == value) for one class."
            )

    @property
    def features(self) -> list[str]:
        """The options on which the support of `fit` and of the results depends."""
        options = self.options
        shared = features_of(
            {
                "pool": options.pool,
                "weights": options.weights,
                "label_prob": options.label_prob,
                "label_strata": options.label_strata or None,
                "blocks": self.blocks or None,
                "penalty": options.penalty,
                "population": options.ideal and options.population_means is None,
                "predicted": self.proxies or None,
            }
        )
        return [*shared, *self.own_features]

    @property
    def gold(self) -> tuple[str, ...]:
        """The columns that have proxies."""
        return tuple(self.proxies)

    @property
    def keys(self) -> list[str]:
        """The columns that divide the labeled rows into groups and arms."""
        return list(dict.fromkeys([*self.options.by, *filter(None, [self.treatment])]))

    @property
    def identifiers(self) -> list[str]:
        """The columns that only name things: groups, arms, blocks, strata and levels."""
        terms = [*self.regressors, *self.adjusting]
        # Further arguments of C() may name its levels as numbers.
        factors = [e for e in terms if e.categorical and e.column and "," not in e.code]
        computed = columns_of(e for e in [*terms, *self.responses] if e not in factors)
        others = {*computed, *self.proxies, *self.proxies.values(), self.options.weights}
        names = [*self.keys, *self.blocks, *self.options.label_strata, *columns_of(factors)]
        return [name for name in dict.fromkeys(names) if name not in others]

    @property
    def shared_columns(self) -> list[str]:
        """The columns that the terms need on every row, with proxies for the gold-standard ones."""
        used = [*columns_of([*self.regressors, *self.adjusting]), *self.everywhere]
        needed = dict.fromkeys([*used, *self.proxies.values()])
        return [name for name in needed if name not in self.proxies]

    @property
    def response_names(self) -> list[str]:
        """The responses, as the formula spells them."""
        return [response.code for response in self.responses]

    @property
    def adjusting(self) -> list[Expression]:
        """The expressions of the working regression, with its offset."""
        return [*self.covariates.expressions, *filter(None, [self.offset])]

    @property
    def thread_safe(self) -> bool:
        """Whether features may be computed on several threads; the user's own code may not."""
        evaluated = [*self.adjusting, *self.regressors, *(self.responses if self.gold else ())]
        foreign = any(expression.foreign for expression in evaluated)
        return self.options.learner is None and not foreign


# Proxies: a machine's predictions, which `predicted` pairs with the gold-standard columns.


def read_predicted(predicted: Any, parser: Parser) -> dict[str, str]:
    """Check that `predicted` pairs columns of the labeled table."""
    if predicted is None:
        return {}
    named = isinstance(predicted, Mapping) and all(
        isinstance(name, str) for pair in predicted.items() for name in pair
    )
    if not named:
        raise DataError(
            "predicted must map each gold-standard column to the column of its prediction, "
            f'as {{"y": "y_llm"}}, not {str(predicted)[:60]}.'
        )
    for name, proxy in predicted.items():
        for column, role in ((name, "Column"), (proxy, "The prediction")):
            if column not in parser.columns:
                raise DataError(
                    f"{role} {column!r} in predicted= is absent from {parser.table}, whose rows "
                    "need both the true value and the prediction. "
                    f"{suggestion(column, parser.columns)}"
                )
        if proxy in predicted:
            raise DataError(
                f"In predicted=, {proxy!r} is both a gold-standard column and a prediction. A "
                "prediction must be another column, which every row has."
            )
    if len(set(predicted.values())) < len(predicted):
        twice = max(predicted.values(), key=list(predicted.values()).count)
        raise DataError(f"In predicted=, {twice!r} stands in for two columns. Give each its own.")
    return dict(predicted)


def describe_proxies(proxies: Mapping[str, str]) -> str:
    """Say for the summary which column is predicted by which."""
    return ", ".join(f"{name} by {proxy}" for name, proxy in proxies.items())


def proxy_types(
    specification: Specification, types: Mapping[str, ColumnType], frame: Mapping[str, pd.Series]
) -> dict[str, ColumnType]:
    """Give each proxy the type of its true column, so that the same terms serve both."""
    response = specification.responses[0]
    regressors = columns_of(specification.regressors)
    changed = {}
    for name, proxy in specification.proxies.items():
        type_ = types[name]
        only_the_response = response.column == name and name not in regressors
        if type_.kind == "boolean" and only_the_response:
            type_ = changed[name] = ColumnType(name, "number")  # the proxy may be a probability
        changed[proxy] = replace(type_, name=proxy)
        try:
            changed[proxy].convert(frame[proxy], "")
        except DataError:
            raise _coded_otherwise(frame, name, proxy, type_) from None
    return changed


def _coded_otherwise(
    frame: Mapping[str, pd.Series], name: str, proxy: str, type_: ColumnType
) -> DataError:
    true_values = listing(frame[name].dropna().unique(), 4)
    predictions = listing(frame[proxy].dropna().unique(), 4)
    message = (
        f"The prediction {proxy!r} holds {predictions}, but {name!r} holds {true_values}. Code it "
        "as the true column is coded."
    )
    if type_.kind == "boolean":
        message += f" To use a probability, store {name!r} as 0 and 1."
    return DataError(message)
