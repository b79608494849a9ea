"""A model's tables, and the reading of them into one sample a group."""

from __future__ import annotations

import copy
import hashlib
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ssinference.design.working import Plan
from ssinference.errors import DataError, counted, listing
from ssinference.estimation import Array
from ssinference.estimation.sample import Sample
from ssinference.estimation.sums import Sums
from ssinference.models import cautions
from ssinference.models.known_means import known_means
from ssinference.models.labeled import Labeled, require_usable_columns
from ssinference.models.options import Options
from ssinference.models.unlabeled import (
    Reducer,
    Totals,
    as_unlabeled,
    number_clusters,
)
from ssinference.tables.columns import Coded
from ssinference.tables.rows import Schema, Tally
from ssinference.tables.sources import Source, as_source


@dataclass(frozen=True)
class Gathered:
    """The outcome of one pass: a sample a group, and what happened on the way."""

    samples: list[Sample]
    dropped: int
    details: list[str]
    cautions: list[str]


def _identity(table: Any) -> Any:
    """Return what tells one table from another: its files, or else the object itself."""
    if isinstance(table, str | os.PathLike):
        return [os.path.realpath(table)]
    scanned = not isinstance(table, pd.DataFrame) and getattr(table, "paths", None)
    return list(map(os.path.realpath, scanned)) if isinstance(scanned, tuple) else id(table)


class Tables:
    """The labeled table, and the unlabeled rows or the population if there is one."""

    def __init__(self, labeled: Any, unlabeled: Any, options: Options) -> None:
        if options.ideal and unlabeled is not None:
            raise DataError(
                "Unlabeled rows have nothing to add when the population is known. Give unlabeled, "
                "or population= or population_means=, but not both."
            )
        if unlabeled is not None and _identity(unlabeled) == _identity(labeled):
            raise DataError(
                "The same table is given as labeled and as unlabeled, which would count its rows "
                "twice. Give it once: its rows without a response are the unlabeled ones."
            )
        self.options, self.role = options, "population" if options.ideal else "unlabeled"
        self.labeled = as_source(labeled, "labeled")
        if self.labeled.one_shot:
            self.labeled = as_source([self.labeled.collect()], "labeled")
        other = options.population if options.ideal else unlabeled
        if other is labeled:
            self.other: Source | None = self.labeled
        else:
            self.other = None if other is None else as_source(other, self.role)

    def require_second_pass(self) -> None:
        """Refuse a fit that needs the other rows again when they cannot be had again."""
        if self.other is not None and self.other.one_shot:
            raise DataError(
                f"A fit with other clusters, or none, must read the {self.role} rows again, but "
                "they came from an iterator or stream that an earlier fit() used up. Build the "
                "model again with a fresh one, or pass a list of frames or a path."
            )

    def _schema(self, labeled: Labeled, source: Source, clusters: str | None) -> Schema:
        chances, present = self.options.label_prob, source.columns
        schema = replace(labeled.schema, label_prob=chances if chances in present else None)
        if not self.options.ideal:
            return replace(schema, clusters=clusters)
        # A population is whole, so it needs no sampling weights, clusters or chances of a label.
        weights = schema.weights if schema.weights in present else None
        return replace(schema, weights=weights, label_prob=None)

    def check(self, labeled: Labeled) -> None:
        """Refuse, before anything long, a table that lacks a column."""
        if self.other is not None and (self.other.columns or self.other.frame is None):
            require_usable_columns(self._schema(labeled, self.other, None).names, self.other)

    def with_clusters(self, groups: Any) -> tuple[Tables, str | None, Any]:
        """Return tables that hold the clusters, their column, and a key that identifies them."""
        if groups is None or isinstance(groups, str):
            return self, groups, groups
        sources = [self.labeled, *filter(None, [None if self.options.ideal else self.other])]
        frames = [source.frame for source in sources if source.frame is not None]
        if len(frames) < len(sources):
            raise DataError('With tables that are not in memory, "groups" must name a column.')
        parts = split_by_table(groups, frames, 'cov_kwds["groups"]')
        tables, name = copy.copy(self), "(groups)"
        tables.labeled = as_source(frames[0].assign(**{name: parts[0]}), "labeled")
        if len(frames) > 1:
            tables.other = as_source(frames[1].assign(**{name: parts[1]}), self.role)
        hashes = b"".join(pd.util.hash_array(np.asarray(part)).tobytes() for part in parts)
        return tables, name, (name, hashlib.sha256(hashes).digest())

    def _read(
        self,
        labeled: Labeled,
        groups: Any,
        column: str | None,
        clusters: Coded | None,
        threads: bool,
    ) -> Totals:
        options, totals = self.options, Totals()
        passes = (
            [(self.labeled, labeled.labels)] if labeled.other_rows and not options.ideal else []
        )
        for source, skip in [*passes, (self.other, None)]:
            if source is None or (source.frame is not None and source.frame.shape == (0, 0)):
                continue
            schema = self._schema(labeled, source, column)
            if schema.clusters is not None and schema.clusters not in source.columns:
                raise DataError(
                    f"Column {schema.clusters!r} is absent from {source.name}. Give every row its "
                    "cluster, or an ID of its own if unlabeled rows were drawn one by one."
                )
            text = schema.text
            if schema.clusters is not None and clusters and isinstance(clusters.values[0], str):
                text.append(schema.clusters)
            read = source.reduce(
                [*schema.names, *(skip.columns if skip else ())],
                Reducer(schema, groups, skip),
                Totals.merge,
                text=text,
                chunk_size=options.chunk_size,
                threads=threads,
                progress=options.progress,
            )
            totals = totals if read is None else totals.merge(read)
        return totals

    def gather(
        self,
        labeled: Labeled,
        plans: list[Plan],
        column: str | None,
        clusters: Coded | None,
        threads: bool,
    ) -> Gathered:
        """Read every unlabeled row once, and join the sums to each group's labeled rows."""
        options = self.options
        groups = {plan.key: (plan.stack, plan.coordinates()) for plan in plans}
        totals = self._read(labeled, groups, column, clusters, threads)
        sums = [totals.sums.get(plan.key) or Sums.empty(len(plan.shift)) for plan in plans]
        codes = None
        other_codes: Sequence[Array | None] = [None] * len(plans)
        if clusters is not None:
            codes, other_codes = number_clusters(clusters, sums, str(column))
        # With no other rows the labeled ones must stand for them all, by their chances of a label.
        weights = labeled.weights if any(part.count for part in sums) else labeled.fit_weights
        samples = []
        for plan, part, part_codes in zip(plans, sums, other_codes, strict=True):
            rest = as_unlabeled(part, groups[plan.key][1], part_codes)
            if options.population_means is not None:
                rest = known_means(options.population_means, plan)
            elif options.ideal:
                if not part.count:
                    raise DataError(
                        f"The population table has no complete rows{options.place(plan.key)}."
                    )
                rest = replace(rest, count=math.inf)
            own = None if codes is None else codes[plan.members]
            samples.append(
                Sample(
                    plan.features, plan.shift, weights[plan.members], plan.fit_weights, own, rest
                )
            )
        found = self._cautions(labeled, totals.tally, samples)
        for plan, sample, part in zip(plans, samples, sums, strict=True):
            size = part.count + (0 if part.count and sample.ideal else len(plan.members))
            found += plan.cautions
            found += cautions.unseen_levels(plan, totals.events[plan.key], size, options)
            for working in plan.regressions:
                found += cautions.broken_aliases(
                    plan, working, sample, options.place(plan.key, working.arm)
                )
        tally = labeled.tally + totals.tally
        return Gathered(
            samples,
            tally["incomplete",] + tally["weightless",],
            self._details(labeled, tally),
            found,
        )

    def _details(self, labeled: Labeled, tally: Tally) -> list[str]:
        filled = [
            f"{event[1]} ({count:,})" for event, count in tally.items() if event[0] == "filled"
        ]
        details = [f"Gaps filled: {', '.join(filled)}"] if filled else []
        if self.options.ideal and labeled.other_rows:
            rows = counted(labeled.other_rows, "row")
            details.append(f"Not needed, as the means are known: {rows} without a response.")
        return details

    def _cautions(self, labeled: Labeled, tally: Tally, samples: list[Sample]) -> list[str]:
        found = list(cautions.lost_rows(labeled.tally, tally, self.role, labeled.schema))
        if labeled.partial:
            found.append(
                f"Only some of the responses {listing(labeled.labels.columns)} are present in "
                f"{counted(labeled.partial, 'row')}, which count as unlabeled. Fit each response "
                "alone to use all of its labels."
            )
        if self.options.label_prob and 0 < sum(s.unlabeled.count for s in samples) < math.inf:
            found += cautions.implausible_label_prob(
                labeled.weights, labeled.fit_weights, samples, samples[0].clusters is not None
            )
        return found


def split_by_table(values: Any, frames: list[pd.DataFrame], name: str) -> list[Any]:
    """Share out one value a row, given as one array or as an array a table."""
    sizes = [len(frame) for frame in frames]
    paired = isinstance(values, tuple) and all(np.ndim(part) == 1 for part in values)
    if paired and [len(part) for part in values] == sizes:
        parts = list(values)
    elif not paired and np.ndim(values) == 1 and len(values) == sum(sizes):
        whole = values if len(frames) == 1 else pd.Series(values).array
        parts = [whole] if len(frames) == 1 else [whole[: sizes[0]], whole[sizes[0] :]]
    else:
        raise DataError(
            f"{name} needs a value for each of the {' + '.join(f'{size:,}' for size in sizes)} "
            "rows: one array with the labeled table's rows first, or a tuple of an array a table."
        )
    for part, frame in zip(parts, frames, strict=True):
        if not isinstance(part, pd.Series) or part.index.equals(frame.index):
            continue
        # A frame made from arrays has no index to match, unless the Series holds its very rows.
        if not frame.index.equals(pd.RangeIndex(len(frame))) or part.index.isin(frame.index).all():
            raise DataError(f"The index of {name} differs from its table's. Align them first.")
    return [pd.Series(part).array for part in parts]
