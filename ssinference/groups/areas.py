"""Many groups, or small areas, held in arrays with a row for each group and no object for each."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ssinference.core import Array
from ssinference.core.effective_units import FEW_VALUES
from ssinference.core.estimates import Cells
from ssinference.core.matrices import Matrix, compact
from ssinference.core.sums import CellMoments


@dataclass(frozen=True)
class Grouping:
    """The group of each labeled row, and the rows' weights. A group may have no such row."""

    codes: Array
    count: int
    weights: Array  # sampling weights divided by the chance of a label

    @cached_property
    def sizes(self) -> Array:
        """The labeled rows in each group."""
        return np.bincount(self.codes, minlength=self.count)

    @cached_property
    def shares(self) -> Array:
        """Each row's weight in its group's labeled mean."""
        return np.asarray(self.weights / self.sum(self.weights)[self.codes])

    def sum(self, values: Array) -> Array:
        """Add up, within groups, an array with a row for each labeled row."""
        if values.ndim == 1:
            return np.bincount(self.codes, values, self.count)
        return np.reshape([self.sum(column) for column in values.T], (-1, self.count)).T

    def demean(self, values: Array) -> tuple[Array, Array]:
        """Return the groups' means and the deviations, which are exact for a constant column."""
        origin = np.zeros((self.count, values.shape[1]))
        origin[self.codes] = values
        moved = values - origin[self.codes]
        means = self.sum(moved * self.shares[:, None])
        return origin + means, moved - means[self.codes]

    def least_steps(self, response: Array) -> Array:
        """Return each group's least step of a discrete response, as `least_steps` does."""
        order = np.lexsort((response, self.codes))
        codes, gaps = self.codes[order], np.diff(response[order])
        rises = (gaps > 0) & (codes[1:] == codes[:-1])
        codes, gaps = codes[1:][rises], gaps[rises]
        distinct, steps = 1 + np.bincount(codes, minlength=self.count), np.zeros(self.count)
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        steps[codes[starts]] = np.minimum.reduceat(gaps, starts) if len(starts) else 0
        few = distinct <= np.minimum(FEW_VALUES, np.maximum(self.sizes // 2, 2))
        return np.where(distinct == 1, self.binary(response), steps * few)

    def binary(self, response: Array) -> Array:
        """Mark the groups whose responses are all 0 or 1."""
        return np.asarray(self.sum(1.0 * ((response != 0) & (response != 1))) == 0)


class AreaClusters(NamedTuple):
    """Each labeled row's cluster, and the other rows' sums of w z by group and cluster."""

    labeled: Array
    groups: Array
    clusters: Array
    totals: Array


@dataclass(frozen=True)
class Areas:
    """The labeled rows of many groups, and the moments of each group's other rows.

    In group g, z = (1, features - shifts[g]), and the shift is the group's labeled mean.
    """

    grouping: Grouping
    features: Array  # the labeled ones, less their group's shift
    shifts: Array
    weights: Array  # sampling weights
    others: CellMoments
    ideal: bool
    clusters: AreaClusters | None = None

    @cached_property
    def size(self) -> Array:
        """N, each group's number of rows; infinite in the ideal setting."""
        return np.asarray(self.grouping.sizes + self.others.counts + (np.inf if self.ideal else 0))

    @cached_property
    def total_weight(self) -> Array:
        own = np.inf if self.ideal else self.grouping.sum(self.weights)
        return np.asarray(own + self.others.grams[:, 0, 0])

    @cached_property
    def shares(self) -> Array:
        """Each labeled row's share of all its group's rows."""
        return np.asarray(self.weights / self.total_weight[self.grouping.codes])

    @cached_property
    def gaps(self) -> Array:
        """The features' means over all rows, less the shifts."""
        totals = self.others.grams[:, 0]
        if self.ideal:
            return np.asarray(totals[:, 1:] / totals[:, :1])
        own = self.grouping.sum(self.features * self.weights[:, None])
        return np.asarray((own + totals[:, 1:]) / self.total_weight[:, None])

    @cached_property
    def deviations(self) -> Array:
        """The labeled features, less their group's means over all rows."""
        return np.asarray(self.features - self.gaps[self.grouping.codes])

    def centred(self, slopes: Array) -> Array:
        """Return each group's loadings of (features - mean) @ slopes, for slopes of any shape."""
        slopes = np.broadcast_to(slopes, (self.grouping.count, *slopes.shape[-2:]))
        return np.concatenate([-self.gaps[:, None] @ slopes, slopes], axis=1)

    def unlabeled_variance(self, slopes: Array) -> Array:
        """Return the other rows' part in the variance of each group's mean of x @ slopes."""
        loadings = self.centred(slopes) / self.total_weight[:, None, None]
        return np.asarray(loadings.transpose(0, 2, 1) @ self.others.scatters @ loadings)

    def spreads(self) -> Array:
        """Return the covariance of the features over all the rows of each group."""
        loadings = self.centred(np.eye(self.features.shape[1]))
        others = loadings.transpose(0, 2, 1) @ self.others.grams @ loadings
        if self.ideal:
            return np.asarray(others / self.others.grams[:, :1, :1])
        own = self.outer_sums(self.deviations * np.sqrt(self.weights)[:, None])
        return np.asarray((own + others) / self.total_weight[:, None, None])

    def outer_sums(self, terms: Array) -> Array:
        """Return each group's sum of u u' over its labeled rows."""
        sums = np.empty((self.grouping.count, terms.shape[1], terms.shape[1]))
        for row, column in enumerate(terms.T):
            sums[:, row] = self.grouping.sum(terms * column[:, None])
        return sums

    def labels_only(self) -> Areas:
        """Return the labeled rows with no features, on which the estimators are plain means."""
        ones = np.ones((self.grouping.count, 1, 1))
        others = CellMoments(0 * self.others.counts, ones, ones)
        features, shifts = self.features[:, :0], self.shifts[:, :0]
        return replace(self, features=features, shifts=shifts, others=others, ideal=True)

    def cells(self, df: Array, responses: int = 1) -> Cells:
        """Return the groups as the cells of `responses` estimates each."""
        count = self.grouping.count
        member = by_unit(np.arange(count), np.arange(count), np.ones((count, responses)), count)
        return Cells(compact(sparse.csr_array(member.T)), 1.0 * self.grouping.sizes, self.size, df)


def by_unit(units: Array, groups: Array, terms: Array, count: int) -> Matrix:
    """Add up terms in a sparse matrix, of units by the groups' responses."""
    width = terms.shape[1]
    places = np.repeat(units, width), (groups[:, None] * width + np.arange(width)).ravel()
    return sparse.csr_array((terms.ravel(), places), (units.max() + 1, count * width))


def blocks_matrix(blocks: Array) -> Matrix:
    """Return the sparse matrix with a stack of square blocks along its diagonal."""
    count, width = blocks.shape[:2]
    stored = blocks, np.arange(count), np.arange(count + 1)
    return sparse.csr_array(sparse.bsr_array(stored, shape=(count * width,) * 2))
