"""The passes over the unlabeled rows, repeated until every estimator has its estimates."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ssinference.arrays import Array
from ssinference.arrays.moments import Moments
from ssinference.data.known_means import known_means, means_by_group, with_spelled_groups
from ssinference.data.labeled import Batch, LabeledRows
from ssinference.data.options import Key
from ssinference.data.passes import BlockAccumulator, Coordinates, FeatureSummand, PassSums, Summand
from ssinference.data.sample import TwoPhaseSample
from ssinference.data.tables import Tables
from ssinference.design.columns import CellIndex, DesignColumns, LabeledCells
from ssinference.design.sampling_design import SamplingDesign
from ssinference.errors import DataError
from ssinference.fitting.working_regression import WorkingRegression
from ssinference.formula.covariates import Features
from ssinference.io.base import Source
from ssinference.io.rows import Schema, Tally
from ssinference.labeling.copies import Difference
from ssinference.labeling.keys import Keys

GO_ON = 'Pass thin_groups="drop" to go on without it.'


class Sampled(NamedTuple):
    """A batch, the features whose sums are wanted, and the regressions that were fitted on them."""

    batch: Batch
    features: Features
    regressions: Sequence[WorkingRegression] = ()


@dataclass(frozen=True)
class DroppedRows:
    """What happened to rows on their way into the fit, beyond the labeled ones' own tally."""

    tally: Tally  # of the other rows
    groups: dict[Key, str]  # the groups that get no estimate, each with the reason
    rows: int  # in those groups
    repeated: int  # labeled rows that seem to be among the unlabeled ones too, or in the population
    keys: Keys | None  # of every row of the labeled table
    differences: list[Difference]  # between those rows and the rows that they match
    unused_probabilities: bool
    lost_probabilities: bool
    duplicates: int  # labeled rows that seem to be copies of other labeled rows


@dataclass
class Passes:
    """The tables of a fit, with the labeled rows' clusters and strata.

    The first pass for samples also finds the cells of the design, which later passes look up.

    Attributes
    ----------
    counted : (n,), optional
        As in `SamplingDesign`.
    adapt_schema
        What makes a table's schema read further columns, given the table.
    """

    tables: Tables
    labeled: LabeledRows
    cells: LabeledCells = LabeledCells()
    counted: Array | None = None
    adapt_schema: Callable[[Schema, Source], Schema] | None = None
    design: SamplingDesign | None = field(default=None, init=False)
    index: CellIndex = field(default=CellIndex(), init=False)

    @classmethod
    def of(cls, tables: Tables, labeled: LabeledRows, columns: DesignColumns) -> Passes:
        """Read the labeled rows' clusters and strata, which are named only when fitting."""
        values = [labeled.clusters(tables.labeled, name) for name in columns.names]
        return cls(tables, labeled, LabeledCells.of(columns, values))

    def aggregate(
        self, keys: Sequence[Sequence[Key]], summands: Sequence[Summand], adopts: bool = False
    ) -> PassSums:
        """Make one pass: apply each summand to every row of its groups `keys` that has no label.

        Those are the rows of the other table, and any of the labeled table that lack a response.
        `adopts` is as in `BlockAccumulator`.
        """
        places = {key: (i, place) for i, own in enumerate(keys) for place, key in enumerate(own)}
        accumulator = partial(BlockAccumulator, summands=summands, places=places, adopts=adopts)
        tables = self.tables
        summed = PassSums()
        if tables.other is not None and tables.has_other_rows:
            keep = tables.rows_to_compare(self.labeled)
            summed = self._read_table(
                tables.other, partial(accumulator, skip=tables.skip, keep=keep)
            )
            tables.refuse_shared_files()  # an iterator's are known only now
        if self.labeled.other_rows and not tables.options.ideal:
            compared = summed.blocks  # the labeled table's own other rows are not compared with it
            summed.merge(
                self._read_table(tables.labeled, partial(accumulator, labels=self.labeled.labels))
            )
            summed.blocks = compared
        return summed

    def _read_table(
        self, source: Source, accumulator_for: Callable[..., BlockAccumulator]
    ) -> PassSums:
        options = self.tables.options
        schema = self.tables.schema_for(self.labeled, source)
        if self.adapt_schema is not None:
            schema = self.adapt_schema(schema, source)
        columns = DesignColumns() if options.ideal else self.cells.columns  # a population has none
        columns.require_in(source)
        accumulator = accumulator_for(schema=schema, design_columns=columns)
        sums = source.reduce(
            accumulator.columns,
            accumulator,
            PassSums.merge,
            text=self.cells.columns.text | self.tables.key_text | schema.text,
            chunk_size=options.chunk_size,
            threads=self.labeled.specification.thread_safe,
            progress=options.progress,
        )
        return sums or PassSums()

    def samples(self, wanted: Sequence[Sampled]) -> tuple[list[TwoPhaseSample], PassSums]:
        """Make one pass, and join each batch's sums to its labeled rows."""
        summands = []
        for _, features, regressions in wanted:
            collinear = any(regression.nearly_collinear for regression in regressions)
            by_cell = bool(self.cells.values or features.coders or features.keyed)
            coordinates = Coordinates.suited_to(features, collinear, centre=by_cell)
            keys = features.coders, features.grams_by, features.keyed
            summands.append(FeatureSummand(features.map, coordinates, *keys))
        summed = self.aggregate([each.batch.keys for each in wanted], summands)
        bases = [summand.coordinates.basis for summand in summands]
        return self.assemble(wanted, summed.by_summand(len(wanted)), bases, summed), summed

    def assemble(
        self,
        wanted: Sequence[Sampled],
        sums: Sequence[Mapping[Hashable, Moments]],
        bases: Sequence[Array | None],
        summed: PassSums,
    ) -> list[TwoPhaseSample]:
        """Join each batch's labeled rows to its sums, in the coordinates that its basis undoes."""
        options = with_spelled_groups(self.tables.options, self.labeled.schema.keys)
        design = self.design or self._find_design(sums, summed)
        if options.population_means is not None and options.by:
            given, _ = means_by_group(options, wanted[0].features.map.names)
            fitted = {key for each in wanted for key in each.batch.keys}
            summed.unused.update({key: 0 for key in given if key not in fitted})
        samples = []
        for (batch, features, regressions), own, basis in zip(wanted, sums, bases, strict=True):
            domain = design if len(batch.members) == design.nobs else design.take(batch.members)
            rows = (
                features.centred,
                features.shift,
                domain.in_groups(batch.groups),
            )
            if options.population_means is not None:
                means = known_means(options, batch.keys, features, regressions)
                samples.append(TwoPhaseSample.with_known_means(*rows, means))
                continue
            if features.coders or features.keyed:  # their fits take each set as a whole
                own = {name: moments.merged() for name, moments in own.items()}
            sample = self.sample(*rows, own, basis)
            if options.ideal and not sample.others.count.all():
                place = options.place(batch.keys[sample.others.count.argmin()])
                raise DataError(f"The population table has no complete rows{place}.")
            keys = {name: coder(batch.rows) for name, coder in features.coders.items()}
            samples.append(replace(sample, keys=keys, least_weight=summed.least_weight))
        return samples

    def sample(
        self,
        features: Array,
        shift: Array,
        design: SamplingDesign,
        sums: Mapping[Hashable, Moments],
        basis: Array | None = None,
    ) -> TwoPhaseSample:
        """Join some labeled rows to what a `FeatureSummand` made of the others."""
        located = {name: self.index.located(moments) for name, moments in sums.items()}
        sample = TwoPhaseSample.of_sums(
            features, shift, design, located.get("totals"), located.get("grams"), basis
        )
        return replace(sample, ideal=True) if self.tables.options.ideal else sample

    def _find_design(
        self, sums: Sequence[Mapping[Hashable, Moments]], summed: PassSums
    ) -> SamplingDesign:
        labeled = self.labeled
        # With no other rows the labeled ones stand for them all, by their two-phase weights.
        weights = labeled.weights if summed.sums or summed.unused else labeled.two_phase_weights
        counted = [*summed.cell_counts.parts, *self._outside_the_domain()]
        by_cell = [
            own["totals"] for own in sums if "totals" in own and not self.tables.options.ideal
        ]
        design, self.index = self.cells.design(weights, labeled.two_phase_weights, by_cell, counted)
        self.design = replace(design, counted=self.counted)
        return self.design

    def _outside_the_domain(self) -> list[Moments]:
        """Count, by cell, the labeled rows that were dropped and the rows outside a subset."""
        columns = self.cells.columns
        options = self.tables.options
        if not columns.names:
            return []
        names = [*columns.names, *filter(None, [options.weights])]
        frames = [self.labeled.dropped_rows(self.tables.labeled, names, columns.names)]
        frames += [source.collect(source.columns) for source in self.tables.outside]
        counted = []
        for frame in frames:
            if not len(frame) or not set(names) <= set(frame.columns):
                continue
            labeled: Array = np.zeros(len(frame), bool)
            if set(self.labeled.labels.columns) <= set(frame.columns):
                labeled = np.asarray(self.labeled.labels.present(frame).all(axis=0))
            drawn = labeled if options.ideal else np.ones(len(frame), bool)
            counted += columns.cell_counts_of(frame[drawn], options.weights, labeled[drawn])
        return counted

    def dropped_rows(
        self, batches: Sequence[Batch], left_out: Mapping[Key, str], summed: PassSums
    ) -> DroppedRows:
        """Account for every group that some row belongs to, and that is in none of `batches`."""
        groups = [key for batch in batches for key in batch.keys]
        used = sum(len(batch.members) for batch in batches)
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
        return DroppedRows(
            summed.tally,
            reasons,
            self.labeled.rows.size - used + summed.unused.total(),
            self.tables.count_repeated(self.labeled, summed.blocks),
            join.keys if join else None,
            join.differences if join else [],
            self.tables.has_unused_probabilities(),
            self.tables.has_lost_probabilities(),
            # Copies lie in one cluster, whose variance allows for them.
            0 if self.cells.columns.clusters else self.tables.count_duplicates(self.labeled),
        )
