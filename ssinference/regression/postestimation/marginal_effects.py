"""Marginal effects, averaged over the labeled rows or, in a pass, over all rows."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ssinference.core import Array
from ssinference.core.cov_types import HC0
from ssinference.core.guarded import Guard
from ssinference.core.inference import Inference
from ssinference.core.matrices import block_diagonal, dense
from ssinference.core.sums import Coordinates, Sums
from ssinference.core.terms import InfluenceTerms
from ssinference.engine.fit import Fit
from ssinference.engine.options import Key, suffix
from ssinference.engine.passes import BlockSummer
from ssinference.engine.reading import Reading
from ssinference.engine.tables import Tables
from ssinference.errors import DataError, listing
from ssinference.formula.features import Derived, FeatureMap
from ssinference.formula.parser import columns_of
from ssinference.regression.estimator.coefficients import Coefficients, by_group, estimands
from ssinference.regression.postestimation.margins import METHODS, Linearized, Margins


@dataclass(frozen=True)
class _Features:
    """From a model's columns: those with coefficients, the offset, and the margins' terms."""

    kept: Array
    intercept: bool
    margins: Margins
    has_offset: bool

    @property
    def width(self) -> int:
        return len(self.margins.coefficients) + 1 + 3 * len(self.margins.columns)

    def __call__(self, earlier: Array, out: Array) -> None:
        count = len(self.margins.coefficients)
        out[: int(self.intercept)] = 1
        out[int(self.intercept) : count] = earlier[self.kept]
        out[count] = earlier[-1] if self.has_offset else 0
        out[count + 1 :] = self.margins.terms(out[:count], out[count]).reshape(-1, out.shape[1])


@dataclass(frozen=True)
class MarginalEffects:
    """The arguments of `get_margeff`, for one fit."""

    fit: Fit
    at: str
    method: str
    dummy: bool

    def __post_init__(self) -> None:
        if self.at not in ("overall", "mean"):
            raise DataError(f'at must be "overall" or "mean", not {self.at!r}.')
        if self.method not in METHODS:
            raise DataError(f"method must be one of {listing(METHODS)}, not {self.method!r}.")
        if self.dummy and self.method.endswith("ex"):
            raise DataError(f'dummy=True cannot be used with method="{self.method}". Use "dydx".')

    def details(self, every_row: bool) -> list[str]:
        """Say for the summary what the effects are."""
        rows = "all rows" if every_row else "the labeled rows"
        where = f"averaged over {rows}" if self.at == "overall" else f"at the means of {rows}"
        terms = estimands(self.fit)[0].regression.terms.regressors.terms
        uses = Counter(name for term in terms for name in columns_of(term))
        shared = [name for name, count in uses.items() if count > 1]
        return [f"Marginal effects: {self.method}, {where}."] + [
            f"{listing(shared)} is in several terms. As in statsmodels, each column's effect holds "
            "the other columns fixed, so none is the whole effect of that variable."
        ] * bool(shared)

    def of(self, inference: Inference, tables: Tables | None, noisy: bool = False) -> Inference:
        """Return the effects, over all rows if `tables` are given.

        If `noisy`, the labeled rows stand for all rows, and the error of that is allowed for.
        """
        params = inference.estimates.params
        groups = [(each, self._features(each, own)) for each, own in by_group(self.fit, params)]
        others = {} if tables is None else self._read(tables, groups)
        names, functions, noise = [], [], []
        for estimand, features in groups:
            group, margins, count = estimand.group, features.margins, len(estimand.names)
            values = np.empty((features.width, group.rows.size))
            features(estimand.true_values, values)
            weights = self.fit.labeled.weights[group.members] if others else group.weights
            gram = Sums.of(values, weights).gram
            if group.key in others:
                gram = others[group.key].gram + gram * (not self.fit.options.ideal)
            means, products = gram[0, 1:] / gram[0, 0], gram[1:, 1:] / gram[0, 0]
            terms = means[count + 1 :].reshape(3, -1)
            slopes = products[count + 1 :, :count].reshape(3, -1, count)[1]
            moves = values[count + 1 :][: terms.shape[1]] - terms[0][:, None]
            if self.at == "mean":
                terms = margins.terms(means[:count, None], means[count])[..., 0]
                slopes = np.outer(terms[1], means[:count])
                near = means[: count + 1, None] + 1e-6 * (values - means[:, None])[: count + 1]
                moves = (margins.terms(near[:count], near[count])[0] - terms[0][:, None]) / 1e-6
            functions.append(margins.linearization(terms, slopes))
            noise.append((moves * weights / weights.sum()).T)
            names += [estimand.names[column] + suffix(group.key) for column in margins.columns]
        effects = np.concatenate([function.values for function in functions])
        jacobian = block_diagonal([function.jacobian for function in functions])
        if not np.isfinite(effects).all():
            raise DataError(f'The effects are not finite with method="{self.method}".')
        found = inference.transformed(Linearized(names, params, effects, jacobian))
        return _with_noise(found, self._variance(noise)) if noisy else found

    def _features(self, estimand: Coefficients, coefficients: Array) -> _Features:
        basis, family = estimand.theta.equation.basis, estimand.regression.family
        assert family is not None
        design, first = estimand.true_values[basis.kept], int(basis.intercept)
        columns, dummies = np.flatnonzero(np.ptp(design, axis=1) > 0), {}
        if not len(columns):
            raise DataError("The model has no regressor, so it has no marginal effects.")
        terms = np.array(estimand.columns.terms)[basis.kept]
        for column in columns.tolist() if self.dummy else ():
            factor = np.flatnonzero(terms == terms[column])
            if np.isin([*design[factor], design[factor].sum(axis=0)], (0, 1)).all():
                dummies[column + first] = factor + first
        margins = Margins(family, coefficients, columns + first, self.method, dummies)
        has_offset = len(estimand.columns.names) > estimand.columns.width
        return _Features(basis.kept, basis.intercept, margins, has_offset)

    def _read(
        self, tables: Tables, groups: list[tuple[Coefficients, _Features]]
    ) -> Mapping[Key, Sums]:
        maps = {}
        for estimand, features in groups:
            parts: list[Any] = [estimand.columns, Derived(["effect"] * features.width, features)]
            as_they_are = Coordinates(None, None, np.eye(features.width + 1))
            maps[estimand.group.key] = FeatureMap(parts, len(estimand.columns.names)), as_they_are
        return Reading(tables, self.fit.labeled).read(partial(BlockSummer, groups=maps)).sums

    def _variance(self, noise: list[Array]) -> Array:
        terms = InfluenceTerms.joined([InfluenceTerms.of_labels(part) for part in noise])
        design = self.fit.design.unstratified().one_way_designs()[0]
        return dense(design.covariance(terms, HC0).matrix)


def _with_noise(inference: Inference, variance: Array) -> Inference:
    def widened(estimates: Any) -> Any:
        cov, label_cov = (dense(each) + variance for each in (estimates.cov, estimates.label_cov))
        return replace(estimates, cov=cov, label_cov=label_cov)

    guard = inference.guard
    if isinstance(guard, Guard):
        guard = replace(guard, robust=widened(guard.robust))
    return replace(inference, estimates=widened(inference.estimates), guard=guard)
