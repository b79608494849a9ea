"""Simulated data in which the truth is known.

`judged_posts` has true labels beside an LLM judge's, and `scanned_forest` has timber beside a laser
scan. The others are the three settings in section 4 of Zhang, Brown and Cai, "Semi-supervised
inference: general theory and estimation of means". That paper's tables do not come out of settings
1 and 3 as it prints them. The defaults here are readings, inferred by simulation, that do give the
tables; ``as_printed=True`` follows the text.
"""

from ssinference.datasets.examples import judged_posts, scanned_forest
from ssinference.datasets.paper_settings import (
    Sample,
    gaussian_quadratic,
    heavy_tailed,
    poisson_counts,
)

__all__ = [
    "Sample",
    "gaussian_quadratic",
    "heavy_tailed",
    "judged_posts",
    "poisson_counts",
    "scanned_forest",
]
