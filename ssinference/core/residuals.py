"""Corrections of residuals for their leverage, with one function for each covariance type."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ssinference.core import Array
from ssinference.core.least_squares import Hat

FULL_LEVERAGE = 1 - 1e-9


@dataclass(frozen=True)
class Corrected:
    """Corrected residuals, and the directions that the fit reproduces exactly.

    Along such a direction the residual is zero and tells nothing, so the mean squared error
    stands in for its square. Each is a set of rows with a unit vector over them.
    """

    values: Array
    blind: list[tuple[Array, Array]]


def _power_of_leverage(residuals: Array, hat: Hat, power: float, factor: float = 1) -> Corrected:
    alone = hat.leverage > FULL_LEVERAGE
    room = np.where(alone, 1, 1 - hat.leverage)
    blind = [(np.array([row]), np.ones(1)) for row in np.flatnonzero(alone)]
    return Corrected(residuals * (factor / room**power)[:, None], blind)


def _hc0(residuals: Array, hat: Hat, clusters: Array | None) -> Corrected:
    return _power_of_leverage(residuals, hat, 0)


def _hc1(residuals: Array, hat: Hat, clusters: Array | None) -> Corrected:
    size = hat.size
    return _power_of_leverage(residuals, hat, 0, np.sqrt(size / (size - hat.rank)))


def _hc2(residuals: Array, hat: Hat, clusters: Array | None) -> Corrected:
    return _power_of_leverage(residuals, hat, 0.5)


def _hc3(residuals: Array, hat: Hat, clusters: Array | None) -> Corrected:
    return _power_of_leverage(residuals, hat, 1)


def _cluster(residuals: Array, hat: Hat, clusters: Array | None) -> Corrected:
    size = hat.size
    return Corrected(residuals * np.sqrt((size - 1) / (size - hat.rank)), [])


def _cr3(residuals: Array, hat: Hat, clusters: Array | None) -> Corrected:
    """Apply (I - H_gg)^-1 through each cluster's thin SVD, so that no H_gg is ever formed."""
    assert clusters is not None
    scaled, blind = residuals * hat.root[:, None], []
    order = np.argsort(clusters, kind="stable")
    _, starts, sizes = np.unique(clusters[order], return_index=True, return_counts=True)
    for size in np.unique(sizes):
        rows = order[starts[sizes == size, None] + np.arange(size)]
        axes, singular, _ = np.linalg.svd(hat.basis[rows], full_matrices=False)
        leverage = singular**2
        alone = leverage > FULL_LEVERAGE
        gain = np.where(alone, 0, leverage / (1 - leverage + alone))
        scaled[rows] += axes @ (gain[:, :, None] * (axes.transpose(0, 2, 1) @ scaled[rows]))
        blind += [(rows[g], axes[g, :, j]) for g, j in np.argwhere(alone)]
    return Corrected(scaled / hat.root[:, None], blind)


CORRECTIONS: dict[str, Callable[[Array, Hat, Array | None], Corrected]] = {
    "HC0": _hc0,
    "HC1": _hc1,
    "HC2": _hc2,
    "HC3": _hc3,
    "cluster": _cluster,
    "CR3": _cr3,
}
