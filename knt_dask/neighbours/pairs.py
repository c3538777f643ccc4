"""Finds the pairs of near copies among rows in memory: exactly among a few thousand, and else cell by cell."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.hashing import mix
from knt_dask.neighbours.cells import TRAINING_ROWS, TRIAL_ROWS, SphereCells
from knt_dask.neighbours.directions import ROUNDING, Directions
from knt_dask.neighbours.links import FoundPairs, Links, components
from knt_dask.neighbours.sieve import Sieve

_TILE_ROWS, _TILE_COLUMNS = 512, 4096
# Cutting rows into cells of this size, and searching those, costs about as much as so many comparisons for each.
_CELL_ROWS, _MOST_CELLS, _CUTTING_COST = 384, 625, 4000
# A cell that keeps more of its parent's rows than this is not cut again.
_LARGEST_SHARE = 0.75
# The error of a cosine in float32, and the distance within which that is too coarse.
_SINGLE_ERROR, _FINE_DISTANCE = 3e-6, 5e-5
_DOUBLE_ERROR = 1e-8
_DENSE = 8
"""With more hits for each row of a tile, only enough are kept to give its matches and its groups."""


class PairSearch(NamedTuple):
    threshold: float
    split: int | None = None
    """If given, a pair is one row below this number and one from it on."""
    sieve: Sieve | None = None

    def without_copies(self, rows: Directions) -> tuple[Array, Links]:
        """The places of the first row of each direction, and a link to it from each other. The rows' numbers rise."""
        keys = rows.hashes() if self.split is None else rows.hashes() + (rows.rows >= self.split)
        _, firsts, kinds = np.unique(keys, return_index=True, return_inverse=True)
        copies = np.flatnonzero(firsts[kinds] != np.arange(len(keys)))
        return np.sort(firsts), Links(rows.rows[copies], rows.rows[firsts[kinds[copies]]], np.ones(len(copies)))

    def exactly(self, rows: Directions) -> FoundPairs:
        firsts, same = self.without_copies(rows)
        return FoundPairs(self._thinned(self._compared(rows.take(firsts))), same)

    def in_cell(self, rows: Directions) -> FoundPairs:
        """A crowded cell is cut again."""
        firsts, same = self.without_copies(rows)
        return FoundPairs(self._thinned(self._searched(rows.take(firsts) if len(same.later) else rows)), same)

    def _thinned(self, links: Iterator[Links]) -> Links:
        joined = Links.joined(links)
        return joined if not len(joined.later) else joined.thinned() if self.split is None else joined.best()

    def _searched(self, rows: Directions) -> Iterator[Links]:
        n, cost = len(rows.rows), self._comparisons(rows.rows)
        if cost <= _CUTTING_COST * n:
            yield from self._compared(rows)
            return
        count = min(n // _CELL_ROWS, _MOST_CELLS)
        sample = rows.take(np.argsort(mix(rows.rows + n))[: TRIAL_ROWS + count * TRAINING_ROWS])
        places = SphereCells.fit(sample, count, self.threshold).places(rows)
        cells = np.split(places.at, np.flatnonzero(np.diff(places.cell)) + 1)
        # Where the threshold is as wide as the cells, every row is in several of them, and cutting saves nothing.
        if max(map(len, cells)) > _LARGEST_SHARE * n or sum(self._comparisons(rows.rows[at]) for at in cells) > cost:
            yield from self._compared(rows)
            return
        for at in cells:
            yield self._thinned(self._searched(rows.take(at)))

    def _comparisons(self, numbers: Array) -> float:
        left, right = self._sides(numbers)
        return len(left) * len(right) / (1 + (left is right))

    def _sides(self, numbers: Array) -> tuple[Array, Array]:
        places = np.arange(len(numbers))
        if self.split is None:
            return places, places
        return places[numbers >= self.split], places[numbers < self.split]

    def _compared(self, rows: Directions) -> Iterator[Links]:
        """A quick product proposes pairs, and their exact cosine decides. None is below the threshold by rounding."""
        least = self.threshold + ROUNDING * math.sqrt(1 - self.threshold**2) - _DOUBLE_ERROR
        is_fine = 1 - least < _FINE_DISTANCE
        dtype, proposed = (np.float64, least - _DOUBLE_ERROR) if is_fine else (np.float32, least - _SINGLE_ERROR)
        sieve = None if is_fine else self.sieve
        left, right = self._sides(rows.rows)
        for offset in range(0, len(right) if len(left) else 0, _TILE_COLUMNS):
            columns = right[offset : offset + _TILE_COLUMNS]
            across = _Side.of(rows, columns, dtype, sieve)
            for start in range(offset if left is right else 0, len(left), _TILE_ROWS):
                lines = left[start : start + _TILE_ROWS]
                if left is right and start < offset + len(columns):
                    stop = start - offset + len(lines)
                    sides = across.take(slice(start - offset, stop)), across.take(slice(stop))
                else:
                    sides = _Side.of(rows, lines, dtype, sieve), across
                if proposal := _proposed(*sides, proposed):
                    first, second = proposal
                    later, earlier = rows.rows[np.maximum(first, second)], rows.rows[np.minimum(first, second)]
                    links = Links(later, earlier, rows.cosines(first, second))
                    yield links.take(links.similarity >= least)


class _Side(NamedTuple):
    """Of a tile."""

    places: Array
    units: Array
    short: Array | None

    @classmethod
    def of(cls, rows: Directions, places: Array, dtype: type[np.floating], sieve: Sieve | None) -> "_Side":
        units = rows.take(places).units(dtype)
        return cls(places, units, None if sieve is None else sieve.shortened(units))

    def take(self, at: Array | slice) -> "_Side":
        return _Side(self.places[at], self.units[at], None if self.short is None else self.short[at])


def _proposed(down: _Side, across: _Side, least: float) -> tuple[Array, Array] | None:
    if down.short is not None and across.short is not None:
        bounds = _without_own(down.short @ across.short.T, down, across)
        if not len(some := np.flatnonzero(bounds.max(axis=1) >= least)):
            return None
        down, across = down.take(some), across.take(np.flatnonzero(bounds[some].max(axis=0) >= least))
    similarities = _without_own(down.units @ across.units.T, down, across)
    some = np.flatnonzero(similarities.max(axis=1) >= least)
    return _hits(similarities[some], least, down.places[some], across.places) if len(some) else None


def _without_own(products: Array, down: _Side, across: _Side) -> Array:
    """A row is no copy of itself."""
    at = np.searchsorted(across.places, down.places) % len(across.places)
    is_own = across.places[at] == down.places
    products[is_own, at[is_own]] = -1
    return products


def _hits(similarities: Array, least: float, lines: Array, columns: Array) -> tuple[Array, Array]:
    hits, (height, width) = similarities >= least, similarities.shape
    if np.count_nonzero(hits) <= _DENSE * (height + width):
        down, across = np.divmod(np.flatnonzero(hits), width)
        return lines[down], columns[across]
    is_earlier, each_line, each_column = columns[:width] < lines[:, None], np.arange(height), np.arange(width)
    # Each row's best earlier hit, and its first one, through which a dense group is joined at once.
    down = np.concatenate(
        [each_line, each_line, (similarities - 2 * is_earlier.view(np.int8)).argmax(0), hits.argmax(0)]
    )
    best_earlier = (similarities + 2 * is_earlier.view(np.int8) * hits).argmax(1)
    pairs = np.array([down, np.concatenate([best_earlier, hits.argmax(1), each_column, each_column])])
    pairs = pairs[:, hits[*pairs]]
    labels = components(pairs[0], height + pairs[1], height + width)
    down, across = np.hstack([pairs, np.nonzero(hits & (labels[:height, None] != labels[height:]))])
    return lines[down], columns[across]
