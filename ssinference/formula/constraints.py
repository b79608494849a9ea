"""Hypotheses about named estimates, in every form that statsmodels accepts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import patsy

from ssinference.core import Array
from ssinference.errors import DataError, listing
from ssinference.formula.patsy_adapter import error_message


def linear_constraint(hypothesis: Any, names: Sequence[str]) -> tuple[Array, Array]:
    """Return R, (m, p), and q, (m,), of the m restrictions R @ params = q on p estimates."""
    try:
        constraint = patsy.DesignInfo(list(names)).linear_constraint(hypothesis)
    except (patsy.PatsyError, ValueError, IndexError, TypeError) as error:
        raise DataError(
            f"Cannot read the hypothesis {hypothesis!r}: {error_message(error)}. The "
            f"estimates are named {listing(names)}."
        ) from None
    return constraint.coefs, constraint.constants.ravel()
