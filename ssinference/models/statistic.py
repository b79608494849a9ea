"""Any statistic that a function computes from a table."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from ssinference.data.label_search import find_labeled
from ssinference.data.labeled import Batch, GroupError
from ssinference.data.options import suffix
from ssinference.data.reading import GO_ON
from ssinference.data.specification import Specification, read_predicted
from ssinference.data.tables import Tables
from ssinference.design.columns import DesignColumns
from ssinference.diagnostics import statistic
from ssinference.errors import DataError, whole_number
from ssinference.estimators.fit import Fit, FitOptions
from ssinference.estimators.means import Means
from ssinference.estimators.statistic.estimator import (
    Bootstrap,
    Resampled,
    Tuned,
    resample_designs,
    resampling_facts,
    tune,
    with_statistics,
)
from ssinference.estimators.statistic.function import UserFunction, holds_numbers
from ssinference.estimators.statistic.replicates import GroupStatistic
from ssinference.estimators.statistic.rows import keep_stream, read_rows
from ssinference.formula.terms import Expression, Terms
from ssinference.io.columns import as_term
from ssinference.io.rows import require_columns
from ssinference.models.base import Model
from ssinference.results.report import Report

_FEWEST_REPS = 50
_LABELS_PER_LEVEL = 5  # of a proxy whose classes are to be compared between the tables


class SSStatistic(Model):
    """Any statistic of a table, sharpened by predictions of its gold-standard variables.

    The method is predict-then-debias with the bootstrap's covariance (Kluger, Lu, Zrnic, Wang and
    Bates, 2025). The function gives theta on the labeled rows. With the predictions in place of the
    gold-standard variables, it gives gamma_labeled on those rows and gamma_all on every row::

        estimate = theta + omega (gamma_all - gamma_labeled)

    For each value, omega = cov(theta, gamma_labeled) / var(gamma_labeled), held in [0, 1].

    Parameters
    ----------
    function : callable
        Takes a DataFrame and returns a number, or a mapping, Series or table of numbers. It must
        estimate the same thing on few rows as on many, as a mean does and a sum does not. With
        unequal weights or labeling probabilities it must also take ``sample_weight=``. It may
        change its frame.
    labeled : table
        Rows with the gold-standard variables and their predictions; those without the former count
        as unlabeled.
    unlabeled : table, optional
        Further rows with the predictions. All rows are held in memory, at most 5,000,000 of them.
    predicted : mapping
        Each gold-standard variable, with the column of the machine's prediction of it.
    columns : list of str, optional
        The other columns that the function needs. By default it gets all that both tables have,
        which takes more time and memory. The function must deal with their missing values.
    reps, seed : int
        The number of resamples, and their seed.
    **options
        `by`, `thin_groups`, `weights`, `label_prob`, `label_strata`, `key`, `population`, `subset`,
        `missing`, `chunk_size` and `progress`, as in `SSMean.from_formula`.

    Notes
    -----
    In `fit`, leave out `cov_type` unless there are clusters. Then "cluster" resamples them, and
    "CR3" also raises each variance to the jackknife's if there are at most 200.

    References
    ----------
    Kluger, Lu, Zrnic, Wang and Bates (2025), "Prediction-powered inference with imputed covariates
    and nonuniform sampling".

    Examples
    --------
    >>> from ssinference import SSStatistic, datasets
    >>> posts = datasets.judged_posts(seed=0)
    >>> def accuracy(rows):
    ...     return (rows.filter_c == rows.spam).mean()
    >>> model = SSStatistic(accuracy, posts[:300], posts[300:], predicted={"spam": "judge"})
    >>> model.fit().params.round(2)
    accuracy    0.86
    dtype: float64
    """

    _title = "Semi-supervised Statistic"
    _checks = statistic.CHECKS

    def __init__(
        self,
        function: Callable[..., Any],
        labeled: Any = None,
        unlabeled: Any = None,
        *,
        predicted: Mapping[str, str] | None = None,
        columns: str | Sequence[str] | None = None,
        reps: int = 999,
        seed: int = 0,
        **options: Any,
    ) -> None:
        self._function = UserFunction.of(function)
        reps = whole_number("reps", reps, _FEWEST_REPS)
        self._bootstrap = Bootstrap(reps, whole_number("seed", seed, 0), options.get("progress"))
        self._require_options(options)
        tables = Tables.open(labeled, unlabeled, options).rereadable()
        self._proxies = read_predicted(predicted, tables.parser({}))
        if not self._proxies:
            raise DataError(
                "SSStatistic needs predicted=, which maps each gold-standard column to the column "
                'of its prediction, as {"y": "y_llm"}.'
            )
        self._columns = _function_columns(tables, columns, self._proxies)
        gold = tuple(map(Expression.of_column, self._proxies))
        shared = tuple(name for name in self._columns if name not in self._proxies)
        every_column = Specification("", gold, Terms(()), tables.options, everywhere=shared)
        tables = tables.joined(every_column)
        self._outcomes: dict[DesignColumns, tuple[Fit, list[Tuned], list[Resampled]]] = {}
        frame = find_labeled(tables.labeled, every_column, self._columns, []).frame
        keep_stream(tables, frame)
        self._read_labeled(self._regression_on_proxies(tables, frame), tables)

    @classmethod
    def from_formula(cls, *arguments: Any, **options: Any) -> NoReturn:
        """Raise a TypeError, as the model has a function in a formula's place.

        Examples
        --------
        >>> from ssinference import SSStatistic
        >>> SSStatistic.from_formula("spam ~ judge")
        Traceback (most recent call last):
        TypeError: Build the model with SSStatistic(function, labeled, unlabeled, ...).
        """
        raise TypeError("Build the model with SSStatistic(function, labeled, unlabeled, ...).")

    def _regression_on_proxies(self, tables: Tables, frame: pd.DataFrame) -> Specification:
        """Return the model by which the engine reads the design, and checks the labeling."""
        compared = [
            name
            for name in self._proxies.values()
            if holds_numbers(frame[name]) or _LABELS_PER_LEVEL * frame[name].nunique() <= len(frame)
        ]
        left = " + ".join(_term(frame[name]) for name in self._proxies)
        right = " + ".join(_term(frame[name]) for name in compared) or "1"
        parser = tables.parser({})
        parsed = Specification.parse(
            f"{left} ~ {right}", parser, tables.options, takes_classes=True
        )
        pairs = ", ".join(f"{prediction} for {name}" for name, prediction in self._proxies.items())
        described = f"{self._function.name}(rows), with {pairs}"
        return replace(parsed, formula=described, everywhere=tuple(self._proxies.values()))

    def _estimator(self, group: Batch) -> Means:
        means = Means(group)
        if means.regressions[0].fit.rank[0] >= group.rows.size:
            raise DataError(f"{group.rows.size} labeled rows are too few to resample. Label more.")
        return means

    @property
    def endog_names(self) -> str:
        """The function's name, as statsmodels' tables expect a response's."""
        return self._function.name

    @property
    def exog_names(self) -> list[str]:
        """The names of the estimates, which are known once the model is fitted."""
        if not self._outcomes:
            return list(self.fit().params.index)
        fit, groups, _ = next(iter(self._outcomes.values()))
        return [
            name + suffix(group.labeled.key)
            for group, tuned in zip(fit.batches, groups, strict=True)
            for name in tuned.statistic.names
        ]

    def _fit(self, tables: Tables, columns: DesignColumns, arguments: FitOptions) -> Fit:
        if columns not in self._outcomes:
            fit, groups = self._tune(super()._fit(tables, columns, arguments), tables, columns)
            cells = fit.design.cells
            sizes = None if cells is None else cells.stratum_sizes
            resampled = resample_designs(groups, sizes, fit.options.ideal, self._bootstrap)
            failures = [reasons for part in resampled for reasons in part.replicates.failures]
            for group, reasons in zip(fit.batches, failures, strict=True):
                place = group.labeled.place
                self._bootstrap.require_enough(reasons, f" on the rows{place}," if place else "")
            self._outcomes[columns] = fit, groups, resampled
        fit, groups, resampled = self._outcomes[columns]
        fit = replace(fit, arguments=arguments)
        return with_statistics(fit, groups, resampled, self._bootstrap.reps)

    def _tune(self, fit: Fit, tables: Tables, columns: DesignColumns) -> tuple[Fit, list[Tuned]]:
        """Evaluate each group, and refuse or set aside those on which the function fails."""
        rows = read_rows(fit, tables, columns, self._columns, self._proxies)
        order = np.argsort(rows.groups, kind="stable")
        _, *members = np.split(order, np.searchsorted(rows.groups[order], range(len(fit.batches))))
        kept = []
        tuned = []
        refusals = []
        dropped_rows = fit.dropped_rows
        with self._bootstrap.bar("labeled rows", len(members) * self._bootstrap.reps) as bar:
            for group, places in zip(fit.batches, members, strict=True):
                try:
                    statistic = GroupStatistic(self._function, rows, places, fit.options.ideal)
                    tuned.append(tune(statistic, self._proxies, self._bootstrap, bar))
                except DataError as error:
                    if not group.labeled.key:
                        raise
                    refusals.append(GroupError.of(error, group.labeled.place))
                    if fit.options.thin_groups == "raise":
                        raise DataError(f"{refusals[-1]} {GO_ON}") from error
                    reasons = dropped_rows.groups | {group.labeled.key: refusals[-1].reason}
                    dropped_rows = replace(
                        dropped_rows, groups=reasons, rows=dropped_rows.rows + len(places)
                    )
                else:
                    kept.append(group)
        if not kept:
            raise DataError(f"No group can be estimated. {refusals[0]}")
        return replace(fit, batches=kept, dropped_rows=dropped_rows), tuned

    def _report(self, fit: Fit) -> Report:
        report = super()._report(fit)
        lines = [f"Bootstrap: {self._bootstrap.reps:,} resamples with seed {self._bootstrap.seed}"]
        if not fit.labels_only:
            ends = dict.fromkeys(
                f"{end:.2f}" for end in np.quantile(resampling_facts(fit).omega, [0, 1])
            )
            lines.append(f"Weight of the predictions (omega): {' to '.join(ends)}")
        return replace(
            report,
            responses=[self._function.name],
            regressors=0,
            rsquared=[],
            cov_type=report.cov_type if fit.arguments.cov_type.clustered else "bootstrap",
            details=[*report.details, *lines],
        )


def _function_columns(
    tables: Tables, wanted: str | Sequence[str] | None, proxies: Mapping[str, str]
) -> list[str]:
    """List the columns that the function gets: those that are wanted, or all that every row has."""
    options = tables.options
    available = [name for name in tables.parser({}).columns if isinstance(name, str)]
    other = tables.other if tables.has_other_rows else None
    if wanted is None:
        names = [
            name
            for name in available
            if name in proxies or other is None or name in other.columns
            if name != options.label_prob
        ]
    else:
        names = [wanted] if isinstance(wanted, str) else list(wanted)
        require_columns(names, available, tables.labeled.name)
    names = list(dict.fromkeys([*names, *proxies, *proxies.values()]))
    if other is not None:
        require_columns([n for n in names if n not in proxies], other.columns, other.name)
    return names


def _term(column: pd.Series) -> str:
    """Write a column as a formula's term: as it is if it holds numbers, and else as classes."""
    term = as_term(str(column.name))
    is_text = not holds_numbers(column) or isinstance(column.dtype, pd.CategoricalDtype)
    return f"C({term})" if is_text else term
