"""The form of a model, and the reasons why its fit can fail.

Each reason is the end of a sentence, whose beginning says which rows were fitted.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ssinference.core import Array
from ssinference.errors import DataError, counted, listing
from ssinference.regression.fitting.basis import Basis
from ssinference.regression.fitting.equations import Observations
from ssinference.regression.fitting.families import Family
from ssinference.regression.fitting.newton import NoSolution


class FitFailure(DataError):
    """A model has no fit on some rows."""


@dataclass(frozen=True)
class Form:
    """Which of a design's columns a model uses, and how."""

    names: Sequence[str]  # of the design's columns
    regressors: Array
    intercept: bool
    family: Family | None = None
    instruments: Array | None = None  # the exogenous regressors are among them
    references: Sequence[int] = ()  # the columns that are the first to go, if some are aliased

    def labels(self, basis: Basis) -> list[str]:
        """Name the coefficients."""
        names = [self.names[index] for index in basis.kept]
        return ["Intercept", *names] if basis.intercept else names


def require_residuals(form: Form, basis: Basis, size: int) -> None:
    """Refuse a model with no columns, or with as many as it has rows."""
    if not 0 < len(basis) < size:
        raise FitFailure(
            f"there are no residual degrees of freedom, or no columns: {size:,} labeled "
            f"rows for {len(form.regressors) + form.intercept:,} design columns"
        )


def require_order(form: Form, basis: Basis, instruments: Basis, size: int) -> None:
    """Refuse too many instruments for the rows, or too few for the endogenous columns."""
    assert form.instruments is not None
    if len(instruments) >= size:
        raise FitFailure(
            f"the first stage has no residual degrees of freedom: {size:,} labeled rows for "
            f"{len(form.instruments) + form.intercept:,} design columns"
        )
    if len(instruments) >= len(basis):
        return
    endogenous = [form.names[index] for index in basis.kept if index not in form.instruments]
    used = {*instruments.kept, *basis.kept}
    idle = [form.names[index] for index in form.instruments if index not in used]
    count = len(endogenous) + len(instruments) - len(basis)
    reason = f", as {listing(idle)} is constant or repeats other columns" if idle else ""
    raise FitFailure(
        f"the model is not identified: it has {counted(count, 'instrument')} for "
        f"{listing(endogenous)}{reason}. Give at least one for each endogenous column"
    )


def cause(form: Form, failure: NoSolution) -> str:
    """Say why a search failed on rows that are not known to be separated."""
    family = form.family
    if form.instruments is not None:
        return (
            "the model is not identified, as the instruments do not move each endogenous "
            "regressor in a way of its own. Use other instruments"
        )
    if family is None or family.linear:
        return "the regressors are collinear, or a few rows dwarf the rest. Check for outliers"
    if not failure.boundary or all(family.asymptotes) or family.canonical:
        return "the fit does not converge. Check for outliers, or try another link or fewer terms"
    advice = "Use the log link"
    if family.name == "Binomial":
        advice = (
            'Use the logit link; or family="poisson" for risk ratios, and SSOLS for risk '
            "differences"
        )
    return (
        f"the fit does not converge: with the {family.link_name} link it runs into a boundary, "
        f"beyond which some rows' means are outside the {family.name} family's range. {advice}"
    )


def separation(form: Form, basis: Basis, data: Observations) -> str | None:
    """Name the columns that separate the responses, if any do."""
    if form.family is None:
        return None
    direction = _separating_direction(form.family, basis(data.design).T, data.response)
    if direction is None:
        return None
    slopes = np.abs((basis.to_design @ direction)[basis.slopes] * basis.scale)
    large = slopes > max(slopes.max(initial=0) / 4, 1e-9)
    separating = [form.names[index] for index in basis.kept[large]]
    if np.ptp(data.response) == 0 or not separating:
        return (
            f"the fit does not converge, through separation: the response is always "
            f"{data.response[0]:g}, so the intercept is infinite. Label more rows"
        )
    return (
        f"the fit does not converge, through separation: {listing(separating)} predicts some "
        "responses perfectly, so its coefficient is infinite. Merge rare levels, drop the term, "
        "or label more rows"
    )


def _separating_direction(family: Family, columns: Array, response: Array) -> Array | None:
    """Look for a direction (k,) that raises the likelihood for ever (Konis, 2007).

    It moves each row of `columns` (n, k) whose response is at an asymptote towards that, or not at
    all, and it moves no other row.
    """
    from scipy.optimize import linprog

    sides = np.zeros(len(response))
    for side, limit, asymptote in zip((-1, 1), family.limits, family.asymptotes, strict=True):
        if asymptote:
            sides[response == limit] = side
    if not sides.any():
        return None
    outward = (columns * sides[:, None])[sides != 0]
    fixed = columns[sides == 0]
    program = linprog(
        -outward.sum(axis=0),
        A_ub=-outward,
        b_ub=np.zeros(len(outward)),
        A_eq=fixed,
        b_eq=np.zeros(len(fixed)),
        bounds=(-1, 1),
    )
    if not program.success or (outward @ program.x).max() < 1e-5:
        return None
    return np.asarray(program.x)
