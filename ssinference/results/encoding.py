"""Estimates and their guards as JSON's values, and back. docs/publishing.md lists the keys."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ssinference.arrays import Array
from ssinference.arrays.matrices import Matrix, PlusLowRank
from ssinference.inference.bounds import (
    SAVED_TAILS,
    Bounds,
    FiellerBounds,
    SavedBounds,
    UnsavedLevel,
)
from ssinference.inference.estimates import Cells, Estimates
from ssinference.inference.guarded import Guard, MissingGuard
from ssinference.inference.infer import Inference
from ssinference.inference.pointwise import LOWER, UPPER, reaching_tail
from ssinference.inference.skewness import MomentTable, ThirdMoments
from ssinference.variance.satterthwaite import SavedDf

Entry = dict[str, Any]
_RATIO_FIELDS = (  # in the order in which a file has them
    *("numerator", "denominator", "numerator_variance", "covariance", "denominator_variance"),
    *("least", "greatest"),
)


def plain(values: Any) -> Any:
    """Turn numbers into JSON's, which lack infinity and NaN: those become strings."""
    if isinstance(values, np.ndarray) and np.isfinite(values).all():
        return values.astype(float).tolist()
    if np.ndim(values):
        return [plain(value) for value in values]
    return float(values) if math.isfinite(values) else str(float(values))


def encode(inference: Inference, guarded: bool) -> Entry:
    """Return the object that a file has for one estimator, whose p-values may be `guarded`."""
    estimates = inference.estimates
    return {
        "names": estimates.names,
        "params": plain(estimates.params),
        "cov": encode_matrix(estimates.cov),
        "label_cov": encode_matrix(estimates.label_cov),
        "use_t": estimates.use_t,
        "cells": _encode_cells(estimates.cells),
        "trials": None if estimates.effective_sizes is None else plain(estimates.effective_sizes),
        "span": [plain(end) for end in estimates.span],
        "bounds": _encode_limits(estimates),
        "shrunken": estimates.shrunken,
        "df": estimates.satterthwaite and plain(estimates.df),
        "one_way": list(map(encode_matrix, estimates.one_way)),
        "guard": _encode_guard(inference.guard, guarded),
    }


def decode(entry: Entry) -> Inference:
    """Invert `encode`. An array of the wrong shape raises ValueError."""
    names = [str(name) for name in entry["names"]]
    count = len(names)
    zero, one = (_array(end, count) if np.ndim(end) else _array(end) for end in entry["span"])
    estimates = Estimates(
        names,
        params=_array(entry["params"], count),
        cov=decode_matrix(entry["cov"], count, count),
        label_cov=decode_matrix(entry["label_cov"], count, count),
        cells=_decode_cells(entry["cells"], count),
        use_t=bool(entry["use_t"]),
        effective_sizes=None if entry["trials"] is None else _array(entry["trials"], count),
        span=(zero, one),
        bounds=_decode_limits(entry["bounds"], count),
        shrunken=bool(entry["shrunken"]),
        one_way=_decode_one_way(entry, count),
        satterthwaite=entry["df"] and SavedDf(_array(entry["df"], count)),
    )
    return Inference(estimates, _decode_guard(entry["guard"], estimates))


def _encode_guard(guard: Guard | MissingGuard, with_pvalues: bool) -> Entry:
    if isinstance(guard, MissingGuard):
        return {"missing": guard.reason}
    robust = guard.robust
    moments = guard.moments.tabulate(robust.bse)
    return {
        "cov": encode_matrix(robust.cov),
        "label_cov": encode_matrix(robust.label_cov),
        "one_way": list(map(encode_matrix, robust.one_way)),
        "cells": _encode_cells(robust.cells),
        "bounds": _encode_limits(robust),
        "zero_tails": _encode_zero_tails(robust) if with_pvalues else None,
        "ratios": _encode_ratios(robust.bounds),
        "errors": encode_matrix(guard.errors),
        "error_count": guard.errors.shape[1],
        "unbiased": guard.unbiased,
        "support": plain(np.array(guard.support)),
        "third_moments": {
            "scale": plain(moments.scale),
            "indices": moments.indices.ravel().tolist(),
            "values": plain(moments.values),
            "most_mixed": plain(moments.most_mixed),
        },
    }


def _decode_guard(entry: Entry, estimates: Estimates) -> Guard | MissingGuard:
    if "missing" in entry:
        return MissingGuard(str(entry["missing"]))
    count = len(estimates.names)
    robust = replace(
        estimates,
        cov=decode_matrix(entry["cov"], count, count),
        label_cov=decode_matrix(entry["label_cov"], count, count),
        cells=_decode_cells(entry["cells"], count),
        use_t=True,
        effective_sizes=None,
        bounds=_decode_guarded_bounds(entry, count),
        one_way=_decode_one_way(entry, count),
        satterthwaite=None,
    )
    moments = ThirdMoments.from_table(_decode_moments(entry["third_moments"], count))
    least, greatest = _array(entry["support"], 2, count)
    errors = decode_matrix(entry["errors"], count, int(entry["error_count"]))
    return Guard(robust, moments, errors, (least, greatest), bool(entry["unbiased"]))


def _decode_one_way(entry: Entry, count: int) -> tuple[Matrix, ...]:
    return tuple(decode_matrix(each, count, count) for each in entry["one_way"])


def _decode_moments(entry: Entry, count: int) -> MomentTable:
    indices = _indices(entry["indices"]).reshape(-1, 3)
    values = _array(entry["values"], len(indices))
    return MomentTable(_array(entry["scale"], count), indices, values, float(entry["most_mixed"]))


def _encode_cells(cells: Cells) -> Entry:
    return {
        "member": encode_matrix(cells.member),
        "nobs": plain(cells.nobs),
        "size": plain(cells.size),
        "df": plain(cells.df),
    }


def _decode_cells(entry: Entry, count: int) -> Cells:
    width = len(entry["nobs"])
    return Cells(
        decode_matrix(entry["member"], count, width),
        _array(entry["nobs"], width),
        _array(entry["size"], width),
        _array(entry["df"], width),
    )


def _encode_limits(estimates: Estimates) -> Entry | None:
    if estimates.bounds is None:
        return None
    limits = {}
    for tail in SAVED_TAILS:
        with contextlib.suppress(UnsavedLevel):  # a file of version 1 had fewer
            limits[str(tail)] = plain(np.transpose(estimates.interval(tail)))
    return limits


def _decode_limits(entry: Entry | None, count: int) -> list[SavedBounds] | None:
    if entry is None:
        return None
    by_tail = {float(tail): _array(limits, count, 2) for tail, limits in entry.items()}
    return [
        SavedBounds({tail: tuple(limits[index]) for tail, limits in by_tail.items()})
        for index in range(count)
    ]


def _encode_zero_tails(robust: Estimates) -> list[Any] | None:
    """Return the one-sided p-values of zero, which the saved limits alone would round."""
    if robust.bounds is None:
        return None
    tails: list[Any] = []
    for bounds, df in zip(robust.bounds, robust.df, strict=True):
        try:
            tails.append([reaching_tail(bounds, df, 0.0, limit, 1) for limit in (LOWER, UPPER)])
        except UnsavedLevel:
            tails.append(None)
    return tails


def _encode_ratios(bounds: Sequence[Bounds] | None) -> list[Any] | None:
    """Return the few numbers that give Fieller's intervals at every level."""
    if bounds is None:
        return None
    return [
        plain([getattr(ratio, name) for name in _RATIO_FIELDS])
        if isinstance(ratio, FiellerBounds)
        else None
        for ratio in bounds
    ]


def _decode_guarded_bounds(entry: Entry, count: int) -> list[Bounds] | None:
    tables = _decode_limits(entry["bounds"], count)
    if tables is None:
        return None
    zero_tails = entry["zero_tails"] or [None] * count
    ratios = entry["ratios"] or [None] * count
    bounds: list[Bounds] = []
    for table, tails, ratio in zip(tables, zero_tails, ratios, strict=True):
        if ratio is not None:
            bounds.append(FiellerBounds(**dict(zip(_RATIO_FIELDS, map(float, ratio), strict=True))))
        elif tails is not None:
            lower, upper = _array(tails, 2)
            bounds.append(replace(table, zero_tails=(lower, upper)))
        else:
            bounds.append(table)
    return bounds


def encode_matrix(matrix: Matrix) -> Any:
    """Return a list of rows, or for a sparse matrix its entries."""
    if isinstance(matrix, np.ndarray):
        return plain(matrix)
    if isinstance(matrix, PlusLowRank):
        return encode_matrix(matrix.sparse) | {"factor": plain(matrix.factor)}
    entries = sparse.csr_array(matrix).sorted_indices().tocoo()
    return {
        "rows": entries.row.tolist(),
        "columns": entries.col.tolist(),
        "values": plain(entries.data),
    }


def decode_matrix(entry: Any, *shape: int) -> Matrix:
    """Invert `encode_matrix`."""
    if not isinstance(entry, dict):
        return _array(entry, *shape)
    values = _array(entry["values"], len(entry["values"]))
    places = _indices(entry["rows"]), _indices(entry["columns"])
    matrix = sparse.csr_array((values, places), shape)
    if "factor" not in entry:
        return matrix
    return PlusLowRank(matrix, _array(entry["factor"], shape[0], len(entry["factor"][0])))


def _array(values: Any, *shape: int) -> Array:
    array = np.array(values, dtype=object).astype(float)
    if array.shape != shape:
        raise ValueError(f"an array has the shape {array.shape}, not {shape}")
    return array


def _indices(values: Any) -> Array:
    return _array(values, len(values)).astype(int)
