"""Saved results: a versioned JSON file that holds no row of the data and runs no code."""

from __future__ import annotations

import contextlib
import hashlib
import json
import math
import os
import uuid
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

import ssinference
from ssinference.core import Array
from ssinference.core.balance import Balance
from ssinference.core.estimates import Cells, Estimates
from ssinference.core.guarded import Guard
from ssinference.core.inference import Inference
from ssinference.core.matrices import Matrix, PlusLowRank
from ssinference.core.skewness import MomentTable, ThirdMoments
from ssinference.errors import DataError
from ssinference.results.estimators import Estimators, StoredEstimators, StoredFindings
from ssinference.results.report import Report

FORMAT, VERSION = "ssinference-results", 2
_USUAL_TAILS = (0.1, 0.05, 0.025, 0.01, 0.005)
# Simultaneous and sequential intervals use the next smaller of these.
SAVED_TAILS = (*_USUAL_TAILS, 0.0125, 0.0075, 0.0025, 0.001, 5e-4, 1e-4, 1e-5, 1e-6, 1e-9)
LACKS_GUARD = (
    "These results were saved in format version 1, which lacks the guarded interval. Fit the "
    "model again to get it."
)


class UnsavedLevel(DataError):
    """A quantile's interval is wanted at a level that its file does not have."""


@dataclass(frozen=True)
class StoredBounds:
    """A quantile's limits at the usual levels. Others would need every labeled response."""

    limits: dict[float, tuple[float, float]]

    def __call__(self, critical: float, tail: float) -> tuple[float, float]:
        """Look up the limits."""
        for saved, limits in self.limits.items():
            if math.isclose(saved, tail):
                return limits
        raise UnsavedLevel(
            "A quantile's interval at this level needs the data: a saved file has it for "
            f"alpha = {', '.join(f'{2 * saved:g}' for saved in _USUAL_TAILS)} only. Fit again."
        )


def plain(values: Any) -> Any:
    """Turn numbers into JSON's, which lack infinity and NaN: those become strings."""
    if isinstance(values, np.ndarray) and np.isfinite(values).all():
        return values.astype(float).tolist()
    if np.ndim(values):
        return [plain(value) for value in values]
    return float(values) if math.isfinite(values) else str(float(values))


def _dump_matrix(matrix: Matrix) -> Any:
    if isinstance(matrix, np.ndarray):
        return plain(matrix)
    if isinstance(matrix, PlusLowRank):
        return _dump_matrix(matrix.sparse) | {"factor": plain(matrix.factor)}
    entries = sparse.csr_array(matrix).sorted_indices().tocoo()
    rows, columns = entries.row.tolist(), entries.col.tolist()
    return {"rows": rows, "columns": columns, "values": plain(entries.data)}


def _dump_bounds(estimates: Estimates) -> dict[str, Any] | None:
    if estimates.bounds is None:
        return None
    limits = {}
    for tail in SAVED_TAILS:
        with contextlib.suppress(UnsavedLevel):  # a file of version 1 had fewer
            limits[str(tail)] = plain(np.transpose(estimates.interval(tail)))
    return limits


def _dump_guard(guard: Guard | str) -> dict[str, Any] | str:
    if isinstance(guard, str):
        return guard
    moments = guard.moments.tabulate(guard.robust.bse)
    return {
        "cov": _dump_matrix(guard.robust.cov),
        "bounds": _dump_bounds(guard.robust),
        "floor": _dump_matrix(guard.floor),
        "support": plain(np.array(guard.support)),
        "third_moments": {
            "scale": plain(moments.scale),
            "indices": moments.indices.ravel().tolist(),
            "values": plain(moments.values),
            "complete": moments.complete,
        },
    }


def _dump(inference: Inference | None) -> dict[str, Any] | None:
    if inference is None:
        return None
    estimates, cells = inference.estimates, inference.estimates.cells
    return {
        "names": estimates.names,
        "params": plain(estimates.params),
        "cov": _dump_matrix(estimates.cov),
        "label_cov": _dump_matrix(estimates.label_cov),
        "use_t": estimates.use_t,
        "cells": {
            "member": _dump_matrix(cells.member),
            "nobs": plain(cells.nobs),
            "size": plain(cells.size),
            "df": plain(cells.df),
        },
        "trials": None if estimates.trials is None else plain(estimates.trials),
        "span": [plain(end) for end in estimates.span],
        "bounds": _dump_bounds(estimates),
        "shrunken": estimates.shrunken,
        "guard": _dump_guard(inference.guard),
    }


def _checksum(body: Any) -> str:
    # Other JSON tools rewrite 1.0 as 1, which is no damage.
    floats = json.loads(json.dumps(body), parse_int=float)
    canonical = json.dumps(floats, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(canonical.encode()).hexdigest()


def write(
    path: str | os.PathLike[str],
    estimators: Estimators,
    report: Report,
    findings: StoredFindings,
    arms: Estimators | None,
) -> None:
    """Write the file whole or not at all."""
    body = {
        "report": asdict(report)
        | {"statistics": {k: plain(v) for k, v in report.statistics.items()}},
        "estimates": _dump(estimators.inference),
        "supervised": _dump(estimators.supervised),
        "naive": _dump(estimators.naive),
        "arms": arms and {"estimates": _dump(arms.inference), "supervised": _dump(arms.supervised)},
        "notes": findings.notes,
        "balance": findings.balance and asdict(findings.balance),
    }
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": ssinference.__version__,
        "sha256": _checksum(body),
        "results": body,
    }
    target = Path(os.path.realpath(os.path.expanduser(path)))
    if target.exists() and not target.is_file():
        raise DataError(f"Cannot save to {os.fspath(path)}: it is not a regular file.")
    draft = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "x", encoding="utf-8") as file:
            file.write(json.dumps(document, indent=1, allow_nan=False) + "\n")
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def _array(values: Any, *shape: int) -> Array:
    array = np.array(values, dtype=object).astype(float)
    if array.shape != shape:
        raise ValueError(f"an array has the shape {array.shape}, not {shape}")
    return array


def _matrix(entry: Any, *shape: int) -> Matrix:
    if not isinstance(entry, dict):
        return _array(entry, *shape)
    values = _array(entry["values"], len(entry["values"]))
    found = sparse.csr_array((values, (_indices(entry["rows"]), _indices(entry["columns"]))), shape)
    if "factor" not in entry:
        return found
    return PlusLowRank(found, _array(entry["factor"], shape[0], len(entry["factor"][0])))


def _indices(values: Any) -> Array:
    return _array(values, len(values)).astype(int)


def _restore_bounds(entry: dict[str, Any] | None, count: int) -> list[StoredBounds] | None:
    if entry is None:
        return None
    limits = {float(tail): _array(pairs, count, 2) for tail, pairs in entry.items()}
    return [
        StoredBounds({tail: tuple(pairs[index]) for tail, pairs in limits.items()})
        for index in range(count)
    ]


def _restore_guard(entry: dict[str, Any] | str, estimates: Estimates) -> Guard | str:
    if isinstance(entry, str):
        return entry
    count, saved = len(estimates.names), entry["third_moments"]
    indices = _indices(saved["indices"]).reshape(-1, 3)
    values = _array(saved["values"], len(indices))
    table = MomentTable(_array(saved["scale"], count), indices, values, bool(saved["complete"]))
    cov, bounds = _matrix(entry["cov"], count, count), _restore_bounds(entry["bounds"], count)
    low, high = _array(entry["support"], 2, count)
    return Guard(
        replace(estimates, cov=cov, use_t=True, trials=None, bounds=bounds),
        ThirdMoments.from_table(table),
        _matrix(entry["floor"], count, count),
        (low, high),
    )


def _restore(entry: dict[str, Any], version: int) -> Inference:
    names, cells = [str(name) for name in entry["names"]], entry["cells"]
    count, width = len(names), len(cells["nobs"])
    zero, one = (_array(end, *[count] * np.ndim(end)) for end in entry["span"])
    estimates = Estimates(
        names,
        _array(entry["params"], count),
        _matrix(entry["cov"], count, count),
        _matrix(entry["label_cov"], count, count),
        Cells(
            _matrix(cells["member"], count, width),
            *(_array(cells[key], width) for key in ("nobs", "size", "df")),
        ),
        bool(entry["use_t"]),
        None if entry["trials"] is None else _array(entry["trials"], count),
        (zero, one),
        _restore_bounds(entry["bounds"], count),
        bool(entry.get("shrunken")),
    )
    guard = LACKS_GUARD if version == 1 else _restore_guard(entry["guard"], estimates)
    return Inference(estimates, guard)


def _restore_estimators(entry: dict[str, Any], version: int) -> StoredEstimators:
    others = (entry["supervised"], entry.get("naive"))
    supervised, naive = (other and _restore(other, version) for other in others)
    return StoredEstimators(_restore(entry["estimates"], version), supervised, naive)


def read(
    path: str | os.PathLike[str],
) -> tuple[StoredEstimators, Report, StoredFindings, StoredEstimators | None]:
    """Read a file, or say why it cannot be trusted."""
    name = os.fspath(path)
    try:
        document = json.loads(Path(path).expanduser().read_bytes())
    except (ValueError, RecursionError) as error:
        raise DataError(
            f"{name} is damaged, or is not saved results: it is not JSON ({error})."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError(f"{name} is not a file of results saved by ssinference, or is damaged.")
    version = document.get("version")
    if type(version) is int and version > VERSION:
        raise DataError(
            f"{name} has format version {version}, newer than this ssinference reads ({VERSION}). "
            "Upgrade ssinference."
        )
    try:
        if type(version) is not int or version < 1:
            raise ValueError(f"its version is {version!r}")
        body = document["results"]
        if _checksum(body) != document["sha256"]:
            raise ValueError("its contents do not match their checksum")
        arms, balance = body["arms"], body["balance"]
        report = Report(**body["report"])
        return (
            _restore_estimators(body, version),
            replace(report, statistics={k: float(v) for k, v in report.statistics.items()}),
            StoredFindings([str(note) for note in body["notes"]], balance and Balance(**balance)),
            arms and _restore_estimators(arms, version),
        )
    except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise DataError(f"{name} is damaged: {cause}. Save the results again.") from None
