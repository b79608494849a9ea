"""A pass over unlabeled rows: each block becomes moments where it lies, and only those merge."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from ssinference.arrays import Array
from ssinference.arrays.grouping import Grouping, apply_by_code
from ssinference.arrays.moments import Accumulator, Moments
from ssinference.data.label_search import LabelColumns
from ssinference.data.labeled import groups_in
from ssinference.data.options import Key
from ssinference.design.columns import DesignColumns, cell_counts
from ssinference.errors import DataError
from ssinference.fitting.working_regression import LabeledFeatures
from ssinference.formula.covariates import FeatureMap
from ssinference.io.base import Block
from ssinference.io.rows import Rows, Schema, Tally, read_probabilities
from ssinference.labeling.columns import MatchedKeys

_CHUNK_CELLS = 400_000
_LEAST_CHUNK_ROWS = 2_048
_MOST_CHUNK_ROWS = 65_536

# What is summed over the rows of some groups. It yields moments under names of its own choosing,
# tallies events such as unseen levels, and must pickle.
Summand = Callable[[Rows, Tally], Iterable[tuple[Hashable, Moments]]]


@dataclass
class PassSums:
    """Each summand's moments over some blocks of rows, and counts of what happened to the rows."""

    sums: defaultdict[tuple[int, Hashable], Accumulator] = field(
        default_factory=lambda: defaultdict(Accumulator)
    )
    events: defaultdict[int, Tally] = field(default_factory=lambda: defaultdict(Tally))
    tally: Tally = field(default_factory=Tally)
    unused: Tally = field(default_factory=Tally)  # complete rows, by a group that is not summed
    seen: set[Key] = field(default_factory=set)  # groups of blocks in which rows were dropped
    cell_counts: Accumulator = field(default_factory=Accumulator)  # where the sums lack rows
    least_weight: float = np.inf
    blocks: list[pd.DataFrame] = field(default_factory=list)  # kept only while there is room
    room: int = 0  # in rows

    def merge(self, other: PassSums) -> PassSums:
        """Add another's rows to these, in place."""
        for name, accumulator in other.sums.items():
            self.sums[name].merge(accumulator)
        for index, events in other.events.items():
            self.events[index].update(events)
        self.tally.update(other.tally)
        self.unused.update(other.unused)
        self.seen |= other.seen
        self.cell_counts.merge(other.cell_counts)
        self.least_weight = min(self.least_weight, other.least_weight)
        self.room = self.room - sum(map(len, other.blocks)) if other.blocks else -1
        self.blocks = self.blocks + other.blocks if self.room >= 0 else []
        return self

    def by_summand(self, count: int) -> list[dict[Hashable, Moments]]:
        """Return the finished moments of each of `count` summands. One that met no row has none."""
        finished: list[dict[Hashable, Moments]] = [{} for _ in range(count)]
        for (index, name), accumulator in self.sums.items():
            finished[index][name] = accumulator.total()
        return finished


@dataclass(frozen=True)
class BlockAccumulator:
    """Turns a block of rows into sums. It pickles, so it can run on any worker.

    Attributes
    ----------
    summands, places
        What is summed, and for each group its summand and its place among that one's groups.
    adopts
        Whether the one summand also gets the rows of other groups. Its sums then name the groups.
    labels, skip
        Rows that have these columns are labeled and are skipped, as are those that a key finds.
    keep
        The most rows to keep, for comparison with the labeled ones.
    """

    schema: Schema
    summands: Sequence[Summand]
    places: Mapping[Key, tuple[int, int]]
    design_columns: DesignColumns
    adopts: bool = False
    labels: LabelColumns | None = None
    skip: MatchedKeys | None = None
    keep: int = 0

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        columns = [*self.schema.names, *self.design_columns.names]
        if self.labels is not None:
            return [*columns, *self.labels.columns]
        if self.skip is not None:
            return [*columns, *self.skip.key.columns]
        return columns

    def __call__(self, block: Block) -> PassSums:
        """Sum one block."""
        summed = PassSums(room=self.keep - len(block.frame))
        if summed.room >= 0:
            summed.blocks.append(block.frame)
        plain = self._plain_sums(block.frame)
        if plain is not None:
            summed.sums[0, "grams"].add(plain)
            summed.least_weight = 1.0
            return summed

        typed = self._typed_rows(block, summed.tally)
        rows = self.schema.complete(typed, summed.tally)
        some_dropped = rows.size < typed.size
        # Rows that get into no group's sums are still units of the design.
        if typed.cells and (some_dropped or self.design_columns.counts_every_row):
            summed.cell_counts.add(
                cell_counts(typed.cells, typed.ids, typed.weights, labeled=False)
            )
        if self.schema.keys and some_dropped:
            summed.seen = groups_in(typed)
        for index, own_rows in self._by_summand(rows, summed.unused):
            least_weight = 1.0 if own_rows.weights is None else own_rows.weights.min()
            summed.least_weight = min(summed.least_weight, least_weight)
            for name, moments in self.summands[index](own_rows, summed.events[index]):
                ids = {key: own_rows.ids[key] for key in moments.keys if key in own_rows.ids}
                summed.sums[index, name].add(replace(moments, ids={**ids, **moments.ids}))
        return summed

    def _typed_rows(self, block: Block, tally: Tally) -> Rows:
        """Return the block's unlabeled rows with their cells, and with any gaps still in them."""
        frame = block.frame
        position: int | Array = block.start
        skipped = self._skipped(block)
        if skipped is not None:
            kept = np.flatnonzero(~skipped)
            frame = frame.take(kept)
            position = kept + block.start
        typed = self.schema.convert(frame, block.where, position)
        if self.schema.label_prob is not None:
            probabilities = read_probabilities(frame[self.schema.label_prob], typed, required=False)
            quarter_octaves = pd.Series(np.ceil(4 * np.log2(probabilities))).value_counts()
            for step, count in quarter_octaves.items():
                tally["label_prob", 2 ** (step / 4)] += count
        # A row that a gap will drop, as one in an absorbed factor does, needs no cluster there.
        required = self.schema.types.keys() - self.schema.fills.keys()
        for name in required.intersection(self.design_columns.names):
            if (gaps := frame[name].isna().to_numpy()).any():
                self.schema.complete(typed.take(np.flatnonzero(gaps)), tally)
                frame = frame[~gaps]
                typed = typed.take(np.flatnonzero(~gaps))
        if not self.design_columns.names or not typed.size:
            return typed
        cells, ids = self.design_columns.read(frame, typed)
        return replace(typed, cells=cells, ids=ids)

    def _by_summand(self, rows: Rows, unused: Tally) -> Iterator[tuple[int, Rows]]:
        """Yield each summand's rows with their places among its groups, and count the others."""
        if not rows.size:
            return
        if not self.schema.keys:
            yield 0, rows
            return
        groups = rows.groups(list(rows.keys))
        summands, places = np.array([self.places.get(key, (-1, 0)) for key in groups.values]).T
        strangers = np.flatnonzero(summands < 0)
        if self.adopts:
            keys = [*self.places, *(groups.values[code] for code in strangers)]
            rows = replace(rows, ids=rows.ids | {"group": np.fromiter(keys, object, len(keys))})
            summands[strangers] = 0
            places[strangers] = len(self.places) + np.arange(len(strangers))
        elif len(strangers):
            counts = np.bincount(groups.codes).tolist()
            unused.update({groups.values[code]: counts[code] for code in strangers})
        if self.adopts or len(self.places) > len(self.summands):
            rows = replace(rows, cells=rows.cells | {"group": places.take(groups.codes)})
        if not summands.any():
            yield 0, rows
            return
        present, codes = np.unique(summands, return_inverse=True)
        by_summand = Grouping(codes.take(groups.codes), len(present), groups.codes)
        for index, members in zip(present.tolist(), by_summand.members, strict=True):
            if index >= 0:
                yield index, rows.take(members)

    def _skipped(self, block: Block) -> Array | None:
        if self.labels is not None:
            return np.asarray(self.labels.present(block.frame).all(axis=0))
        return None if self.skip is None else self.skip.rows(block)

    def _plain_sums(self, frame: pd.DataFrame) -> Moments | None:
        """Sum a block as it lies, if its columns are the features and prove to have no gaps."""
        schema = self.schema
        summand = self.summands[0]
        roles = schema.keys, schema.weights, schema.label_prob, self.design_columns.names
        if self.labels or self.skip or schema.fills or any(roles):
            return None
        if not isinstance(summand, FeatureSummand) or summand.coders or not len(frame):
            return None
        plain = summand.map.plain_columns == list(frame.columns)
        if not plain or any(dtype != np.float64 for dtype in frame.dtypes):
            return None
        values = frame.to_numpy()
        sums = Accumulator()
        step = _chunk_rows(values.shape[1])
        if summand.coordinates.shift is None:  # nothing is copied, so the cache matters less
            step *= 4
        with np.errstate(all="ignore"):
            for start in range(0, len(frame), step):
                features = summand.coordinates.shifted(values[start : start + step], None)
                sums.add(Moments.with_grams({}, summand.coordinates.rotated(features, None), None))
            total = sums.total().merged()
        return total if np.isfinite(np.asarray(total.gram)).all() else None


@dataclass(frozen=True)
class Coordinates:
    """What is done to features before they are summed, so that their squares keep their digits.

    Attributes
    ----------
    shift, rotation : (G, p), (G, p, p), optional
        Each group's labeled means, and the axes of its labeled features. A group beyond the G has
        the last.
    basis : (G, p + 1, p + 1), optional
        The matrix that undoes them: (1, features - labeled mean) = (summed z) @ basis.
    """

    shift: Array | None = None
    rotation: Array | None = None
    basis: Array | None = None

    @classmethod
    def suited_to(cls, features: LabeledFeatures, collinear: bool, centre: bool) -> Coordinates:
        """Do only what the labeled features call for, but shift them if asked to `centre`."""
        groups = features.groups
        if (centre or groups.count > 1) and not collinear:
            return cls(features.shift)
        basis = np.tile(np.eye(features.width + 1), (groups.count, 1, 1))
        if not collinear:
            squares = np.einsum("ij,ij->j", features.centred, features.centred)
            if (np.abs(features.shift) > 4 * np.sqrt(squares / groups.sizes)).any():
                return cls(features.shift)
            basis[:, 0, 1:] = -features.shift
            return cls(None, None, basis)
        # Squares would lose the short axes, so sum along the axes.
        grams = groups.cross_sums(features.centred, features.centred) / groups.sizes[:, None, None]
        scale = np.sqrt(np.diagonal(grams, axis1=1, axis2=2))[:, :, None]
        scale = np.where(scale > 0, scale, 1)
        _, axes = np.linalg.eigh(grams / scale / scale.transpose(0, 2, 1))
        basis[:, 1:, 1:] = (axes * scale).transpose(0, 2, 1)
        return cls(features.shift, axes / scale, basis)

    def shifted(self, features: Array, groups: Array | None, out: Array | None = None) -> Array:
        """Take each row's shift off its features (m, p), into `out` if there is anything to do."""
        if self.shift is None:
            return features
        shifts = self.shift if groups is None else self.shift.T.take(groups, axis=1, mode="clip").T
        return np.asarray(np.subtract(features, shifts, out=out))

    def rotated(self, features: Array, groups: Array | None) -> Array:
        """Turn shifted features (m, p) to their group's axes."""
        if self.rotation is None:
            return features
        return apply_by_code(np.asarray(groups), features, self.rotation)


@dataclass(frozen=True)
class FeatureSummand:
    """The summand of a two-phase sample: some features' "grams", and their "totals" by finer keys.

    Attributes
    ----------
    coders, grams_by
        Further keys of the totals, each with the function that gives the rows' codes; and those of
        them that the grams have too.
    keyed
        Gives rows further keys of the totals, with `ids`, where the labeled rows lack some values.
    """

    map: FeatureMap
    coordinates: Coordinates = Coordinates()
    coders: Mapping[str, Callable[[Rows], Array]] = field(default_factory=dict)
    grams_by: tuple[str, ...] = ()
    keyed: Callable[[Rows], Rows] | None = None

    def __call__(self, rows: Rows, tally: Tally) -> Iterator[tuple[Hashable, Moments]]:
        """Sum some rows."""
        if self.keyed is not None:
            rows = self.keyed(rows)
        for chunk, features in chunks(rows, self.map, tally):
            with np.errstate(all="ignore"):
                sums = self.sums(chunk, features.T)
            if not np.isfinite(np.asarray(sums["grams"].gram)).all():
                self.map.matrix(chunk)  # names the term and the row
                raise DataError(
                    f"The values in {rows.where} are too large to square. Rescale them."
                )
            yield from sums.items()

    def sums(self, rows: Rows, features: Array) -> dict[Hashable, Moments]:
        """Sum some rows' features (m, p), which it may overwrite."""
        keys = rows.cells | {name: coder(rows) for name, coder in self.coders.items()}
        groups = keys.get("group")
        clustered = "cluster" in keys
        features = self.coordinates.shifted(features, groups, out=features)
        sums: dict[Hashable, Moments] = {}
        if keys.keys() - {"group"}:
            # Tests of the design read the squares: of the weights, and in experiments of all of z.
            squares = 0 if clustered else 1 + features.shape[1] * bool(self.coders)
            ids = {name: rows.ids[name] for name in keys if name in rows.ids}
            totals = Moments.of_rows(keys, features, rows.weights, squares)
            sums["totals"] = replace(totals, ids=ids)
        coarse = ["group", *self.grams_by] if clustered else ["group", "stratum", *self.grams_by]
        keys = {name: keys[name] for name in coarse if name in keys}
        features = self.coordinates.rotated(features, groups)
        sums["grams"] = Moments.with_grams(keys, features, rows.weights, scatter=not clustered)
        return sums


def chunks(rows: Rows, feature_map: FeatureMap, tally: Tally) -> Iterator[tuple[Rows, Array]]:
    """Yield some rows in parts, each with its features (p, m), which the next part overwrites."""
    width = feature_map.hidden + len(feature_map.names)
    step = _chunk_rows(width)
    buffer = np.empty((width, min(step, rows.size)))
    for start in range(0, rows.size, step):
        chunk = rows.take(slice(start, start + step))
        yield chunk, feature_map.fill(chunk, buffer[:, : chunk.size], tally)


def _chunk_rows(width: int) -> int:
    """Choose how many rows' features fit the processor's cache, yet outweigh Python's overhead."""
    rows = min(max(_CHUNK_CELLS // (width + 1), _LEAST_CHUNK_ROWS), _MOST_CHUNK_ROWS)
    return rows // 1024 * 1024
