"""The averaged ridge fit, slowly: every inverse is formed, and every unit really is left out."""

import itertools

import numpy as np

PENALTIES = [0, 0.3, 1, 3, 10, 30, 100, 300, 1000, np.inf]


def prepared(plain, curved, free, weights):
    """Return the three kinds of column on all rows, standardised over those."""
    shares = weights / weights.sum()
    plain = plain - shares @ plain
    plain = plain / np.sqrt(shares @ plain**2)
    free = np.column_stack([np.ones(len(plain)), free])
    root = np.sqrt(shares)[:, None]
    others = np.hstack([free, plain])
    curved = curved - others @ np.linalg.lstsq(others * root, curved * root, rcond=None)[0]
    left, lengths, _ = np.linalg.svd(curved * root, full_matrices=False)
    return free, plain, left[:, lengths > 1e-7] / root


def inverse(design, weights, penalties):
    """Return (X'WX + diag(penalties))^-1, or None if it has none."""
    used = np.isfinite(penalties)
    matrix = (design[:, used].T * weights) @ design[:, used] + np.diag(penalties[used])
    if np.linalg.matrix_rank(matrix) < used.sum():
        return None
    whole = np.zeros((len(used), len(used)))
    whole[np.ix_(used, used)] = np.linalg.inv(matrix)
    return whole


def press(design, y, weights, penalties, units):
    total = 0
    for unit in np.unique(units):
        out = units == unit
        g = inverse(design[~out], weights[~out], penalties)
        if g is None:
            return np.inf
        errors = y[out] - design[out] @ g @ (design[~out].T * weights[~out]) @ y[~out]
        total += np.sum(weights[out] @ errors**2)
    return total


class Reference:
    """The fit of y, which is NaN where there is no label, on columns that have every row."""

    def __init__(self, y, plain, curved=None, free=None, weights=None, chances=1, clusters=None):
        size = len(y)
        nothing = np.empty((size, 0))
        y = np.asarray(y, dtype=float)
        weights = np.ones(size) if weights is None else np.asarray(weights)
        given = [
            nothing if kind is None else np.array(kind, float) for kind in (plain, curved, free)
        ]
        kinds = prepared(*given, weights)
        self.labeled = ~np.isnan(y.reshape(size, -1)[:, 0])
        self.y = y[self.labeled]
        self.shares = weights / weights.sum()
        self.everywhere = np.hstack(kinds)
        design = self.everywhere[self.labeled]
        two_phase_weights = np.asarray(weights / chances)[self.labeled]
        two_phase_weights = two_phase_weights / two_phase_weights.mean()
        units = np.arange(size) if clusters is None else np.asarray(clusters)

        pairs = list(itertools.combinations_with_replacement(PENALTIES, 2))
        if not kinds[2].shape[1]:
            pairs = [(penalty, penalty) for penalty in PENALTIES]
        inverses = []
        errors = []
        for pair in pairs:
            penalties = np.repeat([0, *pair], [kind.shape[1] for kind in kinds])
            error = press(design, self.y, two_phase_weights, penalties, units[self.labeled])
            if np.isfinite(error):
                inverses.append(inverse(design, two_phase_weights, penalties))
                errors.append(error)
        chosen = (np.array(errors) / min(errors)) ** (-len(design) / 4)
        self.design = design
        self.two_phase_weights = two_phase_weights
        self.g = np.average(inverses, axis=0, weights=chosen)
        solver = self.g @ design.T * two_phase_weights
        self.predictions = self.everywhere @ solver @ self.y
        self.estimate = self.shares @ self.predictions
        self.label_weights = self.shares @ self.everywhere @ solver
        self.leverage = np.diagonal(design @ solver)

    @property
    def hc3(self):
        """The standard error, from the influence values u of docs/method.md."""
        labeled = self.labeled
        residuals = (self.y - self.predictions[labeled]) / (1 - self.leverage)
        terms = self.shares * (np.where(labeled, 0, self.predictions) - self.estimate)
        own = self.shares[labeled]
        terms[labeled] += own * self.y + (self.label_weights - own) * residuals
        return np.sqrt(terms @ terms)
