"""The passes over the unlabeled rows, repeated until every estimand has its estimates."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ssinference.core import Array
from ssinference.core.group_estimates import GroupEstimates
from ssinference.core.sample import TwoPhaseSample, UnlabeledMoments
from ssinference.core.sampling_design import SamplingDesign
from ssinference.core.sums import Coordinates, Sums
from ssinference.core.working_regression import WorkingRegression
from ssinference.engine.design_columns import CellCounts, Census, DesignColumns, LabeledCells
from ssinference.engine.estimand import Estimand, GroupError, LabeledGroup, Pass, Provisional
from ssinference.engine.fit import GroupFit, Omissions
from ssinference.engine.known_means import known_means, means_of_groups
from ssinference.engine.labeled import LabeledRows
from ssinference.engine.options import Key
from ssinference.engine.passes import BlockSummer, PassSums
from ssinference.engine.tables import Tables
from ssinference.errors import DataError
from ssinference.formula.features import Features
from ssinference.tables.rows import Schema
from ssinference.tables.sources import Source

GO_ON = 'Pass thin_groups="drop" to go on without it.'


@dataclass(frozen=True)
class Reading:
    """The tables of a fit, with the labeled rows' clusters and strata."""

    tables: Tables
    labeled: LabeledRows
    cells: LabeledCells = LabeledCells()

    @classmethod
    def of(cls, tables: Tables, labeled: LabeledRows, columns: DesignColumns) -> Reading:
        """Read the labeled rows' clusters and strata, which are named only when fitting."""
        values = [labeled.clusters(tables.labeled, name) for name in columns.names]
        return cls(tables, labeled, LabeledCells(columns, values).fewest_first())

    def estimate(
        self, estimands: Sequence[tuple[LabeledGroup, Estimand]], left_out: Mapping[Key, str]
    ) -> tuple[list[GroupFit], Omissions]:
        """Return each group's fit. `left_out` has the groups that have no estimand, and why."""
        groups = {group.key: group for group, _ in estimands}
        learned = {group.key: estimand for group, estimand in estimands}
        regressions = {key: estimand.regressions for key, estimand in learned.items()}
        samples, summed = self.samples(groups, _features(learned), regressions)
        first = {key: _finished(learned[key], samples[key]) for key in groups}
        if any(first[key].features is not learned[key].features for key in groups):
            samples, summed = self.samples(groups, _features(first), regressions)
        outcomes: dict[Key, GroupEstimates | Pass] = {}
        for key in list(groups):
            try:
                outcomes[key] = first[key].estimate(samples[key])
            except GroupError as refusal:  # for a cause that only the other rows could show
                if self.tables.options.thin_groups == "raise" or len(groups) == 1:
                    raise
                left_out = {**left_out, key: refusal.reason}
                summed.unused[key] += summed.sums[key].count if key in summed.sums else 0
                del groups[key], first[key]
        used = sum(len(group.members) for group in groups.values())
        omissions = self.omissions(groups, used, left_out, summed)
        passes: dict[Key, Pass] = dict(first)
        while pending := _unfinished(outcomes):
            # Cells are numbered anew in each pass, so with any, every group ends on the same one.
            passes = passes | pending if self.cells.values else pending
            later, _ = self.samples(groups, _features(passes), regressions)
            outcomes |= {key: passes[key].estimate(later[key]) for key in passes}
        fits = []
        for key, estimates in outcomes.items():
            assert isinstance(estimates, GroupEstimates)
            other_rows = summed.sums[key].count if key in summed.sums else 0
            events = summed.events[key]
            fits.append(
                GroupFit(groups[key], first[key], samples[key], estimates, events, other_rows)
            )
        return fits, omissions

    def read(self, summer_for: Callable[..., BlockSummer]) -> PassSums:
        """Make one pass: sum each group's features over every row that has no label.

        Those are the rows of the other table, and any of the labeled table that lack a response.
        `summer_for` makes the summer, given a table's schema and the rows to skip.
        """
        tables = self.tables
        summed = PassSums()
        if tables.other is not None and tables.has_other_rows:
            keep = tables.rows_to_compare(self.labeled)
            summed = self._read_table(tables.other, summer_for, skip=tables.skip, keep=keep)
            tables.refuse_shared_files()  # an iterator's are known only now
        if self.labeled.other_rows and not tables.options.ideal:
            compared = summed.blocks  # the labeled table's own other rows are not compared with it
            summed.merge(self._read_table(tables.labeled, summer_for, labels=self.labeled.labels))
            summed.blocks = compared
        return summed

    def schema_for(self, source: Source) -> Schema:
        """Return what a pass reads from a table."""
        return self.tables.schema_for(self.labeled, source)

    def summer_for(self, groups: Mapping[Key, Any]) -> Callable[..., BlockSummer]:
        """Return what makes the summer, given each group's feature map and coordinates."""
        return partial(BlockSummer, groups=groups)

    def _read_table(
        self, source: Source, summer_for: Callable[..., BlockSummer], **settings: Any
    ) -> PassSums:
        options = self.tables.options
        schema = self.schema_for(source)
        columns = DesignColumns() if options.ideal else self.cells.columns  # a population has none
        columns.require_in(source)
        summer = summer_for(schema=schema, design_columns=columns, **settings)
        sums = source.reduce(
            summer.columns,
            summer,
            PassSums.merge,
            text=dict.fromkeys(self.cells.text_columns, ()) | self.tables.key_text | schema.text,
            chunk_size=options.chunk_size,
            threads=self.labeled.specification.thread_safe,
            progress=options.progress,
        )
        return sums or PassSums()

    def design(
        self, summed: PassSums, others: Sequence[CellCounts | None]
    ) -> tuple[SamplingDesign, list[Array]]:
        """Return the design of all labeled rows, and the codes that it gives the `others`' IDs."""
        labeled = self.labeled
        # With no other rows the labeled ones must stand for them all, by their chances of a label.
        has_others = summed.sums or summed.areas.count or summed.unused
        weights = labeled.weights if has_others else labeled.fit_weights
        counted = [*filter(None, [summed.census.whole()]), *self._outside_the_domain]
        return self.cells.design(weights, labeled.fit_weights, others, counted)

    @cached_property
    def _outside_the_domain(self) -> list[Census]:
        """Count, by cell, the labeled rows that were dropped and the rows outside a subset."""
        columns = self.cells.columns
        options = self.tables.options
        if not columns.names:
            return []
        names = [*columns.names, *filter(None, [options.weights])]
        frames = [self.labeled.dropped_rows(self.tables.labeled, names)]
        frames += [source.collect(source.columns) for source in self.tables.outside]
        counted = []
        for frame in frames:
            if not len(frame) or not set(names) <= set(frame.columns):
                continue
            labeled: Array = np.zeros(len(frame), bool)
            if set(self.labeled.labels.columns) <= set(frame.columns):
                labeled = np.asarray(self.labeled.labels.present(frame).all(axis=0))
            drawn = labeled if options.ideal else np.ones(len(frame), bool)
            counted += columns.census_of(frame[drawn], options.weights, labeled[drawn])
        return counted

    def samples(
        self,
        groups: Mapping[Key, LabeledGroup],
        features: Mapping[Key, Features],
        regressions: Mapping[Key, list[WorkingRegression]],
    ) -> tuple[dict[Key, TwoPhaseSample], PassSums]:
        """Make one pass, and join each group's sums to its labeled rows."""
        options = self.tables.options
        coordinates = {key: _coordinates(features[key], regressions[key]) for key in features}
        maps = {key: (features[key].map, coordinates[key]) for key in features}
        summed = self.read(self.summer_for(maps))
        sums = [summed.sums.get(key) or Sums.empty(len(features[key].shift)) for key in features]
        design, cell_codes = self.design(summed, [part.cell_counts() for part in sums])
        given_means = means_of_groups(options, features)
        summed.unused.update({key: 0 for key in given_means if key not in features})
        samples = {}
        for key, part, codes in zip(features, sums, cell_codes, strict=True):
            if options.population_means is not None:
                moments = known_means(given_means[key], features[key], regressions[key])
            elif options.ideal:
                moments = self._population(key, part.moments(coordinates[key], codes))
            else:
                moments = part.moments(coordinates[key], codes)
            own_design = design.take(groups[key].members)
            shift = features[key].shift
            samples[key] = TwoPhaseSample(features[key].centred, shift, own_design, moments)
        return samples, summed

    def _population(self, key: Key, moments: UnlabeledMoments) -> UnlabeledMoments:
        if not moments.count:
            place = self.tables.options.place(key)
            raise DataError(f"The population table has no complete rows{place}.")
        return replace(moments, count=math.inf)

    def omissions(
        self, groups: Collection[Key], used: int, left_out: Mapping[Key, str], summed: PassSums
    ) -> Omissions:
        """Account for every group that some row belongs to and that gets no estimate.

        `groups` do get one, from `used` labeled rows.
        """
        options = self.tables.options
        reasons = dict(left_out)
        without_labels = [key for key in summed.unused if key not in reasons]
        if without_labels and options.thin_groups == "raise" and not options.pool:
            raise DataError(
                f"The group {options.group_name(without_labels[0])} has no labeled rows, so "
                "nothing can be estimated for it. Label some of its rows, or merge it with "
                f"another. {GO_ON}"
            )
        reasons |= dict.fromkeys(without_labels, "it has no labeled rows")
        for key in sorted((summed.seen | self.labeled.groups_seen) - {*groups, *reasons}, key=str):
            reasons[key] = "it has no complete labeled row"
        join = self.tables.join
        return Omissions(
            summed.tally,
            reasons,
            self.labeled.rows.size - used + summed.unused.total(),
            self.tables.count_repeated(self.labeled, summed.blocks),
            join.keys if join else None,
            join.differences if join else [],
            self.tables.has_unused_chances(),
            self.tables.has_lost_chances(),
            # Copies lie in one cluster, whose variance allows for them.
            0 if self.cells.columns.clusters else self.tables.count_duplicates(self.labeled),
        )


def _features(passes: Mapping[Key, Pass]) -> dict[Key, Features]:
    return {key: step.features for key, step in passes.items()}


def _finished(estimand: Estimand, sample: TwoPhaseSample) -> Estimand:
    return estimand.finished(sample) if isinstance(estimand, Provisional) else estimand


def _unfinished(outcomes: Mapping[Key, GroupEstimates | Pass]) -> dict[Key, Pass]:
    return {key: step for key, step in outcomes.items() if not isinstance(step, GroupEstimates)}


def _coordinates(features: Features, regressions: Sequence[WorkingRegression]) -> Coordinates:
    collinear = any(regression.fit.regressors.nearly_collinear() for regression in regressions)
    return Coordinates.suited_to(features.shift, features.centred, collinear)
