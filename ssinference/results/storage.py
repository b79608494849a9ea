"""Saved results: a versioned JSON file that holds no row of the data and runs no code."""

from __future__ import annotations

import hashlib
import json
import math
import os
import uuid
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

import ssinference
from ssinference.errors import DataError
from ssinference.estimation import Array
from ssinference.estimation.balance import Balance
from ssinference.results.estimates import Cells, Estimates
from ssinference.results.notes import StoredFindings
from ssinference.results.report import Report

FORMAT, VERSION = "ssinference-results", 1
SAVED_TAILS = (0.1, 0.05, 0.025, 0.01, 0.005)


@dataclass(frozen=True)
class Contents:
    """What a file holds."""

    report: Report
    estimates: Estimates
    supervised: Estimates | None
    arms: tuple[Estimates, Estimates | None] | None
    findings: StoredFindings


@dataclass(frozen=True)
class StoredBounds:
    """A quantile's limits at the usual levels. Others would need every labeled response."""

    limits: dict[float, tuple[float, float]]

    def __call__(self, critical: float, tail: float) -> tuple[float, float]:
        """Look up the limits."""
        for saved, limits in self.limits.items():
            if math.isclose(saved, tail):
                return limits
        raise DataError(
            "A quantile's interval at this level needs the data: a saved file has it for "
            f"alpha = {', '.join(f'{2 * saved:g}' for saved in self.limits)} only. Fit again."
        )


def plain(values: Any) -> Any:
    """Turn numbers into JSON's, which lack infinity and NaN: those become strings."""
    if np.ndim(values):
        return [plain(value) for value in values]
    return float(values) if math.isfinite(values) else str(float(values))


def _dump(estimates: Estimates | None) -> dict[str, Any] | None:
    if estimates is None:
        return None
    cells, bounds = estimates.cells, None
    if estimates.bounds is not None:
        bounds = {str(tail): plain(np.transpose(estimates.interval(tail))) for tail in SAVED_TAILS}
    return {
        "names": estimates.names,
        "params": plain(estimates.params),
        "cov": plain(estimates.cov),
        "label_cov": plain(estimates.label_cov),
        "use_t": estimates.use_t,
        "cells": {
            "member": cells.member.tolist(),
            "nobs": plain(cells.nobs),
            "size": plain(cells.size),
            "df": plain(cells.df),
        },
        "trials": None if estimates.trials is None else plain(estimates.trials),
        "span": [plain(end) for end in estimates.span],
        "bounds": bounds,
    }


def _checksum(body: Any) -> str:
    # Other JSON tools rewrite 1.0 as 1, which is no damage.
    floats = json.loads(json.dumps(body), parse_int=float)
    canonical = json.dumps(floats, sort_keys=True, separators=(",", ":"), allow_nan=False)
    return hashlib.sha256(canonical.encode()).hexdigest()


def write(path: str | os.PathLike[str], contents: Contents) -> None:
    """Write the file whole or not at all."""
    balance, arms = contents.findings.balance, contents.arms
    body = {
        "report": asdict(contents.report),
        "estimates": _dump(contents.estimates),
        "supervised": _dump(contents.supervised),
        "arms": arms and {"estimates": _dump(arms[0]), "supervised": _dump(arms[1])},
        "notes": contents.findings.notes,
        "balance": balance and asdict(balance),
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


def _restore(entry: dict[str, Any]) -> Estimates:
    names, cells = [str(name) for name in entry["names"]], entry["cells"]
    count, width, bounds = len(names), len(cells["nobs"]), None
    if entry["bounds"] is not None:
        limits = {float(tail): _array(pairs, count, 2) for tail, pairs in entry["bounds"].items()}
        bounds = [
            StoredBounds({tail: tuple(pairs[index]) for tail, pairs in limits.items()})
            for index in range(count)
        ]
    zero, one = (_array(end, *[count] * np.ndim(end)) for end in entry["span"])
    return Estimates(
        names,
        _array(entry["params"], count),
        _array(entry["cov"], count, count),
        _array(entry["label_cov"], count, count),
        Cells(
            _array(cells["member"], count, width).astype(bool),
            *(_array(cells[key], width) for key in ("nobs", "size", "df")),
        ),
        bool(entry["use_t"]),
        None if entry["trials"] is None else _array(entry["trials"], count),
        (zero, one),
        bounds,
    )


def read(path: str | os.PathLike[str]) -> Contents:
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
        return Contents(
            Report(**body["report"]),
            _restore(body["estimates"]),
            body["supervised"] and _restore(body["supervised"]),
            arms
            and (_restore(arms["estimates"]), arms["supervised"] and _restore(arms["supervised"])),
            StoredFindings([str(note) for note in body["notes"]], balance and Balance(**balance)),
        )
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise DataError(f"{name} is damaged: {cause}. Save the results again.") from None
