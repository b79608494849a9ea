"""A scikit-learn estimator, cross-fitted so that no labeled row is predicted by its own label."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssinference.errors import DataError, counted, import_extra
from ssinference.formula.portable import Portable


@dataclass(frozen=True)
class Learner:
    """An unfitted estimator and how to cross-fit it."""

    estimator: Portable
    folds: int
    seed: int

    def __post_init__(self) -> None:
        import_extra("sklearn.base", "learn", "learner=")
        estimator, methods = self.estimator.value, ("fit", "predict", "get_params")
        if isinstance(estimator, type) or not all(hasattr(estimator, m) for m in methods):
            raise DataError(
                "learner must be a scikit-learn regressor or classifier, such as RidgeCV(), not "
                f"{estimator!r}."
            )


class CrossFit:
    """The fits of every fold. `held_out` has each labeled row's out-of-fold prediction."""

    def __init__(
        self,
        learner: Learner,
        design: NDArray[Any],
        response: NDArray[Any],
        offset: NDArray[Any] | float,
        clusters: NDArray[Any] | None,
    ) -> None:
        base = import_extra("sklearn.base", "learn", "learner=")
        self.name = type(learner.estimator.value).__name__
        self.classifies = base.is_classifier(learner.estimator.value)
        target = response if self.classifies else response - offset
        fold_of = _assign_folds(learner, len(design), clusters)
        self.held_out = np.empty(len(design))
        self._fits: list[tuple[float, Portable]] = []
        for fold in range(learner.folds):
            out = fold_of == fold
            estimator = base.clone(learner.estimator.value)
            unseeded = [
                key
                for key, value in estimator.get_params().items()
                if key.endswith("random_state") and value is None
            ]
            try:
                estimator.set_params(**dict.fromkeys(unseeded, learner.seed))
                estimator.fit(design[~out], target[~out])
            except ValueError as error:
                raise DataError(f"The learner {self.name} fails on a fold: {error}") from error
            self.held_out[out] = self._predict(estimator, design[out])
            self._fits.append((out.mean(), Portable(self.name, estimator)))

    def _predict(self, estimator: Any, design: NDArray[Any]) -> NDArray[Any]:
        if self.classifies and hasattr(estimator, "predict_proba"):
            return np.asarray(estimator.predict_proba(design) @ estimator.classes_.astype(float))
        return np.asarray(estimator.predict(design), dtype=float).reshape(len(design))

    def predict(self, design: NDArray[Any]) -> NDArray[Any]:
        """Average the folds' fits by their shares of the labeled rows, as `held_out` does."""
        return np.sum([share * self._predict(fit.value, design) for share, fit in self._fits], 0)


def _assign_folds(learner: Learner, size: int, clusters: NDArray[Any] | None) -> NDArray[Any]:
    units = np.arange(size) if clusters is None else np.unique(clusters, return_inverse=True)[1]
    count = int(units.max()) + 1
    if count < learner.folds:
        have = counted(count, "labeled row" if clusters is None else "labeled cluster")
        raise DataError(f"folds={learner.folds} is more than the {have}. Use fewer folds.")
    return np.asarray(np.random.default_rng(learner.seed).permutation(count)[units] % learner.folds)
