"""The terms of an estimate whose labels were drawn in fixed numbers within strata.

A row's chance of a label is p = n_h / N_h, its stratum's labeled share. Let m be the stratum's mean
of the terms a r, which vary with the labeling. As n_h was fixed, only their spread about m is
error. What m stands for belongs to all the stratum's rows, whose number N_h is random:

    labeled row:   a r becomes (a r - m) sqrt(n_h / (n_h - 1))
    every row:     p m is added

A stratum with one label has no spread, and its term is left as it is.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ssinference.core import Array
from ssinference.core.matrices import dense, group_sums
from ssinference.core.sampling_design import InfluenceTerms, SamplingDesign


def centred_labeling(labeling: InfluenceTerms, design: SamplingDesign) -> InfluenceTerms:
    """Return the terms a r, centred within the strata of labeling if there are any."""
    if design.cells is None or design.cells.label_strata is None:
        return labeling
    strata = design.cells.label_strata[design.cell_codes]
    sizes, means = _sizes_and_means(labeling, design.cells.label_strata, strata)
    factors = np.sqrt(sizes / np.maximum(sizes - 1, 1))
    centred = (dense(labeling.labeled) - means[strata]) * factors[strata, None]
    return replace(labeling, labeled=centred, cell_sums=dense(labeling.cell_sums))


def centred_total(
    total: InfluenceTerms, labeling: InfluenceTerms, design: SamplingDesign
) -> InfluenceTerms:
    """Return the terms u, given the part a r of them, both as in this module's formula."""
    cells = design.cells
    if cells is None or cells.label_strata is None:
        return total
    labeled = dense(total.labeled - labeling.labeled) + centred_labeling(labeling, design).labeled
    total = replace(total, labeled=labeled, cell_sums=dense(total.cell_sums))
    if (cells.rows == cells.labels).all():  # a known population gave the N_h
        return total
    strata = cells.label_strata[design.cell_codes]
    sizes, means = _sizes_and_means(labeling, cells.label_strata, strata)
    chances = sizes / np.bincount(cells.label_strata, cells.rows)
    return _with_constants(total, (chances[:, None] * means)[cells.label_strata], design)


def _sizes_and_means(
    labeling: InfluenceTerms, cell_strata: Array, strata: Array
) -> tuple[Array, Array]:
    """Return each stratum's n_h (L,) and its m (L, K)."""
    sizes = np.bincount(strata, minlength=cell_strata.max() + 1)
    sums = dense(group_sums(strata, labeling.labeled, len(sizes)))
    return sizes, sums / np.where(sizes > 1, sizes, np.inf)[:, None]


def _with_constants(
    terms: InfluenceTerms, constants: Array, design: SamplingDesign
) -> InfluenceTerms:
    """Add to every row's term the constant of its cell, given in an array of shape (C, K)."""
    cells = design.cells
    assert cells is not None and design.cell_codes is not None
    count = len(cells.rows)
    others = cells.rows - np.bincount(design.cell_codes, minlength=count)
    sums = dense(group_sums(terms.cells, terms.cell_sums, count))
    added = others[:, None] * constants
    products = terms.products
    if not design.ways:  # each row is a unit, and (u + c)(u + c)' = u u' + u c' + c u' + c c'
        factors = np.full(count, 1 - design.draw_chances.mean())
        if design.stratified:
            factors = design.stratum_factors()[cells.cell_strata]
        half = (constants.T * factors) @ (sums + added / 2)
        products = dense(products) + half + half.T
    labeled = terms.labeled + constants[design.cell_codes]
    by_cell = {"cells": np.arange(count), "cell_sums": sums + added}
    return replace(terms, labeled=labeled, products=products, **by_cell)
