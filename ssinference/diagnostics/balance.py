"""Balance checks: that labels, and an experiment's arms, were drawn as the model was told.

Each asks whether an indicator, of a label or of an arm, is unrelated to what every row has. That is
the covariates, and the design's own columns: the strata and the weights. A covariate x is tested as
w x, since that is what moves a weighted estimate.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeGuard

import numpy as np
from scipy import special

from ssinference.arrays import Array
from ssinference.arrays.grouping import Grouping, ratio
from ssinference.arrays.moments import Moments
from ssinference.data.sample import TwoPhaseSample
from ssinference.design.sampling_design import SamplingDesign
from ssinference.errors import counted, listing
from ssinference.estimators.fit import Fit, WorkingFit
from ssinference.fitting.working_regression import WorkingRegression
from ssinference.formula.covariates import Features
from ssinference.inference.balance import Balance, MarkedRows, means_and_variances

IMBALANCE_PVALUE = 1e-3
_SPREAD_PVALUE = 5e-4
_PREDICTS = 0.5  # a column's least correlation with the response, to be taken for a prediction
_WIDER = 1.1  # the least ratio of variances that is worth a warning
_LEAST_OTHER_ROWS = 10
_WILD = 10  # times the variance of the response
_LEAST_LABELS = 20  # fewer do not show that variance


class Imbalance(NamedTuple):
    """A test, the column that it blames, and what would mend that."""

    test: Balance
    column: str
    advice: str

    def warnings(self) -> Iterator[str]:
        """Report the test, if it fails."""
        if _fails(self.test):
            pvalue = max(self.test.pvalue, 1e-300)
            yield (
                f"The labeled rows differ from the others in {self.column} (balance test: p = "
                f"{pvalue:.1g}), so the estimate may be biased. {self.advice}"
            )


def imbalance(fit: Fit) -> Iterator[str]:
    """Report labeled rows that are not the random sample that the model takes them for."""
    failed = design_imbalance(fit) or _covariate_imbalance(fit)
    if failed is not None:
        yield from failed.warnings()


def balance_test(fit: Fit) -> Balance | None:
    """Return the balance test of the covariates, unless that of the strata or the weights fails."""
    failed = design_imbalance(fit)
    return fit.balance if failed is None else failed.test


def design_imbalance(fit: Fit) -> Imbalance | None:
    """Test the strata and then the weights, and return the first that fails."""
    strata = fit.arguments.strata
    weights = fit.options.weights
    if fit.options.ideal or not fit.nobs_unlabeled or (strata is None and weights is None):
        return None
    design = fit.design
    sets = _all_rows(fit)
    cells = sets.key("cell")
    rows = MarkedRows(
        Grouping.single(sets.count),
        marks=sets.keys["mark"],
        within=sets.keys["group"],
        clusters=design.cluster_of(cells) if design.cluster_dimensions else None,
    )
    if strata is not None and design.cells is not None:
        test = Balance.added([rows.test_levels(design.cells.cell_strata[cells])])
        if _fails(test):
            advice = (
                "Its strata were labeled at different rates, which cov_kwds does not allow for. "
                f'Pass label_strata="{strata}" as well, or the probabilities as label_prob=.'
            )
            return Imbalance(test, repr(strata), advice)
    if weights is not None:
        test = Balance.added([rows.test_each(sets.total, sets.squares, rows.has_unequal_marks)])
        if _fails(test):
            advice = (
                "weights= is for how all the rows were drawn. For how the labels were drawn among "
                "them, pass label_strata= with the columns, or the probabilities as label_prob=."
            )
            return Imbalance(test, repr(weights), advice)
    return None


def _all_rows(fit: Fit) -> Moments:
    """Return the weights of each labeled row, and of the other rows by group and cell."""
    parts = []
    first_group = 0
    for sample in fit.samples:
        sets = sample.sets()
        nobs = sample.design.nobs
        own_row = np.minimum(np.arange(len(sets.count)), nobs)
        keys = {"group": first_group + sets.key("group"), "cell": sets.key("cell"), "row": own_row}
        squares = None if sets.squares is None else sets.squares[:, :1]
        part = Moments(keys, sets.count, sets.total[:, :1], squares).merged()
        marks = label_marks(sample.design)[part.keys["row"]]
        parts.append(replace(part, keys={**part.keys, "mark": marks}))
        first_group += sample.groups.count
    return Moments.joined(parts)


def label_marks(design: SamplingDesign) -> Array:
    """Return one over each labeled row's probability of a label, and then a 0 for other rows."""
    return np.append((design.two_phase_weights / design.weights).round(9), 0)


def _fails(test: Balance | None) -> TypeGuard[Balance]:
    return test is not None and test.pvalue < IMBALANCE_PVALUE


def _covariate_imbalance(fit: Fit) -> Imbalance | None:
    test = fit.balance
    if not _fails(test):
        return None
    advice = (
        "Check that labels were drawn at random from the same population. If they were drawn "
        "within the levels of a column, name it in label_strata=; if with known probabilities, "
        "pass label_prob=; if by whole clusters, pass those. If they were picked by their true "
        "class, or come from another period, use SSPrevalence."
    )
    return Imbalance(test, f"their covariates, most of all in {_largest_gap(fit)}", advice)


def _largest_gap(fit: Fit) -> str:
    """Name the column whose labeled mean lies furthest from that of all rows."""
    squared_gaps: dict[str, float] = {}
    for working, regression in fit.regressions():
        sample = working.sample
        columns = np.flatnonzero(working.compared.any(axis=0))
        design = sample.design.of_single_rows()
        _, variances = means_and_variances(sample.features[:, columns], design)
        gaps = (sample.mean - sample.labeled_mean(regression.rows))[:, columns]
        totals = np.sum(
            gaps**2 / np.maximum(variances, 1e-200), 0, where=working.compared[:, columns]
        )
        for column, total in zip(columns.tolist(), totals, strict=True):
            name = working.features.map.names[column]
            squared_gaps[name] = squared_gaps.get(name, 0) + total
    return listing(sorted(squared_gaps, key=squared_gaps.__getitem__)[-1:])


# Checks that a covariate varies as much on the labeled rows as on the others, and no more.


def trained_on_labels(fit: Fit) -> Iterator[str]:
    """Report predictions that follow the labels' noise, and so vary more on the labeled rows."""
    if fit.options.learner is not None or not fit.nobs_unlabeled:
        return
    level = _SPREAD_PVALUE / sum(working.sample.groups.count for working in fit.working_fits)
    for working in fit.working_fits:
        sample = working.sample
        if sample.others.gram is None:
            continue
        tested = _likely_predictions(working) & (sample.others.count >= _LEAST_OTHER_ROWS)[:, None]
        columns = np.flatnonzero(tested.any(axis=0))
        if not len(columns):
            continue
        tested = tested[:, columns]
        ratios, pvalues = _spread_test(sample, columns)
        wider = tested & (ratios > _WIDER) & (pvalues * tested.sum(axis=1, keepdims=True) < level)
        for group in np.flatnonzero(wider.any(axis=1)).tolist():
            # A 0/1 column's variance follows from its mean, which the balance test compares.
            values = working.features.centred[sample.groups.members[group][:200]][:, columns]
            marked = wider[group] & [len(np.unique(column)) > 2 for column in values.T]
            if marked.any():
                terms = dict.fromkeys(working.features.map.terms[each] for each in columns[marked])
                yield (
                    f"{listing(terms)} has {ratios[group, marked].max():.1f} times as much "
                    f"variance on the labeled rows{working.place(group)} as on the others. If it "
                    "is a prediction that was trained on those rows, the interval is too short: "
                    "train it on other rows, or pass the model as learner=, which cross-fits it. "
                    "If labels were chosen by its value, pass label_strata= or label_prob=."
                )


def wild_values(fit: Fit) -> Iterator[str]:
    """Report covariates that lie so far out on some other rows that those move the estimate."""
    found = list(fit.flagged(_wild_features)) if fit.other_rows else []
    if found:
        terms = [each.working.features.map.terms[at] for each in found for at in each.marked]
        places = list(dict.fromkeys(each.working.place(each.group) for each in found))
        more = f" (and in {counted(len(places) - 1, 'other group')})" if places[1:] else ""
        yield (
            f"Some rows without a label{places[0]}{more} have values of "
            f"{listing(dict.fromkeys(terms))} far beyond the labeled ones, which may move the "
            "estimate by more than its usual error. Correct any misread value. If they are right, "
            "limit the column with np.clip() or take its logarithm."
        )


def _wild_features(working: WorkingFit, regression: WorkingRegression) -> Array:
    """Mark the feature (G, p) that is most to blame, where predictions vary far too much.

    A sound prediction varies less than its response. One wild row in N, with the deviation d, adds
    d^2 / N to the predictions' mean square, and moves the estimate by d / N.
    """
    sample = working.sample
    others = sample.others
    marks = np.zeros((sample.groups.count, sample.width), bool)
    if others.gram is None or not sample.width:
        return marks
    groups = regression.groups
    slopes = regression.slopes(sample.width).copy()
    slopes[:, list(working.features.after_treatment)] = 0  # the other arms may lie far from these
    squares = np.diagonal(sample.quadratic(others.gram, sample.centred(slopes)), 0, 1, 2)
    squares = ratio(squares, others.total[:, :1])
    if not (squares > _WILD * regression.mean_square).any():  # which is quicker to tell
        return marks
    _, deviations = groups.demean(regression.responses)
    variances = groups.weighted_mean(deviations**2)
    labels = groups.sizes[:, None]
    wild = (squares > _WILD * variances) & (variances > 0) & (labels >= _LEAST_LABELS)
    if not wild.any():
        return marks
    rows = others.count[:, None]
    wild &= squares * rows / (rows + labels) ** 2 > regression.mean_square / labels
    spreads = np.diagonal(sample.second_moment(sample.centred(np.eye(sample.width))), 0, 1, 2)
    blame = spreads * np.sum(slopes**2 * wild[:, None], axis=2)
    marks[np.arange(len(marks)), blame.argmax(axis=1)] = wild.any(axis=1)
    return marks


def _likely_predictions(working: WorkingFit) -> Array:
    """Mark the features (G, p) that are closely correlated with a response, in the first arm."""
    regression = working.regressions[0]
    groups = replace(regression.groups, weights=np.ones(len(regression.responses)))
    _, x = groups.demean(working.features.centred[regression.rows])
    _, y = groups.demean(regression.responses)
    lengths = (
        np.sqrt(groups.sums_of_squares(x))[:, :, None] * np.sqrt(groups.sums_of_squares(y))[:, None]
    )
    likely = (np.abs(groups.cross_sums(x, y)) > _PREDICTS * lengths).any(axis=2)
    return np.asarray(likely & working.compared)


@np.errstate(all="ignore")  # a group may have no other rows, or lack one of the columns
def _spread_test(sample: TwoPhaseSample, columns: Array) -> tuple[Array, Array]:
    """Return the labeled variances over the others', and the p-values of their being larger.

    Every array has a row for each group and a column for each of these features.
    """
    groups = sample.groups
    design = sample.design
    others = sample.others
    assert others.gram is not None
    loadings = sample.centred(np.eye(sample.width)[:, columns])
    of_all = np.diagonal(sample.second_moment(loadings), axis1=1, axis2=2)
    loadings[:, 0] = -others.total[:, columns + 1] / others.total[:, :1]
    of_others = np.diagonal(sample.quadratic(others.gram, loadings), axis1=1, axis2=2)

    _, deviations = groups.demean(sample.features[:, columns])
    ours, variances = means_and_variances(deviations**2, design)
    # Rows chosen unevenly leave an uneven rest, so only all rows together are comparable.
    uneven = groups.varies(design.two_phase_weights / design.weights, 1e-12)[:, None]
    theirs = np.where(uneven, of_all, of_others / others.total[:, :1])
    variances = variances * np.where(uneven, 1, 1 + (groups.sizes / others.count)[:, None])
    ratios = ours / np.maximum(theirs, 1e-12 * ours)
    # The smaller of the two forms holds its level both with long tails and with short ones.
    on_logs = np.log(ratios) * ours / np.sqrt(np.maximum(variances, 1e-12 * ours**2))
    on_variances = 1.3 * (ours - theirs) / np.sqrt(variances + 1e-300)
    df = design.unit_counts[:, None] - 1
    return ratios, special.stdtr(df, -np.minimum(on_logs, on_variances))


@dataclass
class ColumnTests:
    """Every group's tests of one kind of column, by the formula's term and by what was compared."""

    independent: bool  # whether the groups are, as they share no cluster
    tests: dict[tuple[str, Any], list[Balance]] = field(default_factory=lambda: defaultdict(list))

    def add(self, term: str, comparison: Any, tests: Balance, marked: Array | bool = True) -> None:
        """Add the tests of those marked groups that had anything to compare."""
        tested = (tests.df > 0) & marked
        if tested.any():
            self.tests[term, comparison].append(Balance(tests.statistic[tested], tests.df[tested]))

    def pvalues(self) -> dict[str, float]:
        """Return each term's p-value, by Bonferroni's bound over all the comparisons."""
        pvalues: dict[str, float] = {}
        for (term, _), tests in self.tests.items():
            pvalue = self._over_groups(tests) * len(self.tests)
            pvalues[term] = min(pvalue, pvalues.get(term, 1))
        return pvalues

    def _over_groups(self, tests: list[Balance]) -> float:
        """Look for a large difference in one group, and for a small one in many."""
        pvalues = np.concatenate([test.pvalue for test in tests])
        in_one = float(len(pvalues) * pvalues.min())
        if len(pvalues) == 1 or not self.independent:
            return in_one
        return 2 * min(in_one, float(Balance.added(tests).pvalue))


@dataclass(frozen=True)
class Marking:
    """A mark on some sets of rows, which should be random within each of some parts of them."""

    sets: Moments
    design: SamplingDesign
    rows: MarkedRows
    name: Any = None

    @classmethod
    def of(
        cls, sets: Moments, design: SamplingDesign, marks: Array, within: Array, name: Any = None
    ) -> Marking:
        """Mark the sets. `marks` and `within` have a value for each."""
        clusters = design.cluster_of(sets.key("cell")) if design.cluster_dimensions else None
        groups = Grouping(sets.key("group"), design.group_count, sets.count)
        return cls(sets, design, MarkedRows(groups, marks, within, clusters), name)

    def test_levels(self, evidence: ColumnTests, column: str, levels: Array) -> None:
        """Test a factor, given each set's code."""
        tests = self.rows.test_levels(levels)
        statistics = tests.statistic * self.rows.share_of_variance_seen
        evidence.add(column, self.name, Balance(statistics, tests.df))

    def test_strata(self, evidence: ColumnTests, column: str) -> None:
        """Test the design's strata."""
        assert self.design.cells is not None
        self.test_levels(evidence, column, self.design.cells.cell_strata[self.sets.key("cell")])

    def test_weights(self, evidence: ColumnTests, column: str) -> None:
        """Test the sampling weights."""
        evidence.add(column, self.name, self._test_sums(np.zeros(1, np.intp)))

    def test_features(self, evidence: ColumnTests, features: Features, columns: Array) -> None:
        """Test some features. A term's first column in one group goes with its first in another."""
        tests = self._test_sums(1 + columns)
        terms = np.array(features.map.terms, dtype=object)[columns]
        for term in dict.fromkeys(terms):
            used = features.used[:, columns] & (terms == term)
            places = np.cumsum(used, axis=1) * used
            for place in range(places.max()):
                evidence.add(term, (self.name, place), tests, places == place + 1)

    def _test_sums(self, columns: Array) -> Balance:
        """Test each of some columns of the sets' totals, (G, k). Any may be rare."""
        sets = self.sets
        squares = None if sets.squares is None else sets.squares[:, columns]
        tests = self.rows.test_each(sets.total[:, columns], squares, sandwich=True)
        return Balance(tests.statistic * self.rows.share_of_variance_seen[:, None], tests.df)
