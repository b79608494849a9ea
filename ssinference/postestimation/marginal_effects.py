"""Marginal effects, averaged over the labeled rows or, in a pass, over all rows."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Protocol, cast

import numpy as np
from statsmodels.genmod.families import Gaussian

from ssinference.arrays import Array
from ssinference.arrays.matrices import block_diagonal, dense, group_sums
from ssinference.arrays.moments import Moments
from ssinference.data.options import Key
from ssinference.data.passes import FeatureSummand
from ssinference.data.reading import Passes
from ssinference.data.sample import TwoPhaseSample
from ssinference.design.sampling_design import SamplingDesign, SamplingFractions
from ssinference.diagnostics import regression
from ssinference.errors import DataError, listing
from ssinference.estimators.fit import Fit
from ssinference.estimators.regression.coefficients import estimators
from ssinference.estimators.regression.columns import ProxyColumns
from ssinference.fitting.equations import Family
from ssinference.formula.covariates import FeatureMap
from ssinference.inference.estimate import Estimate, ModelVariance
from ssinference.inference.infer import Inference
from ssinference.inference.transforms import Linear, Linearization
from ssinference.io.rows import Rows, Tally
from ssinference.postestimation.margins import (
    METHODS,
    Change,
    ColumnMoves,
    Link,
    Moves,
    Slope,
    VariableMoves,
    weighted_sum,
    with_column,
)
from ssinference.variance.cov_types import HC0, CovType, jackknife_type
from ssinference.variance.influence import Influence, InfluenceFunction
from ssinference.variance.sandwich import sandwich_covariance

_NUDGE = 1e-3  # of the way from the means to a row
_CHUNK_ROWS = 8_192
_LARGE_CLUSTER = 0.1  # of the labeled rows


class CoefficientFit(NamedTuple):
    """Some coefficients, with their influence, and the rows over which to average their effects.

    Attributes
    ----------
    passes
        That of all rows, or None for the labeled ones.
    predicted
        Whether the proxies are taken for the true regressors.
    stands_for_all
        Whether the labeled rows stand for others, so that every covariance counts that error.
    """

    inference: Inference
    groups: Sequence[Estimate]
    fractions: list[SamplingFractions] | None
    passes: Passes | None = None
    predicted: bool = False
    stands_for_all: bool = False


@dataclass(frozen=True)
class MarginalEffects:
    """The arguments of `get_margeff`, for one fit."""

    fit: Fit
    at: str
    method: str
    dummy: bool
    by_variable: bool

    def __post_init__(self) -> None:
        if self.at not in ("overall", "mean"):
            raise DataError(f'at must be "overall" or "mean", not {self.at!r}.')
        if self.method not in METHODS:
            raise DataError(f"method must be one of {listing(METHODS)}, not {self.method!r}.")
        if self.dummy and self.method.endswith("ex"):
            raise DataError(f'dummy=True cannot be used with method="{self.method}". Use "dydx".')
        model = estimators(self.fit)[0].regression
        if model.family is None and not self.by_variable:
            raise DataError(
                "A linear model's marginal effects by column are its coefficients. For each "
                "variable's effect through all its terms, use get_margeff(by_variable=True)."
            )
        if model.absorb and self.method.startswith("ey"):
            raise DataError(
                f'method="{self.method}" cannot be used with absorb=, as it needs the means, '
                'of which the fixed effects are a part. Use "dydx" or "dyex".'
            )
        if not all(moves.names for moves in self._moves):
            raise DataError("The model has no regressor whose marginal effect it can tell.")

    @cached_property
    def _moves(self) -> list[VariableMoves | ColumnMoves]:
        kind = VariableMoves if self.by_variable else ColumnMoves
        elastic = self.method.endswith("ex")
        return [kind(estimator, elastic, self.dummy) for estimator in estimators(self.fit)]

    def details(self, every_row: bool) -> list[str]:
        """Say for the summary what the effects are."""
        rows = "all rows" if every_row else "the labeled rows"
        where = f"averaged over {rows}" if self.at == "overall" else f"at the means of {rows}"
        lines = [f"Marginal effects: {self.method}, {where}."]
        if self.by_variable:
            lines.append("Each is the effect of a variable through all its terms.")
        if any(isinstance(moves, VariableMoves) and moves.has_levels for moves in self._moves):
            lines.append("A level's effect is the change to it from the reference level.")
        return lines

    def warnings(self) -> list[str]:
        """Report effects that are not the whole effect of a variable."""
        if not self.by_variable:
            return list(regression.variables_in_several_columns(self.fit))
        by_variable = [moves for moves in self._moves if isinstance(moves, VariableMoves)]
        stepped = [name for moves in by_variable for name in moves.stepped]
        return list(regression.steps(stepped))

    @property
    def gold(self) -> bool:
        """Whether only the labeled rows have some regressor, so that they must stand for all."""
        return bool(estimators(self.fit)[0].regression.gold_regressors)

    def of_labels(self, stands_for_all: bool = False) -> Inference:
        """Return the effects at the labels-only coefficients, over the labeled rows."""
        fit = self.fit
        assert fit.supervised is not None
        labels_only = CoefficientFit(fit.supervised, fit.baseline, fit.supervised_fractions)
        return self._of(labels_only._replace(stands_for_all=stands_for_all))

    def of_each(
        self, passes: Passes | None
    ) -> tuple[Inference, Inference | None, Inference | None]:
        """Return our effects, the labels-only ones and any naive ones. A pickle has no reading."""
        fit = self.fit
        gold = self.gold
        if passes is None and not gold:
            raise DataError("get_margeff() needs the tables, which a pickle lacks. Fit again.")
        naive = None
        if fit.naive is not None and passes is not None:
            groups = [group.estimates.naive for group in fit.batches if group.estimates.naive]
            naive = self._of(
                CoefficientFit(fit.naive, groups, fit.fractions, passes, predicted=gold)
            )
        ours = CoefficientFit(fit.inference, fit.estimates, fit.fractions, None if gold else passes)
        labels_only = fit.supervised and self.of_labels(gold)
        return self._of(ours._replace(stands_for_all=gold)), labels_only, naive

    def _of(self, fitted: CoefficientFit) -> Inference:
        """Return the effects at an estimator's coefficients."""
        effects = {}
        labeled = {}
        designs = {}
        for estimator, group, moves in zip(
            estimators(self.fit), fitted.groups, self._moves, strict=True
        ):
            key = estimator.group.key
            family = estimator.regression.family or Family(Gaussian())
            link = Link(family, np.append(group.params, 1), in_logs=self.method.startswith("ey"))
            proxies = estimator.proxy_columns if fitted.predicted else None
            effects[key] = Effects(moves, link, proxies)
            labeled[key] = estimator.group.rows
            designs[key] = group.sample.design
        parts = self._taken(effects, Averager(labeled, designs, fitted.passes))

        values = np.concatenate([part.values for part in parts])
        if not np.isfinite(values).all():
            raise DataError(f'The effects are not finite with method="{self.method}".')
        estimates = []
        for key, group, part in zip(effects, fitted.groups, parts, strict=True):
            influence = EffectInfluence.of(group, part, fitted)
            influence = influence.with_remainders(
                partial(self._on_labels, effects[key], labeled[key])
            )
            estimates.append(_with_averages(group, effects[key].moves.names, part, influence))
        # Diagnostics trace the effects to the coefficients alone.
        function = Linearization(values, block_diagonal([part.jacobian for part in parts]))
        inference = self.fit.infer(estimates, fitted.fractions)
        return replace(inference, source=fitted.inference, function=function)

    def _taken(self, effects: Mapping[Key, Effects], average: Averager) -> list[GroupEffects]:
        return at_mean(effects, average) if self.at == "mean" else overall(effects, average)

    def _on_labels(
        self, effects: Effects, rows: Rows, dfbeta: Array, weights: Array
    ) -> tuple[Array, Array]:
        """Return one group's effects on some rows and their Jacobian, at lowered coefficients."""
        link = replace(effects.link, coefficients=effects.link.coefficients - np.append(dfbeta, 0))
        average = Averager({(): rows}, {(): SamplingDesign(weights, weights)}, None)
        (part,) = self._taken({(): replace(effects, link=link)}, average)
        return part.values, part.jacobian


# The two places at which effects are taken: on every row and then averaged, or at the means.


class GroupEffects(NamedTuple):
    """One group's J effects.

    Attributes
    ----------
    values, jacobian : (J,), (J, k)
    sample
        That of J features, whose means over the rows move as the effects do.
    """

    values: Array
    jacobian: Array
    sample: TwoPhaseSample


@dataclass(frozen=True)
class Effects:
    """One group's effects as a function of rows, with any `proxies` taken for the truth."""

    moves: Moves
    link: Link
    proxies: ProxyColumns | None

    def _as_seen(self, rows: Rows) -> Rows:
        return rows if self.proxies is None else self.proxies.substituted(rows)

    def on_each_row(self, rows: Rows, weights: Array) -> tuple[Array, Array]:
        """Return each row's effects (J, n), and the sum of their derivatives (J, k + 1)."""
        return self.link.effects(*self.moves.on(self._as_seen(rows)), weights)

    def variables(self, rows: Rows, weights: Array) -> tuple[Array, Array]:
        """Return no features, and the sums of the variables that are to be held at their means."""
        columns = self._as_seen(rows).columns
        sums = [weights @ np.asarray(columns[name]) for name in self.moves.averaged]
        return np.empty((0, rows.size)), np.array(sums)

    def toward(self, rows: Rows, means: Array, share: float) -> Rows:
        """Put those variables a `share` of the way from their means to the rows' own values."""
        rows = self._as_seen(rows)
        for name, mean in zip(self.moves.averaged, means, strict=True):
            values = mean + share * (np.asarray(rows.columns[name]) - mean)
            rows = with_column(rows, name, values, {})
        return rows


def overall(effects: Mapping[Key, Effects], average: Averager) -> list[GroupEffects]:
    """Average the rows' effects."""
    averages = average({key: group.on_each_row for key, group in effects.items()})
    return [
        GroupEffects(group.sample.mean[0], group.means[:, :-1], group.sample)
        for group in averages.values()
    ]


def at_mean(effects: Mapping[Key, Effects], average: Averager) -> list[GroupEffects]:
    """Take the effects at the means of x and of each move, with whole variables at their own.

    Each of the three takes a pass, the last to find how the effects move with those means.
    """
    points = {key: _AtMean(group, np.empty(0)) for key, group in effects.items()}
    if any(group.moves.averaged for group in effects.values()):
        variables = average({key: group.variables for key, group in effects.items()})
        points = {key: _AtMean(effects[key], variables[key].means) for key in effects}
    parts = average({key: point.parts for key, point in points.items()})
    points = {key: replace(point, means=parts[key].means) for key, point in points.items()}
    moved = average({key: point.sensitivity for key, point in points.items()})
    groups = []
    for key, point in points.items():
        values, jacobian = point.effects_at(average.labeled[key])
        groups.append(GroupEffects(values[:, 0], jacobian[:, :-1], moved[key].sample))
    return groups


@dataclass(frozen=True)
class _AtMean:
    """Effects at the means.

    Attributes
    ----------
    variable_means
        Those of the variables that are held.
    means : (1 + 2 J, k + 1)
        Those of x and of the two parts of each move. A slope's scale fills its whole row.
    """

    effects: Effects
    variable_means: Array
    means: Array | None = None

    def _on(self, rows: Rows, share: float = 0.0) -> tuple[Array, Iterator[Slope | Change]]:
        return self.effects.moves.on(self.effects.toward(rows, self.variable_means, share))

    def parts(self, rows: Rows, weights: Array) -> tuple[Array, Array]:
        """Return no features, and the sums that give `means`."""
        design, moves = self._on(rows)
        sums = [weighted_sum(design, weights)]
        for move in moves:
            sums += [np.broadcast_to(weighted_sum(part, weights), len(design)) for part in move]
        return np.empty((0, rows.size)), np.array(sums)

    def _mean_of(self, index: int, move: Slope | Change) -> Slope | Change:
        assert self.means is not None
        first, second = self.means[1 + 2 * index : 3 + 2 * index, :, None]
        return Slope(first, second[0]) if isinstance(move, Slope) else Change(first, second)

    def effects_at(self, rows: Rows) -> tuple[Array, Array]:
        """Return the effects (J, 1) and their derivatives. The rows only show each move's kind."""
        assert self.means is not None
        _, moves = self._on(rows.take(slice(0, 2)))
        means = (self._mean_of(index, move) for index, move in enumerate(moves))
        return self.effects.link.effects(self.means[0][:, None], means, np.ones(1))

    def sensitivity(self, rows: Rows, weights: Array) -> tuple[Array, Array]:
        """Return the effects (J, n) with the means nudged towards each row, over the nudge."""
        assert self.means is not None
        design, moves = self._on(rows)
        nudged_design, nudged_moves = self._on(rows, _NUDGE)

        def nudged(mean: Array, held: Array, moved: Array) -> Array:
            return np.asarray(mean + _NUDGE * (held - mean) + (moved - held))

        points = (
            type(move)(*map(nudged, self._mean_of(index, move), move, moved))
            for index, (move, moved) in enumerate(zip(moves, nudged_moves, strict=True))
        )
        point = nudged(self.means[0][:, None], design, nudged_design)
        effects, _ = self.effects.link.effects(point, points, weights)
        return (effects - self.effects_at(rows)[0]) / _NUDGE, np.empty(0)


# Averages of the marginal effects over rows, and the error that comes of which rows those are.


class RowFunction(Protocol):
    """What is summed over some rows. It must pickle."""

    def __call__(self, rows: Rows, weights: Array) -> tuple[Array, Array]:
        """Return features (p, n) that are wanted by cell, and any other weighted sums."""


@dataclass(frozen=True)
class _Summand:
    """Sums a function's features as those of any sample are, and its "other" sums beside them."""

    function: RowFunction

    def __call__(self, rows: Rows, tally: Tally) -> Iterator[tuple[Hashable, Moments]]:
        of_features = FeatureSummand(FeatureMap([]))
        for start in range(0, rows.size, _CHUNK_ROWS):
            chunk = rows.take(slice(start, start + _CHUNK_ROWS))
            weights = np.ones(chunk.size) if chunk.weights is None else chunk.weights
            with np.errstate(all="ignore"):
                features, totals = self.function(chunk, weights)
                sums = of_features.sums(chunk, features.T)
            yield from sums.items()
            yield "other", Moments({}, np.ones(1), totals[None])


@dataclass(frozen=True)
class Averages:
    """One group's sample of a function's features, and the means of its other sums."""

    sample: TwoPhaseSample
    means: Array


@dataclass(frozen=True)
class Averager:
    """The rows over which effects are averaged: all, or without `passes` the labeled ones."""

    labeled: Mapping[Key, Rows]
    designs: Mapping[Key, SamplingDesign]
    passes: Passes | None

    def __call__(self, functions: Mapping[Key, RowFunction]) -> dict[Key, Averages]:
        """Average each group's function."""
        others: list[dict[Hashable, Moments]] = [{} for _ in functions]
        if self.passes is not None:
            summands = list(map(_Summand, functions.values()))
            summed = self.passes.aggregate([[key] for key in functions], summands)
            others = summed.by_summand(len(summands))
        pairs = zip(functions.items(), others, strict=True)
        return {key: self._group(key, function, sums) for (key, function), sums in pairs}

    def _group(self, key: Key, function: RowFunction, sums: Mapping[Hashable, Moments]) -> Averages:
        design = self.designs[key]
        if self.passes is None:  # the labeled rows stand for all, by their labeling probabilities
            design = replace(design, weights=design.two_phase_weights)
        with np.errstate(all="ignore"):
            features, totals = function(self.labeled[key], design.weights)
        labeled = features.T, np.zeros((1, len(features))), design
        if self.passes is None or not sums:
            return Averages(TwoPhaseSample.of_sums(*labeled), totals / design.weights.sum())
        sample = self.passes.sample(*labeled, sums)
        of_others = sums["other"].total.sum(axis=0)
        if sample.ideal:
            return Averages(sample, of_others / sample.others.total[0, 0])
        return Averages(sample, (totals + of_others) / sample.total_weight[0])


@dataclass(frozen=True)
class EffectInfluence:
    """The influence on k coefficients, and then on J averages of the effects at fixed ones.

    statsmodels holds the rows fixed, and so do we, unless the covariance is a jackknife or the
    labeled rows stand for others.

    Attributes
    ----------
    coefficients
        The influence on the coefficients.
    averaged, labeled, loadings
        The averages' rows, and their terms in the last J of k + J columns. A term is a row's share
        times its effect less their mean.
    over_labels, stands_for_all
        Whether the average is over the labeled rows, so that it varies with the labeling; and
        whether those stand for others.
    remainders : (G, J), optional
        What the first-order terms miss of the change without each cluster. They go with the
        `clustering` (C,) that gives each cell's cluster.
    """

    coefficients: InfluenceFunction
    count: int  # k
    averaged: TwoPhaseSample
    labeled: Array
    loadings: Array
    over_labels: bool
    stands_for_all: bool
    remainders: Array | None = None
    clustering: Array | None = None

    @classmethod
    def of(cls, group: Estimate, effects: GroupEffects, fitted: CoefficientFit) -> EffectInfluence:
        """Return it for one group's coefficients."""
        sample = effects.sample
        width, count = effects.jacobian.shape
        loadings = sample.centred(np.eye(width, count + width, count)) / sample.total_weight
        return cls(
            cast(InfluenceFunction, group.influence),
            count,
            sample,
            sample.design.weights[:, None] * sample.evaluate(loadings),
            loadings,
            fitted.passes is None,
            fitted.stands_for_all,
        )

    @property
    def sample(self) -> TwoPhaseSample:
        """The rows behind the coefficients."""
        return self.coefficients.sample

    def __call__(self, design: SamplingDesign, cov_type: CovType) -> Influence:
        influence = self.coefficients(design, cov_type).padded(self.labeled.shape[1])
        if not (cov_type.is_jackknife or self.stands_for_all):
            return influence
        total = influence.total
        phase_two = influence.phase_two
        sample = self.averaged.under(replace(design, weights=self.averaged.design.weights))
        average = sample.terms(self.labeled, self.loadings)
        if cov_type.clustered and not sample.ideal:  # a cluster's leverage is its share
            inflation = cov_type.inflation(sample.cluster_shares())[:, None]
            average = replace(
                average,
                labeled=average.labeled * inflation[design.clusters],
                cell_sums=average.cell_sums * inflation[design.cluster_of(average.cells)],
            )
        cells = [total.cells, average.cells]
        cell_sums = [total.cell_sums, average.cell_sums]
        if self.remainders is not None and cov_type.is_jackknife:
            assert design.cells is not None and self.clustering is not None
            if np.array_equal(self.clustering, design.cells.clusterings[0]):
                cells.append(np.unique(self.clustering, return_index=True)[1])
                cell_sums.append(np.pad(self.remainders, [(0, 0), (self.count, 0)]))
        total = replace(
            total,
            labeled=total.labeled + average.labeled,
            products=total.products + average.products,
            cells=np.concatenate(cells),
            cell_sums=np.vstack(cell_sums),
        )
        if self.over_labels:
            phase_two = replace(phase_two, labeled=phase_two.labeled + self.labeled)
        return influence._replace(total=total, phase_two=phase_two)

    def with_remainders(
        self, effects: Callable[[Array, Array], tuple[Array, Array]]
    ) -> EffectInfluence:
        """Allow for the effects' curvature, where a large cluster moves the coefficients far.

        `effects(dfbeta, weights)` gives the effects (J,) and their Jacobian over the labeled rows,
        at coefficients lowered by `dfbeta`. Those rows stand for all in this second-order term.
        """
        design = self.coefficients.sample.design.one_way_designs()[0]
        if not design.cluster_dimensions:
            return self
        assert design.cells is not None and design.clusters is not None
        weights = design.two_phase_weights
        shares = np.bincount(design.clusters, weights) / weights.sum()
        if shares.max() <= _LARGE_CLUSTER:
            return self
        terms = self.coefficients(design, jackknife_type(clustered=True)).total
        clustering = design.cells.clusterings[0]
        count = clustering.max() + 1
        dfbetas = group_sums(design.clusters, terms.labeled, count)
        dfbetas += group_sums(clustering[terms.cells], terms.cell_sums, count)
        no_dfbeta = np.zeros(dfbetas.shape[1])
        _, jacobian = effects(no_dfbeta, weights)
        remainders = np.zeros((count, len(jacobian)))
        for cluster in np.flatnonzero(shares > _LARGE_CLUSTER / 5):
            others = weights * (design.clusters != cluster)
            change = effects(no_dfbeta, others)[0] - effects(dfbetas[cluster], others)[0]
            remainders[cluster] = np.nan_to_num(change - jacobian @ dfbetas[cluster])
        return replace(self, remainders=remainders, clustering=clustering)


def _with_averages(
    coefficients: Estimate, names: list[str], effects: GroupEffects, influence: EffectInfluence
) -> Estimate:
    """Return the coefficients b and the averages m, of which the effects are m + J (b - b_hat)."""
    added = len(names)
    count = len(coefficients.names)

    def padded(values: Array) -> Array:
        return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, added)])

    model = coefficients.model_variance
    # The classical covariance is the coefficients' own, beside the sandwich of the averages.
    plain = sandwich_covariance([influence], [influence.sample.design], HC0)
    total = dense(plain.total).copy()
    phase_two = dense(plain.phase_two).copy()
    total[:count, :count] = model.total
    phase_two[:count, :count] = model.phase_two
    variance = ModelVariance(phase_two, total)
    if model.floor is not None:
        of_draw = padded(np.broadcast_to(model.floor_of_draw, count))
        variance = replace(variance, floor=padded(model.floor), floor_of_draw=of_draw)
    labels = coefficients.labels
    labels = replace(
        labels,
        arms=padded(labels.arms),
        weights=padded(labels.weights),
        error_effects=padded(labels.error_effects),
    )
    matrix = np.hstack([effects.jacobian, np.eye(added)])
    return Estimate(
        [*coefficients.names, *names],
        np.concatenate([coefficients.params, effects.values]),
        influence,
        variance,
        labels,
        Linear(names, matrix, -effects.jacobian @ coefficients.params),
    )
