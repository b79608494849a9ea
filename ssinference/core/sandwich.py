"""Sums of products of influence terms: over rows or clusters, and within strata."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ssinference.core import Array
from ssinference.core.matrices import (
    Matrix,
    block_diagonal,
    compact,
    dense,
    diagonal_matrix,
    group_sums,
    sandwich,
    scaled_columns,
)
from ssinference.core.sample import Sample


@dataclass(frozen=True)
class Terms:
    """One group's terms u, a column for each estimate, whose products sum to a covariance."""

    sample: Sample
    labeled: Array
    loadings: Array | None = None  # u = w z @ loadings on the unlabeled rows
    settled: Array | float = 0.0  # a covariance that needs no summing
    enlargement: Array | None = None  # a factor on each cluster's sum, by its code


def sum_of_products(groups: Sequence[Terms], factors: Array | None = None) -> tuple[Matrix, Matrix]:
    """Return the sum of u u', and the u of each labeled row or cluster.

    Terms are first added up within clusters, which may cut across groups. `factors` multiplies
    each estimate's terms.
    """
    blocks = []
    for terms in groups:
        rest, count = terms.sample.unlabeled, terms.labeled.shape[1]
        block = np.zeros((count, count)) + terms.settled
        if terms.loadings is not None and not terms.sample.ideal:
            block += rest.quadratic(rest.scatter, terms.loadings)
        if terms.sample.clusters is None:
            block += terms.labeled.T @ terms.labeled
        blocks.append(block)
    total = block_diagonal(blocks)
    if groups[0].sample.clusters is None:
        units = block_diagonal([terms.labeled for terms in groups])
    else:
        sums = _cluster_sums(groups)
        total = compact(total + sums.T @ sums)
        units = sums[np.unique(np.concatenate([np.asarray(t.sample.clusters) for t in groups]))]
    if factors is None:
        return total, units
    return sandwich(diagonal_matrix(factors), total), scaled_columns(units, factors)


def _cluster_sums(groups: Sequence[Terms], least: int = 0) -> Matrix:
    """Return the sum of u in each cluster, in the row of its code."""
    parts = []
    for terms in groups:
        codes, values = np.asarray(terms.sample.clusters), terms.labeled
        rest = terms.sample.unlabeled
        if terms.loadings is not None and not terms.sample.ideal and rest.clusters is not None:
            codes = np.concatenate([codes, rest.clusters[0]])
            values = np.vstack([values, rest.clusters[1] @ (rest.basis @ terms.loadings)])
        if terms.enlargement is not None:
            values = values * terms.enlargement[codes, None]
        parts.append((codes, values))
    codes = np.concatenate([codes for codes, _ in parts])
    count = max(codes.max() + 1, least)
    sums = group_sums(codes, block_diagonal([values for _, values in parts]), count)
    return sums if isinstance(sums, np.ndarray) else sparse.csr_array(sums)


def stratified_products(
    groups: Sequence[Terms], factors: Array | None = None
) -> tuple[Matrix, Matrix]:
    """Return the same with u centred in each stratum, as R's survey package computes it.

    A stratum of n units adds n / (n - 1) times the sum of (u - mean u)(u - mean u)'. Its units are
    all its rows or clusters, labeled or not and of every group. A lone unit is not centred.
    """
    strata = [terms.sample.strata for terms in groups if terms.sample.strata is not None]
    size = 1 + max(codes.max(initial=0) for each in strata for codes in each)
    units, stratum, labeled = _units(groups)
    counts, totals = np.bincount(stratum, minlength=size) * 1.0, group_sums(stratum, units, size)
    blocks, others = [], []
    for terms, codes in zip(groups, strata, strict=True):
        if terms.sample.unlabeled.strata is not None:
            counts += np.bincount(codes.unlabeled, terms.sample.unlabeled.strata.counts, size)
    centring = np.where(counts > 1, 1 / np.maximum(counts - 1, 1), 0)
    for terms, codes in zip(groups, strata, strict=True):
        rest, count = terms.sample.unlabeled, terms.labeled.shape[1]
        blocks.append(np.zeros((count, count)) + terms.settled)
        others.append(np.zeros((size, count)))
        if rest.strata is not None and terms.loadings is not None:
            scatter = np.tensordot(1 + centring[codes.unlabeled], rest.strata.scatters, 1)
            blocks[-1] += rest.quadratic(scatter, terms.loadings)
            others[-1][codes.unlabeled] = rest.strata.grams[:, 0] @ rest.basis @ terms.loadings
    sums = dense(totals) + np.hstack(others)
    total = dense(block_diagonal(blocks)) - (sums.T * centring) @ sums
    total += dense(scaled_columns(units.T, 1 + centring[stratum]) @ units)
    centred = _less_means(
        units[labeled], stratum[labeled], sums * (centring / (1 + centring))[:, None]
    )
    if factors is None:
        return total, centred
    return total * np.outer(factors, factors), scaled_columns(centred, factors)


def _units(groups: Sequence[Terms]) -> tuple[Matrix, Array, Array]:
    """Return the u of each labeled row, or of every cluster, its stratum, and the labeled ones."""
    own = np.concatenate([t.sample.strata.labeled for t in groups if t.sample.strata])
    if groups[0].sample.clusters is None:
        return block_diagonal([terms.labeled for terms in groups]), own, np.arange(len(own))
    labeled = np.concatenate([np.asarray(terms.sample.clusters) for terms in groups])
    codes, strata = [labeled], [own]
    for sample in (terms.sample for terms in groups):
        if sample.unlabeled.clusters is not None and sample.strata is not None:
            codes.append(sample.unlabeled.clusters[0])
            strata.append(sample.strata.unlabeled)
    present, first = np.unique(np.concatenate(codes), return_index=True)
    sums = _cluster_sums(groups, present[-1] + 1)[present]
    return sums, np.concatenate(strata)[first], np.flatnonzero(np.isin(present, labeled))


def _less_means(units: Matrix, stratum: Array, means: Array) -> Matrix:
    """Centre the terms for their third moments; a sparse matrix keeps its zeros."""
    if isinstance(units, np.ndarray):
        return units - means[stratum]
    entries = sparse.coo_array(units)
    values = entries.data - means[stratum[entries.row], entries.col]
    return sparse.csr_array((values, (entries.row, entries.col)), units.shape)
