"""Comparisons among the estimates of one result."""

from __future__ import annotations

from ssinference.estimation.inference import Inference


class Comparisons:
    """Differences between estimates, and their ranks."""

    _inference: Inference
