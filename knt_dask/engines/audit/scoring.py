"""The audit's second pass: each row's scores, summed in bins. And a last look at the rows near some bin edges."""

import operator
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.audit.bins import Binned, Bins
from knt_dask.core.audit.gauge import Gauge, RowScores
from knt_dask.core.audit.histograms import COMPONENT_CELLS, DISTANCE_CELLS
from knt_dask.core.audit.repeats import ZERO_HASH, hash_rows
from knt_dask.core.audit.row_sets import RowSet
from knt_dask.engines.audit.survey import row_lengths
from knt_dask.engines.stage import Job, Stage
from knt_dask.engines.table import Block, BlockReader, Fold, Table

FARTHEST_ROWS = 1000
_TILE_CELLS = 2**18
_FEWEST_TILE_ROWS = 512


@dataclass(frozen=True)
class SetAside:
    """Rows that a finding of the first pass accounts for. Left in, they would come back as outliers or clusters."""

    zero: bool
    copies: Array
    """The hashes of rows with many copies."""
    unit: bool | None
    """True for the rows of unit length, False for all the others, None for neither."""
    unit_tolerance: float

    def split(self, values: Array) -> tuple[Array, list[Array]]:
        """Which rows are ordinary, and which are each of `copies`."""
        ordinary, copies = np.ones(len(values), bool), []
        if self.zero or len(self.copies):
            hashes = hash_rows(values)
            copies = [hashes == copy for copy in self.copies]
            ordinary &= ~np.any([self.zero & (hashes == ZERO_HASH), *copies], axis=0)
        if self.unit is not None:
            ordinary &= (np.abs(row_lengths(values) - 1) <= self.unit_tolerance) != self.unit
        return ordinary, copies


class Scores(NamedTuple):
    """Of the ordinary rows."""

    sums: Binned
    """The count, the normal scores, their squares, and the log distances."""
    directions: Binned
    distances: Binned
    components: Binned
    farthest_rows: Array
    farthest: Array
    """Log distances, the largest first."""

    def merge(self, later: "Scores") -> "Scores":
        return Scores(
            self.sums.merge(later.sums),
            self.directions.merge(later.directions),
            self.distances.merge(later.distances),
            self.components.merge(later.components),
            *_farthest(
                np.concatenate([self.farthest_rows, later.farthest_rows]),
                np.concatenate([self.farthest, later.farthest]),
            ),
        )


class Scored(NamedTuple):
    scores: Scores | None
    copies: list[RowSet]


def _farthest(rows: Array, log_distances: Array) -> tuple[Array, Array]:
    order = np.argsort(-log_distances, kind="stable")[:FARTHEST_ROWS]
    return rows[order], log_distances[order]


def _merge_scores(first: Scores | None, second: Scores | None) -> Scores | None:
    return first.merge(second) if first and second else first or second


@dataclass(frozen=True)
class ScoreFold(Fold[Scored]):
    gauge: Gauge
    aside: SetAside
    bins: Bins
    label = "Scoring the rows"

    def chunk(self, block: Block) -> Scored:
        ordinary, copies = self.aside.split(block.values)
        tiles = (self._summed(*tile) for tile in self.tiles(block.values, block.rows, ordinary))
        sets = [RowSet.of(chosen, block.position, block.rows) for chosen in copies]
        return Scored(reduce(_merge_scores, tiles, None), sets)

    @staticmethod
    def merge(first: Scored, second: Scored) -> Scored:
        copies = [one.merge(other) for one, other in zip(first.copies, second.copies, strict=True)]
        return Scored(_merge_scores(first.scores, second.scores), copies)

    def tiles(self, values: Array, rows: Array, chosen: Array) -> Iterator[tuple[Array, RowScores]]:
        step = max(_FEWEST_TILE_ROWS, _TILE_CELLS // values.shape[1])
        for start in range(0, len(values), step):
            tile = slice(start, start + step)
            kept = slice(None) if chosen[tile].all() else chosen[tile]
            if len(rows[tile][kept]):
                yield rows[tile][kept], self.gauge.measure(values[tile][kept])

    def _summed(self, rows: Array, scores: RowScores) -> Scores:
        gauge, bins, ones = self.gauge, rows // self.bins.width, np.ones(len(rows))
        normal = gauge.normal_scores(scores.log_distances)
        component_cells = COMPONENT_CELLS.cell_of(gauge.standard_components(scores.components))
        return Scores(
            Binned.sums(bins, np.column_stack([ones, normal, normal**2, scores.log_distances]), ones),
            Binned.sums(bins, scores.whitened, scores.inverse_lengths),
            Binned.tally(bins, gauge.distance_cells(scores.log_distances)[:, None], DISTANCE_CELLS.size),
            Binned.tally(bins, component_cells, COMPONENT_CELLS.size),
            *_farthest(rows, scores.log_distances),
        )


class Window(NamedTuple):
    """The rows `start` to `stop`, scored by their log distance or, given one, along a direction."""

    start: int
    stop: int
    direction: Array | None


Scanned = tuple[Array, Array]
"""The numbers and the scores of a window's ordinary rows."""


def read_windows(table: Table, fold: ScoreFold, windows: list[Window]) -> list[Scanned]:
    """Reads only the partitions that hold the windows."""
    jobs = [
        Job(partial(_score_windows, reader), reader.inputs)
        for reader, partition in zip(table.readers(), table.source.partitions(), strict=True)
        if any(window.start < partition.stop and partition.start < window.stop for window in windows)
    ]
    parts = table.run(Stage("Locating row ranges", jobs, operator.add, (fold, windows), graph=table.source.graph()))
    return [
        (
            np.concatenate([np.empty(0, np.int64), *(rows for at, rows, _ in parts if at == index)]),
            np.concatenate([np.empty(0), *(scores for at, _, scores in parts if at == index)]),
        )
        for index in range(len(windows))
    ]


def _score_windows(
    reader: BlockReader, shared: tuple[ScoreFold, list[Window]], *inputs: Any
) -> list[tuple[int, Array, Array]]:
    fold, windows = shared
    parts = []
    for block in reader(*inputs):
        for index, window in enumerate(windows):
            inside = slice(*np.searchsorted(block.rows, [window.start, window.stop]))
            values = block.values[inside]
            for rows, scores in fold.tiles(values, block.rows[inside], fold.aside.split(values)[0]):
                if window.direction is None:
                    parts.append((index, rows, scores.log_distances))
                else:
                    parts.append((index, rows, scores.whitened @ window.direction * scores.inverse_lengths))
    return parts
