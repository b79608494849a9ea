"""The labeled rows, held in memory: typed, cleaned, given their responses and put in batches.

They also set the schema to which every other table is converted.
"""

from __future__ import annotations

import ast
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.arrays.grouping import Grouping
from ssinference.data.label_search import LabelColumns, find_labeled, gold_columns
from ssinference.data.options import Key, Options
from ssinference.data.ranges import Ranges, response_range
from ssinference.data.specification import Specification, proxy_types
from ssinference.errors import DataError, counted, listing, warn
from ssinference.formula.covariates import WorkingModel
from ssinference.formula.curvature import PenaltyRule
from ssinference.formula.evaluator import Evaluator
from ssinference.formula.factors import LevelFactor, learn_number
from ssinference.formula.matrix import Design, require_finite
from ssinference.formula.patsy_adapter import as_categorical
from ssinference.formula.pitfalls import mismatches
from ssinference.formula.syntax import parse_code
from ssinference.formula.terms import Expression, columns_of
from ssinference.io.base import Source
from ssinference.io.columns import Coded, ColumnType, family, has_value, learn_levels, learn_type
from ssinference.io.identifiers import Spelling, in_order_of_value
from ssinference.io.rows import Rows, Schema, Tally, flag_name, read_clusters, read_probabilities

Columns = Mapping[str, pd.Series]
_MOST_CLASSES = 1_000
_WORDS_FOR_NO_LABEL = {
    *("skip", "skipped", "abstain", "pending", "todo", "tbd", "?", "-", "--"),
    *("n/a", "#n/a", "null", "missing", "unlabeled", "unlabelled", "unrated", "not rated"),
    *("unknown", "unsure", "not sure", "don't know", "can't tell", "cannot tell"),
}


def groups_in(rows: Rows, by: Sequence[str] | None = None) -> set[Key]:
    """Return the groups that some rows belong to, whether or not the rows are complete."""
    by = list(rows.keys if by is None else by)
    known = np.all([rows.keys[name].codes >= 0 for name in by], axis=0)
    return set(rows.take(np.flatnonzero(known)).groups(by).values)


class LabeledRows:
    """The complete labeled rows, and the schema that they set for every other table.

    Attributes
    ----------
    rows, responses, weights, two_phase_weights
        The typed rows, their responses and sampling weights, and those weights divided by the
        labeling probability.
    frame, positions
        The labeled rows as they were read, incomplete ones too, and their positions in the table.
    index
        The complete rows' index in their frame, or their positions in any other kind of table.
    other_rows, other_keys
        The table's rows without a label, and their distinct arms, or groups if no pass will see
        them.
    partial, parts
        As in `LabeledFrame`.
    ranges
        How large an error each label may have missed, and the values that none can pass.
    observed
        For each response, whether every row has it, as it is a covariate too.
    tally
        Counts of the labeled rows that were dropped or filled.
    groups_seen
        The groups of rows that are not among `rows`, and that no pass will see.
    """

    def __init__(self, source: Source, specification: Specification) -> None:
        self.specification = specification
        columns = self._find(source)
        self.types = _learn_types(source, specification, columns)
        typed = self._clean(source, columns)
        self._read_responses()
        self._read_weights(columns, typed)
        self.groups_seen = self._groups_elsewhere(source, typed)

    def _find(self, source: Source) -> Columns:
        """Find the labeled rows, and return their columns."""
        specification = self.specification
        options = specification.options
        keys = specification.keys
        needed = [*specification.shared_columns, *keys, *options.columns]
        # A pass over the other rows will see their groups, unless the population is known.
        unseen_keys = [name for name in keys if options.ideal or name not in options.by]
        labeled = find_labeled(source, specification, needed, unseen_keys)
        self.labels = labeled.labels
        self.frame = labeled.frame
        self.positions = labeled.positions
        self.other_rows = labeled.size - len(labeled.positions)
        self.partial = labeled.partial
        self.parts = labeled.parts
        self.other_keys = labeled.other_keys
        # Taken once each, as pandas is slow to hand over a column.
        columns = {name: self.frame[name] for name in self.frame.columns}
        for name in self.labels.optional:  # so that a response sees blanks as missing too
            columns[name] = columns[name].where(has_value(columns[name]))
        if source.paths:
            columns |= {n: in_order_of_value(columns[n]) for n in specification.identifiers}
        for response in specification.responses:
            if response.column and not response.categorical:
                columns[response.column] = source.as_response(columns[response.column])
        return columns

    def _clean(self, source: Source, columns: Columns) -> Rows:
        """Set the complete rows and the schema. Return all typed rows, incomplete ones too."""
        specification = self.specification
        options = specification.options
        key_types = {name: learn_levels(name, columns[name]) for name in specification.keys}
        schema = Schema(self.types, key_types, options.missing, weights=options.weights)
        typed = schema.convert(columns, source.name, self.positions)
        if options.missing == "indicator":
            schema = schema.with_fills(typed, *_fillable_columns(specification))
        self.tally = Tally()
        optional = self.labels.optional
        required = {name: column for name, column in typed.columns.items() if name not in optional}
        self.rows: Rows = schema.complete(replace(typed, columns=required), self.tally)
        if not self.rows.size:
            raise DataError(
                f"Every labeled row of {source.name} has a gap or a weight of zero. Leave out the "
                'columns with most gaps, or pass missing="indicator".'
            )
        places = self.rows.positions
        self.index = pd.Index(places) if source.frame is None else source.frame.index[places]
        self._complete = np.searchsorted(self.positions, places)
        self.rows.columns.update({name: typed.columns[name][self._complete] for name in optional})
        self.schema = replace(
            schema,
            types={name: self.types[name] for name in specification.shared_columns},
            keys={name: key_types[name] for name in options.by},
        )
        return typed

    def _read_responses(self) -> None:
        specification = self.specification
        for name in self.labels.columns:
            if isinstance(labels := self.rows.columns[name], Coded):
                users = [each for each in specification.responses if name in each.columns]
                _warn_of_words_for_gaps(name, labels, users, self.other_rows > 0)
        self.response_names = list[str]()
        self._response_spans = []  # of each response, or of all the classes of one
        observed = []
        values = []
        ranges = []
        keys = self.rows.groups(specification.options.by)
        groups = Grouping(keys.codes, len(keys.values), np.ones(self.rows.size))
        shared = [self.rows.columns[name] for name in specification.shared_columns]
        pairs = zip(specification.responses, gold_columns(specification), strict=True)
        for response, gold in pairs:
            names, columns = read_response(
                response, self.types, self.rows, specification.takes_classes
            )
            _check_comparisons(response, self.types, self.rows, columns)
            start = len(self.response_names)
            self._response_spans.append(slice(start, start + len(names)))
            self.response_names += names
            observed += [not gold] * len(names)
            values.append(columns)
            ranges.append(
                response_range(response, columns.T, self.types, self.rows, groups, shared)
            )
        self.responses = np.vstack(values).T
        self.observed = np.array(observed)
        self.ranges = Ranges(*np.concatenate(ranges, axis=2))

    def _read_weights(self, columns: Columns, typed: Rows) -> None:
        label_prob = self.specification.options.label_prob
        self.weights = np.ones(self.rows.size) if self.rows.weights is None else self.rows.weights
        self.two_phase_weights = self.weights
        if label_prob is not None:
            self.set_probabilities(read_probabilities(columns[label_prob], typed, required=True))

    def set_probabilities(self, probabilities: Array) -> None:
        """Set the two-phase weights, given the labeling probability of each row of `frame`."""
        self.two_phase_weights = self.weights / probabilities[self._complete]

    def _groups_elsewhere(self, source: Source, typed: Rows) -> set[Key]:
        options = self.specification.options
        groups = set[Key]()
        if options.by and self.rows.size < typed.size:
            groups |= groups_in(typed, options.by)
        if options.by and options.ideal and len(self.other_keys):
            keys_only = Schema({}, self.schema.keys)
            groups |= groups_in(keys_only.convert(self.other_keys, source.name, 0))
        return groups

    @cached_property
    def working_model(self) -> WorkingModel:
        """The working regression's terms, with a missing indicator for each imputed column."""
        specification = self.specification
        options = specification.options
        flags = [(Expression.of_column(flag_name(name)),) for name in self.schema.flagged]
        terms = specification.covariates.joined(flags)
        penalty = None
        if options.penalty is not None:
            # Residuals must sum to zero in each stratum of labeling, so its dummies stay whole.
            strata = options.label_strata if specification.label_strata_are_covariates else ()
            penalty = PenaltyRule(self._response_spans, strata)
        return WorkingModel(
            terms, self.types, options.series, specification.offset, options.learner, penalty
        )

    def batch(self, clusters: Array | None) -> Batch:
        """Return all the rows, in their groups."""
        options = self.specification.options
        groups = self.rows.groups(options.by)
        return Batch(
            [()],
            Grouping.single(self.two_phase_weights),
            np.arange(self.rows.size),
            self.rows,
            self.responses,
            self.ranges,
            self.response_names,
            clusters,
            self.working_model,
            self._shared_design,
            options,
        ).in_groups(groups.values, groups.codes)

    @cached_property
    def _shared_design(self) -> Design | None:
        """Known means are of one design's columns, so no group may learn knots of its own."""
        if self.specification.options.population_means is None:
            return None
        return Design(self.working_model.terms, self.working_model.types, self.rows)

    def column(self, source: Source, name: str) -> pd.Series:
        """Read one more column on the complete rows, as `fit` may name one."""
        labeled = find_labeled(source, self.specification, [name], [], [name])
        if not np.array_equal(labeled.positions, self.positions):
            raise DataError(
                f"The rows of {source.name} have changed, or come in another order, since the "
                "model was built. Load the labeled rows into a frame and build the model again."
            )
        return labeled.frame[name].take(self._complete)

    def dropped_rows(self, source: Source, names: list[str], clusters: list[str]) -> pd.DataFrame:
        """Read some columns on the labeled rows that have a missing value or a weight of zero."""
        if self.rows.size == len(self.positions):
            return pd.DataFrame()
        frame = find_labeled(source, self.specification, names, [], clusters).frame
        return frame.take(np.delete(np.arange(len(frame)), self._complete))

    def clusters(self, source: Source, name: str) -> Coded:
        """Read each row's cluster or stratum."""
        return read_clusters(self.column(source, name), self.rows)

    def by_stratum(
        self, source: Source, names: Sequence[str], sizes: Mapping[Any, float]
    ) -> dict[Any, float]:
        """Spell the strata of `population_size` as the labeled rows do."""
        strata = [stratum if len(names) > 1 else (stratum,) for stratum in sizes]
        if not all(isinstance(each, tuple) and len(each) == len(names) for each in strata):
            raise DataError(f"population_size needs a tuple of {listing(names)} for each stratum.")
        spelled = []
        for name, values in zip(names, zip(*strata, strict=True), strict=True):
            spelling = Spelling(name, self.clusters(source, name).values)
            spelled.append(spelling.of(list(values), "population_size"))
        keys = zip(*spelled, strict=True) if len(names) > 1 else spelled[0]
        return dict(zip(keys, sizes.values(), strict=True))


def _learn_types(
    source: Source, specification: Specification, columns: Columns
) -> dict[str, ColumnType]:
    """Give each column of the formula its type, and each prediction that of what it predicts."""
    for name in [*specification.shared_columns, *specification.keys]:
        if np.asarray(columns[name].array.isna()).all():
            raise DataError(f"Column {name!r} is missing on every labeled row of {source.name}.")
    expressions = [*specification.regressors, *specification.adjusting, *specification.responses]
    as_numbers = columns_of(expression for expression in expressions if not expression.typed)
    names = [*specification.shared_columns, *LabelColumns.of(specification).columns]
    types = {}
    for name in dict.fromkeys([*names, *columns_of(specification.responses)]):
        is_block = name in specification.blocks and name in specification.identifiers
        if is_block and family(columns[name]) == "text":
            types[name] = learn_levels(name, columns[name])
        elif name not in specification.proxies.values():
            keep_levels = name not in as_numbers or _is_declared(source, columns[name])
            types[name] = learn_type(name, columns[name], keep_levels)
    return types | proxy_types(specification, types, columns)


def _is_declared(source: Source, column: pd.Series) -> bool:
    """Tell the user's own categories from text that a reader coded to save time."""
    return source.frame is not None and isinstance(column.dtype, pd.CategoricalDtype)


def _fillable_columns(specification: Specification) -> tuple[list[str], list[str]]:
    """Return the columns that may be imputed, and those that take their mode and not their mean."""
    # Filling a column that defines the estimand would change what is estimated.
    fixed = [*columns_of(specification.regressors), *specification.everywhere]
    fillable = [name for name in specification.shared_columns if name not in fixed]
    covariates = [*specification.regressors, *specification.adjusting]
    in_functions = columns_of(e for e in covariates if not e.column or e.categorical)
    proxies = specification.proxies
    discrete = [proxies[name] for name in in_functions if name in proxies]
    return fillable, discrete + columns_of(e for e in covariates if e.categorical)


# The responses of the labeled rows: numbers, or a 0/1 column for each class of `C(topic)`.


def read_response(
    response: Expression, types: Mapping[str, ColumnType], rows: Rows, takes_classes: bool
) -> tuple[list[str], Array]:
    """Return the names of a response's columns, and their values, a row for each column."""
    if not response.categorical:
        number = learn_number(response, types, rows, "response", takes_classes=takes_classes)
        values = number.evaluate(rows)
        require_finite(values, [response.code], rows)
        return [response.code], values
    evaluator = Evaluator(response, types, rows)
    factor = LevelFactor(evaluator, rows)
    marked = as_categorical(evaluator.run(rows))
    # A class that is listed in levels= gets a share, with its bound, even if no label has it.
    classes = factor.levels if marked is None or marked.levels is None else list(marked.levels)
    if len(classes) > _MOST_CLASSES:
        raise DataError(
            f"The response {response.code!r} has {len(classes):,} classes, and at most "
            f"{_MOST_CLASSES:,} can have shares. Merge some, or take off C() if it is a number."
        )
    places = np.array([factor.positions.get(name, -1) for name in classes])
    subject = response.column or response.code
    values = 1.0 * (factor.evaluate(rows, Tally()) == places[:, None])
    if all(isinstance(name, float) and name.is_integer() for name in classes):
        classes = [int(name) for name in classes]  # missing values make floats of integers
    return [f"{subject}[{name}]" for name in classes], values


def _check_comparisons(
    response: Expression, types: Mapping[str, ColumnType], rows: Rows, values: Array
) -> None:
    """Report a comparison that cannot hold, and refuse it if the response's `values` rest on it."""
    has_text = response.typed or any(types[name].is_text for name in response.columns)
    if response.column or not has_text:
        return
    evaluator = Evaluator(response, types, rows)
    # A class that a judge gives, or that is declared, may well have no label.
    judged = [type_.levels for name, type_ in types.items() if name not in response.columns]
    declared = [type_.categories.categories for type_ in types.values() if type_.categories]
    classes = {level for levels in (*judged, *declared) for level in levels}
    values_of = partial(evaluator.distinct_values, rows=rows)
    for cause, remedy, is_certain in mismatches(evaluator.code, values_of, classes):
        if is_certain and not np.ptp(values, axis=1).any():
            raise DataError(f"The response {response.code!r} never varies, as {cause}. {remedy}")
        warn(f"In the response {response.code!r}, a comparison fails because {cause}. {remedy}")


def _warn_of_words_for_gaps(
    name: str, labels: Coded, responses: list[Expression], has_real_gaps: bool
) -> None:
    """Report labels such as "Skip", unless the column's `responses` name them."""
    suspects = set() if has_real_gaps else {"None"}  # beside missing values, it is a class
    hiding = [response for response in responses if not response.categorical]
    if hiding:  # C() shows each class by its name
        texts = [value for value in labels.values if isinstance(value, str)]
        suspects |= {text for text in texts if text.strip().lower() in _WORDS_FOR_NO_LABEL}
    words = [value for value in labels.used() if value in suspects]
    if not words:
        return
    nodes = [node for response in hiding for node in ast.walk(parse_code(response.code))]
    named = [node.value for node in nodes if isinstance(node, ast.Constant)]
    if words := [word for word in words if word not in named]:
        count = np.isin(labels.codes, [labels.values.index(word) for word in words]).sum()
        warn(
            f"Column {name!r} has the text {listing(words)} on {counted(count, 'row')}, which "
            "count as labeled. If it stands for a gap, make it missing. If it is a class, rename "
            "it, or give it a number in the response with .map()."
        )


# Batches of groups, and the errors that leave a group out.


@dataclass(frozen=True)
class Batch:
    """The labeled rows of G groups that share their features, and so are fitted all at once.

    A group is a value of `by`, or all rows. One that learns features of its own, such as a
    spline's knots, is a batch by itself.

    Attributes
    ----------
    keys, groups
        The groups, and each row's. A row has its two-phase weight: the sampling weight over the
        labeling probability.
    members : (n,)
        The rows' positions among all labeled rows.
    clusters : (n,), optional
        None until `fit` names them.
    design
        With known means, the one that all groups and arms must share.
    """

    keys: list[Key]
    groups: Grouping
    members: Array
    rows: Rows
    responses: Array
    ranges: Ranges
    response_names: list[str]
    clusters: Array | None
    working_model: WorkingModel
    design: Design | None
    options: Options

    @property
    def weights(self) -> Array:
        """Each row's weight in a fit."""
        return self.groups.weights

    @property
    def key(self) -> Key:
        """The group of a batch that has only one."""
        (key,) = self.keys
        return key

    @property
    def place(self) -> str:
        """That group for a message: " of the group g=1", or nothing."""
        return self.options.place(self.key)

    def in_groups(self, keys: list[Key], codes: Array) -> Batch:
        """Return the rows as these groups, given each row's position (n,) in `keys`."""
        rows = replace(self.rows, cells={"group": codes} if len(keys) > 1 else {})
        return replace(self, keys=keys, groups=Grouping(codes, len(keys), self.weights), rows=rows)

    def as_one_group(self, key: Key = ()) -> Batch:
        """Return all the rows as one group."""
        return self.in_groups([key], np.zeros(len(self.members), np.intp))

    def split(self) -> list[Batch]:
        """Return each group as a batch by itself."""
        if len(self.keys) == 1:
            return [self]
        pairs = zip(self.keys, self.groups.members, strict=True)
        return [self._take(rows).as_one_group(key) for key, rows in pairs]

    def without(self, keys: Collection[Key]) -> Batch:
        """Leave out some of the groups."""
        kept = np.array([key not in keys for key in self.keys])
        rest = self._take(np.flatnonzero(kept[self.groups.codes]))
        codes = (np.cumsum(kept) - 1)[rest.groups.codes]
        return rest.in_groups([key for key in self.keys if key not in keys], codes)

    def _take(self, rows: Array) -> Batch:
        return replace(
            self,
            groups=self.groups.take(rows),
            members=self.members[rows],
            rows=self.rows.take(rows),
            responses=self.responses[rows],
            ranges=self.ranges.take(rows),
            clusters=None if self.clusters is None else self.clusters[rows],
        )

    def refuse(self, marked: Array, error_of: Callable[[int, str], DataError]) -> None:
        """Raise an error for each marked group (G,), made from its number and its `place`."""
        errors = {
            self.keys[group]: error_of(group, self.options.place(self.keys[group]))
            for group in np.flatnonzero(marked).tolist()
        }
        if errors:
            raise RefusedGroups(errors) if len(self.keys) > 1 else errors[self.key]


class RefusedGroups(DataError):
    """The errors of some groups of a batch, whose other groups may be fitted without them."""

    def __init__(self, errors: dict[Key, DataError]) -> None:
        super().__init__(*next(iter(errors.values())).args)
        self.errors = errors


class GroupError(DataError):
    """An error in one group's labeled rows. Its `reason` names no group, so it can be shared."""

    def __init__(self, message: str, reason: str = "") -> None:
        super().__init__(message)
        self.reason = reason

    @classmethod
    def of(cls, error: DataError, place: str) -> GroupError:
        """Return an error as that of the group that `place` names, if it is not one already."""
        if isinstance(error, GroupError):
            return error
        return cls(f"Among the rows{place}: {error}", str(error).rstrip("."))
