"""The error of slopes that are fitted with an intercept for each group.

The fit's hat matrix is H = P + B B', where P takes each group's mean and B is an orthonormal basis
of the deviations from those means. On the rows of one unit, M = I - P only shrinks the unit's mean
in each group, by 1 - S. So with C = M^(-1/2) B, leaving out the unit changes the slopes by

    B' (I - H)^-1 e = C' (I - C C')^-1 M^(-1/2) e

That is the usual correction for the columns C, and needs no column for an intercept. Types with
a smaller correction for leverage have it on C alone. All have M^(-1/2) e, since taking off the
means would halve the variance with two labels a group.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ssinference.core import Array
from ssinference.core.cov_types import COV_TYPES, CovType
from ssinference.core.hat import PartialHat
from ssinference.core.influence import Influence
from ssinference.core.sampling_design import SamplingDesign
from ssinference.core.working_regression import LinearFit
from ssinference.groups.area_units import LabeledUnits


@dataclass(frozen=True)
class SlopesError:
    """The error of q slopes on whitened columns, for each of r responses.

    Attributes
    ----------
    covariance : (q r, q r)
    terms, unit_terms : (n, q r), (labeled units, q r)
        Each labeled row's term in the sandwich, and the units' as the design adds them up.
    """

    covariance: Array
    terms: Array
    unit_terms: Array

    def factor(self, gaps: Array) -> Array:
        """Return F, with F F' the covariance of `gaps` (K, q r) times the slopes."""
        variances, axes = np.linalg.eigh(self.covariance)
        return np.asarray(gaps @ (axes * np.sqrt(np.maximum(variances, 0))))


def slope_weights(fit: LinearFit) -> Array:
    """Return each label's weight (n, q) in the slopes on whitened columns."""
    return np.asarray(fit.hat.basis[:, 1:] * fit.hat.root[:, None])


def classical_covariance(fit: LinearFit, df_resid: int) -> SlopesError:
    """Return the error if every row has the same variance. It has no terms."""
    weights = slope_weights(fit)
    covariance = np.kron(weights.T @ weights, fit.residuals.T @ fit.residuals / df_resid)
    no_terms = np.empty((0, len(covariance)))
    return SlopesError(covariance, no_terms, no_terms)


def sandwich_covariance(
    fit: LinearFit, units: LabeledUnits, design: SamplingDesign, cov_type: CovType
) -> SlopesError:
    """Return the error by this module's formula."""
    root = fit.hat.root[:, None]
    columns = fit.hat.basis[:, 1:] / root
    if not columns.shape[1]:
        return SlopesError(np.empty((0, 0)), columns, np.empty((design.unit_count, 0)))
    root_inflation = COV_TYPES["HC2"].inflation(units.shares)[:, None]  # (1 - S)^(-1/2)

    def inflated(values: Array, factor: Array) -> Array:
        return np.asarray(values + (factor - 1) * units.means(values))

    basis = inflated(columns, root_inflation) * root
    hat = PartialHat(basis, fit.hat.root, design.nobs, absorbed_rank=1)
    power_left = max(2 * cov_type.leverage_power - 1, 0)
    weights = inflated(columns, root_inflation**power_left) * root**2
    residuals = inflated(fit.residuals, root_inflation)
    influence = Influence.of_fit(
        design,
        np.repeat(weights, residuals.shape[1], axis=1),
        np.tile(residuals, weights.shape[1]),
        hat,
    )
    terms = influence.labeling(influence.corrected_residuals(cov_type))
    covariance, unit_terms = design.covariance(terms, cov_type)
    return SlopesError(covariance, terms.labeled, unit_terms)
