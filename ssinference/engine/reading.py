"""The passes over the unlabeled rows, repeated until every estimand has its estimates."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

from ssinference.core.influence import Influence
from ssinference.core.regression_estimator import WorkingRegression
from ssinference.core.sample import Sample
from ssinference.core.sums import Coordinates, Sums
from ssinference.engine.clusters import LabeledUnits, SamplingUnits
from ssinference.engine.estimand import Estimand, LabeledGroup, Pass
from ssinference.engine.fit import GroupFit, Omissions
from ssinference.engine.known_means import known_means, means_of_groups
from ssinference.engine.labeled import LabeledRows
from ssinference.engine.options import Key
from ssinference.engine.passes import BlockSummer, PassSums
from ssinference.engine.tables import Tables
from ssinference.errors import DataError

GO_ON = 'Pass thin_groups="drop" to go on without it.'


@dataclass(frozen=True)
class Reading:
    """The tables of a fit, with the labeled rows' clusters and strata."""

    tables: Tables
    labeled: LabeledRows
    units: LabeledUnits

    @classmethod
    def of(cls, tables: Tables, labeled: LabeledRows, units: SamplingUnits) -> Reading:
        """Read the labeled rows' clusters and strata, which are named only when fitting."""
        values = [labeled.clusters(tables.labeled, name) for name in units.columns]
        return cls(tables, labeled, LabeledUnits(units, values).fewest_first())

    def estimate(
        self, estimands: Sequence[tuple[LabeledGroup, Estimand]], left_out: Mapping[Key, str]
    ) -> tuple[list[GroupFit], Omissions]:
        """Return each group's fit. `left_out` has the groups that have no estimand, and why."""
        groups = {group.key: group for group, _ in estimands}
        first = {group.key: estimand for group, estimand in estimands}
        regressions = {key: estimand.regressions for key, estimand in first.items()}
        samples, found = self._samples(groups, first, regressions)
        used = sum(len(group.members) for group in groups.values())
        omissions = self.omissions(groups, used, left_out, found)
        outcomes = {key: first[key].influence(samples[key]) for key in groups}
        # Clusters are numbered anew in each pass, so every group must end on the same one.
        passes: dict[Key, Pass] = dict(first)
        while pending := {k: o for k, o in outcomes.items() if not isinstance(o, Influence)}:
            passes = passes | pending if self.units.values else pending
            later, _ = self._samples(groups, passes, regressions)
            outcomes |= {key: passes[key].influence(later[key]) for key in passes}
        fits = []
        for key, influence in outcomes.items():
            assert isinstance(influence, Influence)
            count = found.sums[key].count if key in found.sums else 0
            fits.append(
                GroupFit(groups[key], first[key], samples[key], influence, found.events[key], count)
            )
        return fits, omissions

    def _samples(
        self,
        groups: Mapping[Key, LabeledGroup],
        passes: Mapping[Key, Pass],
        regressions: Mapping[Key, list[WorkingRegression]],
    ) -> tuple[dict[Key, Sample], PassSums]:
        """Make one pass, and join each group's sums to its labeled rows."""
        labeled, options = self.labeled, self.tables.options
        features = {key: step.features for key, step in passes.items()}
        coordinates = {
            key: Coordinates.suited_to(
                each.shift,
                each.centred,
                any(r.fit.regressors.nearly_collinear() for r in regressions[key]),
            )
            for key, each in features.items()
        }
        maps = {key: (each.map, coordinates[key]) for key, each in features.items()}
        found = self.tables.read(labeled, self.units, partial(BlockSummer, groups=maps))
        sums = [found.sums.get(key) or Sums.empty(len(f.shift)) for key, f in features.items()]
        numbering = self.units.number([s.cell_ids for s in sums]) if self.units.values else None
        # With no other rows the labeled ones must stand for them all, by their chances of a label.
        weights = labeled.weights if found.sums or found.unused else labeled.fit_weights
        samples, given = {}, means_of_groups(options, features)
        found.unused.update({key: 0 for key in given if key not in features})
        for index, ((key, each), part) in enumerate(zip(features.items(), sums, strict=True)):
            members = groups[key].members
            clusters, strata, crossed = (
                numbering.of_group(members, index) if numbering else (None, None, ())
            )
            moments = part.moments(coordinates[key], clusters and clusters.unlabeled)
            if options.population_means is not None:
                moments = known_means(given[key], each, regressions[key])
            elif options.ideal:
                if not part.count:
                    raise DataError(
                        f"The population table has no complete rows{options.place(key)}."
                    )
                moments = replace(moments, count=math.inf)
            own = clusters and clusters.labeled
            samples[key] = Sample(
                each.centred,
                each.shift,
                weights[members],
                each.weights,
                own,
                moments,
                strata,
                crossed,
            )
        if numbering is not None:
            numbering.require_two_units(list(samples.values()))
        return samples, found

    def omissions(
        self, groups: Collection[Key], used: int, left_out: Mapping[Key, str], found: PassSums
    ) -> Omissions:
        """Account for every group that some row belongs to and that gets no estimate.

        `groups` do get one, from `used` labeled rows.
        """
        labeled, options, reasons = self.labeled, self.tables.options, dict(left_out)
        for key in [key for key in found.unused if key not in reasons]:
            reasons[key] = "it has no labeled rows"
            if options.thin_groups == "raise" and not options.pool:
                raise DataError(
                    f"The group {options.group_name(key)} has no labeled rows, so nothing can be "
                    f"estimated for it. Label some of its rows, or merge it with another. {GO_ON}"
                )
        for key in sorted((found.seen | labeled.groups_seen) - {*groups, *reasons}, key=str):
            reasons[key] = "it has no complete labeled row"
        repeated = self.tables.count_repeated(labeled, found.blocks)
        twins = self.tables.twins
        return Omissions(
            found.tally,
            reasons,
            labeled.rows.size - used + found.unused.total(),
            repeated,
            twins.keys if twins else None,
            twins.differences if twins else [],
            self.tables.has_unused_chances(),
            self.tables.has_lost_chances(),
        )
