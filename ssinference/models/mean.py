"""The mean of a response."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ssinference.data.labeled import Batch
from ssinference.data.options import suffix
from ssinference.data.reading import Passes
from ssinference.data.specification import Specification
from ssinference.data.tables import Tables
from ssinference.design.columns import DesignColumns
from ssinference.diagnostics import groups as group_checks
from ssinference.estimators.fit import Fit, FitOptions
from ssinference.estimators.means import Means, PostStratifiedMeans
from ssinference.estimators.small_areas.pooling import PooledRows, WithinRegression, pooled_batch
from ssinference.formula.parser import caller_scope
from ssinference.models.arrays import from_arrays
from ssinference.models.base import Learned, Model
from ssinference.support import SHARED_OPTIONS


class SSMean(Model):
    """The semi-supervised least squares estimator of a population mean.

    This is the estimator of Zhang, Brown and Cai (2019), which survey statisticians know as the
    regression (GREG) estimator in two-phase sampling. With b the least squares slopes of the
    response y on the covariates x in the labeled rows::

        estimate = mean(y, labeled) + b' (mean(x, all rows) - mean(x, labeled))

    With a machine's prediction as the covariate, it is a form of prediction-powered inference.

    The labeled rows must be a random sample of the population that the unlabeled rows come from.
    The response need not be linear in the covariates. Most users start from `from_formula`.

    Parameters
    ----------
    endog : array_like
        The responses, shape (n,) or (n, r). A row with NaN is unlabeled.
    exog : array_like, optional
        Their covariates, shape (n,) or (n, p). A constant is added if there is none.
    exog_unlabeled : array_like or table, optional
        The same covariates on rows without a response.
    **options
        Those of `from_formula`. `by`, `offset`, `weights`, `label_prob` and `label_strata` take a
        value for each row: an array with the rows of `exog` first, or a tuple of two arrays.
        `population_means` may be in the order of the columns, and `population` an array.

    References
    ----------
    Zhang, Brown and Cai (2019), "Semi-supervised inference: general theory and estimation of
    means".

    Examples
    --------
    >>> from ssinference import SSMean, datasets
    >>> posts = datasets.judged_posts(seed=0)
    >>> res = SSMean(posts.spam[:300], posts.judge[:300], posts.judge[300:]).fit()
    >>> res.params.round(3)
    spam    0.289
    dtype: float64
    """

    _title = "Semi-supervised Mean"
    _baseline = "sample mean"
    _plain_cov_type = "nonrobust"
    _fits_groups_together = True
    _or_pool = ' Or pass pool="slopes", with which one label is enough.'

    def __init__(
        self, endog: Any, exog: Any = None, exog_unlabeled: Any = None, **options: Any
    ) -> None:
        self._require_options(options)
        self._build(*from_arrays(endog, exog, exog_unlabeled, options))

    def _build(self, specification: Specification, tables: Tables) -> SSMean:
        specification = specification.with_label_strata_as_covariates(tables.parser({}))
        return super()._build(specification, tables)

    def _estimator(self, batch: Batch) -> Means:
        strata = self._specification.options.label_strata
        return PostStratifiedMeans(batch, strata) if strata else Means(batch)

    def _prepare(self) -> Learned | None:
        """Learn the one regression of pooled groups, or else each group's own."""
        options = self._specification.options
        self._checks = group_checks.POOLED if options.pool else group_checks.FITTED_APART
        if not options.pool:
            return super()._prepare()
        # A learner's folds wait for the clusters, which `fit` names.
        self._within = None if options.learner else WithinRegression(self._labeled, None)
        self._pooled_keys = (self._within.batch if self._within else self._labeled.batch(None)).keys
        return None

    def _fit(self, tables: Tables, columns: DesignColumns, arguments: FitOptions) -> Fit:
        if not self._specification.options.pool:
            return super()._fit(tables, columns, arguments)
        within, rows = self._read_once(tables, columns, self._read_pooled)
        self._pooled_keys = rows.batch.keys  # the pass may have met groups with no label
        batch = pooled_batch(within, rows, arguments.cov_type)
        return Fit(self._specification, arguments, self._labeled, [batch], rows.dropped_rows)

    def _read_pooled(self, passes: Passes) -> tuple[WithinRegression, PooledRows]:
        within = self._within or WithinRegression(self._labeled, passes.cells.clusters)
        return within, within.read(passes)

    @property
    def exog_names(self) -> list[str]:
        """The names of the estimates, as statsmodels' tables expect them."""
        if not self._specification.options.pool:
            return super().exog_names
        responses = self._labeled.response_names
        return [name + suffix(key) for key in self._pooled_keys for name in responses]

    @classmethod
    def from_formula(
        cls,
        formula: str,
        labeled: Any = None,
        unlabeled: Any = None,
        *,
        data: Any = None,
        subset: Any = None,
        population_means: Any = None,
        population: Any = None,
        by: str | Sequence[str] | None = None,
        pool: str | None = None,
        thin_groups: str = "raise",
        series: int | str | None = None,
        offset: str | None = None,
        penalty: str | None = None,
        learner: Any = None,
        folds: int | None = None,
        seed: int | None = None,
        weights: Any = None,
        label_prob: Any = None,
        label_strata: str | Sequence[str] | None = None,
        key: str | Sequence[str] | None = None,
        missing: str = "drop",
        chunk_size: int | None = None,
        progress: bool | None = None,
        eval_env: Any = 0,
        **unknown: Any,
    ) -> SSMean:
        """Build the model from a formula and tables.

        Parameters
        ----------
        formula : str
            A patsy formula, such as ``"y ~ x1 + bs(x2, 4)"`` or ``"y1 + y2 ~ x"``. It is Python
            code and is run as such.
        labeled : table
            Rows with the response; those without it count as unlabeled. A table is a pandas,
            Polars, Arrow or Dask table, a DuckDB query, a path, or an iterable of frames.
        unlabeled : table, optional
            Further rows with the covariates. A response column in it is ignored.
        data : table, optional
            statsmodels' name for `labeled`.
        subset : array_like, optional
            The rows of pandas frames to use: true or false for each row of every table, or labels
            of their index.
        population_means : mapping or pandas.DataFrame, optional
            The known mean of each design column, in place of unlabeled rows. With `by`, a table
            that is indexed by group, or has the columns of `by`.
        population : table, optional
            Rows whose design means count as known, in place of unlabeled rows.
        by : str or list of str, optional
            Columns whose groups each get an estimate and a regression of their own.
        pool : {"slopes", "shrink"}, optional
            Let groups with few labels borrow from each other. "slopes" fits one set of slopes to
            all of them. "shrink" also pulls each estimate towards a line through the groups' means
            (the Fay-Herriot model), and estimates groups with no label; its intervals hold on
            average over the groups, and not for each.
        thin_groups : {"raise", "drop"}
            What to do with a group that has too few labels for an estimate: raise an error, or
            go on without the group and name it in a warning.
        series : int, "rule" or "auto", optional
            Add this many bounded basis terms of the numeric covariates. "rule" takes the cube
            root of n, and "auto" chooses by leave-one-out error.
        offset : str, optional
            A column or expression whose slope is fixed at 1.
        penalty : "auto", optional
            Fit the working regression as an average of ridge regressions, weighted by their
            leave-one-out errors. Useless terms then cost little, and there may be more columns
            than labels. The default covariance becomes "HC3".
        learner : scikit-learn estimator, optional
            Cloned and cross-fitted on the design; its prediction becomes a regressor.
        folds, seed : int, optional
            The learner's number of folds, 5 by default, and its seed, 0 by default.
        weights : str or pandas.Series, optional
            The column of sampling weights, needed on labeled and unlabeled rows.
        label_prob : str or pandas.Series, optional
            The column of each row's known labeling probability.
        label_strata : str or list of str, optional
            Columns within whose levels the labels were drawn at random, in any numbers: 150 from
            each task, say, or from each of the judge's verdicts. Every row needs them.
        key : str or list of str, optional
            The column, columns or index levels that identify each row in both tables, or
            "row_number" for rows from `choose_labels`. The unlabeled table then holds the labeled
            rows too: they count once, and take their covariates from it. A ``label_prob`` column
            is used if it varies.
        missing : {"drop", "raise", "indicator"}
            What to do with a missing covariate: drop the row with a warning, raise an error, or
            fill it and add an indicator column.
        chunk_size : int, optional
            The most rows read at a time. It changes memory use, not results.
        progress : bool, optional
            Show a progress bar. By default, only for long passes on a terminal.
        eval_env : int or patsy.EvalEnvironment
            Whose names the formula sees: 0 is the caller's, 1 its caller's, and -1 nobody's.
        **unknown
            Refused with advice. A prediction goes in the formula, and not in `predicted`.

        Returns
        -------
        SSMean

        Raises
        ------
        DataError
            If the formula, the tables or the options cannot give a valid estimate.

        Examples
        --------
        >>> from ssinference import SSMean, datasets
        >>> forest = datasets.scanned_forest(seed=0)
        >>> forest["volume"] = forest.volume.sample(400, random_state=0)  # keep 400 labels
        >>> res = SSMean.from_formula("volume ~ height", forest, by="region").fit()
        >>> res.params.round(1)
        volume[hills]    356.9
        volume[plain]    372.3
        dtype: float64
        """
        options = {name: value for name, value in locals().items() if name in SHARED_OPTIONS}
        cls._require_options(options | unknown)
        tables = Tables.open(labeled, unlabeled, options)
        parser = tables.parser(caller_scope(eval_env))
        specification = Specification.parse(formula, parser, tables.options, takes_classes=True)
        return cls._blank()._build(specification, tables)
