"""K-fold cross-fitting of a scikit-learn estimator: no row is predicted from its own label.

A labeled row gets the prediction of the fit that left its fold out. Any other row gets the average
of the K fits, each weighted by its fold's share of the labeled rows.
"""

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
        estimator = self.estimator.value
        has_methods = all(hasattr(estimator, name) for name in ("fit", "predict", "get_params"))
        if isinstance(estimator, type) or not has_methods:
            raise DataError(
                "learner must be a scikit-learn regressor or classifier, such as RidgeCV(), not "
                f"{estimator!r}."
            )


class CrossFit:
    """The fits of every fold. `held_out` has each labeled row's out-of-fold prediction.

    `design` is (n, p), and the other arrays are (n,). A regressor learns the response less the
    offset, and a classifier the response itself.
    """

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
        self._fits: list[tuple[float, Portable]] = []  # each fold's share of the rows, and its fit
        for fold in range(learner.folds):
            in_fold = fold_of == fold
            estimator = base.clone(learner.estimator.value)
            seeds = dict.fromkeys(_unset_seeds(estimator), learner.seed)
            try:
                estimator.set_params(**seeds)
                estimator.fit(design[~in_fold], target[~in_fold])
            except ValueError as error:
                raise DataError(f"The learner {self.name} fails on a fold: {error}") from error
            self.held_out[in_fold] = self._predict(estimator, design[in_fold])
            self._fits.append((in_fold.mean(), Portable(self.name, estimator)))

    def _predict(self, estimator: Any, design: NDArray[Any]) -> NDArray[Any]:
        if self.classifies and hasattr(estimator, "predict_proba"):
            # The expected response: the sum over classes of probability times value.
            probabilities = estimator.predict_proba(design)
            return np.asarray(probabilities @ estimator.classes_.astype(float))
        predictions = np.asarray(estimator.predict(design), dtype=float)
        return predictions.reshape(len(design))

    def predict(self, design: NDArray[Any]) -> NDArray[Any]:
        """Average the folds' fits by their shares of the labeled rows, as `held_out` does."""
        weighted = [share * self._predict(fit.value, design) for share, fit in self._fits]
        return np.sum(weighted, axis=0)


def cross_fit(
    learner: Learner,
    inputs: NDArray[Any],
    responses: NDArray[Any],
    offsets: NDArray[Any],
    clusters: NDArray[Any] | None,
) -> tuple[list[CrossFit], NDArray[Any]]:
    """Return a cross-fit for each of k responses, and their out-of-fold predictions, (n, k).

    `inputs` is (n, p), `responses` (n, k), `offsets` (n, 1) and `clusters` (n,).
    """
    if not inputs.shape[1]:
        raise DataError("learner= needs covariates to learn from, and the formula has none.")
    fits = [CrossFit(learner, inputs, y, offsets[:, 0], clusters) for y in responses.T]
    held_out = np.column_stack([fit.held_out for fit in fits])
    if not np.isfinite(held_out).all():
        raise DataError("The learner's predictions are not all finite.")
    return fits, held_out


def _unset_seeds(estimator: Any) -> list[str]:
    """Name each random_state that the user left open, those of a pipeline's steps included."""
    params = estimator.get_params()
    return [name for name in params if name.endswith("random_state") and params[name] is None]


def _assign_folds(learner: Learner, size: int, clusters: NDArray[Any] | None) -> NDArray[Any]:
    """Return each row's fold, (n,). A cluster's rows stay together."""
    if clusters is None:
        noun = "labeled row"
        unit_of_row = np.arange(size)
    else:
        noun = "labeled cluster"
        _, unit_of_row = np.unique(clusters, return_inverse=True)
    count = int(unit_of_row.max()) + 1
    if count < learner.folds:
        raise DataError(
            f"folds={learner.folds} is more than the {counted(count, noun)}. Use fewer folds."
        )
    shuffled = np.random.default_rng(learner.seed).permutation(count)
    return np.asarray(shuffled[unit_of_row] % learner.folds)
