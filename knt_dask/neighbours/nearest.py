"""Exact search of a whole table for some queries, by cosine, in one read."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.folds import Block, Fold, Tally
from knt_dask.core.row_bits import RowBits
from knt_dask.neighbours.directions import with_lengths

NOBODY = -1
_TILE_CELLS = 2**21
_FEWEST_TILE_ROWS = 256


class Neighbours(NamedTuple):
    """For each query, the nearest first. Of equally near rows the earlier comes first, and `NOBODY` fills the end."""

    rows: Array
    similarities: Array
    counts: Array
    """How many rows in all reach the search's `least`, if it has one."""

    def merge(self, later: "Neighbours") -> "Neighbours":
        similarities = np.hstack([self.similarities, later.similarities])
        order = np.argsort(-similarities, kind="stable")[:, : self.rows.shape[1]]
        rows = np.take_along_axis(np.hstack([self.rows, later.rows]), order, axis=1)
        return Neighbours(rows, np.take_along_axis(similarities, order, axis=1), self.counts + later.counts)


@dataclass(frozen=True, eq=False)
class NearestFold(Fold[Neighbours]):
    queries: Array
    """As `with_lengths` gives them. They are not normalised, so that small whole numbers tie exactly."""
    lengths: Array
    own_rows: Array
    """For each query a row that it must not find, or `NOBODY`."""
    k: int
    least: float | None = None
    """The least similarity of a neighbour."""
    among: RowBits | None = None
    label = "Searching for neighbours"

    @classmethod
    def of(
        cls, values: Array, own_rows: Array, k: int, *, least: float | None = None, among: RowBits | None = None
    ) -> "NearestFold":
        return cls(*with_lengths(values), own_rows, k, least, among)

    def chunk(self, block: Block) -> Neighbours:
        tally = self.tally()
        tally.take(block)
        return tally.state()

    def search(self, values: Array, rows: Array) -> Neighbours:
        """Among rows in memory, whose numbers rise."""
        return self.chunk(Block(values, 0, rows))

    def tally(self) -> "_NearestTally":
        return _NearestTally(self)


class _NearestTally(Tally[Neighbours]):
    """A row is looked at only if it beats a query's last neighbour so far, which few do after the first tile."""

    def __init__(self, fold: NearestFold) -> None:
        shape = len(fold.queries), fold.k
        self._search, self._counts = fold, np.zeros(shape[0], np.int64)
        self._rows, self._scores = np.full(shape, NOBODY), np.full(shape, -np.inf, np.float32)

    def take(self, block: Block) -> None:
        fold, (values, lengths) = self._search, with_lengths(block.values)
        rows, usable = block.rows, lengths > 0
        if fold.among is not None:
            usable &= fold.among.has(rows)
        if not usable.all():
            values, lengths, rows = values[usable], lengths[usable], rows[usable]
        step = max(_FEWEST_TILE_ROWS, _TILE_CELLS // max(len(fold.queries), 1))
        for tile in (slice(start, start + step) for start in range(0, len(rows) if len(fold.queries) else 0, step)):
            scores = fold.queries @ values[tile].T
            scores /= lengths[tile]
            at = np.searchsorted(rows[tile], fold.own_rows) % scores.shape[1]
            is_own = rows[tile][at] == fold.own_rows
            scores[is_own, at[is_own]] = -np.inf
            self._take(scores, rows[tile])

    def _take(self, scores: Array, rows: Array) -> None:
        """A score is a similarity times the query's length."""
        fold, best = self._search, scores.max(axis=1)
        least = np.full_like(best, np.finfo(np.float32).min) if fold.least is None else fold.least * fold.lengths
        if fold.least is not None and len(some := np.flatnonzero(best >= least)):
            self._counts[some] += np.count_nonzero(scores[some] >= least[some, None], axis=1)
        bar = np.maximum(np.nextafter(self._scores[:, -1], np.inf), least)
        if not len(some := np.flatnonzero(best >= bar)):
            return
        scores, bar = scores if len(some) == len(scores) else scores[some], bar[some, None]
        passes = scores >= bar
        if np.count_nonzero(passes) > 2 * fold.k * len(some):
            passes &= scores >= np.partition(scores, -fold.k)[:, -fold.k, None]
        query, at = np.divmod(np.flatnonzero(passes), len(rows))
        place = fold.k + np.arange(len(at)) - np.searchsorted(query, query)
        found, values = np.full((len(some), place.max() + 1), NOBODY), scores[query, at]
        kept = np.full(found.shape, -np.inf, np.float32)
        found[:, : fold.k], kept[:, : fold.k] = self._rows[some], self._scores[some]
        found[query, place], kept[query, place] = rows[at], values
        order = np.argsort(-kept, kind="stable")[:, : fold.k]
        self._rows[some], self._scores[some] = (np.take_along_axis(one, order, axis=1) for one in (found, kept))

    def state(self) -> Neighbours:
        return Neighbours(self._rows, self._scores / self._search.lengths[:, None].astype(np.float64), self._counts)
