"""What is measured of a row by itself. Each measure is taken once, and only if something asks for it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.compiled import row_loops
from knt_dask.core.hashing import hash_rows
from knt_dask.validation.measures.columns import bounded, evenly
from knt_dask.validation.measures.grids import GRID_VALUES, is_coarse
from knt_dask.validation.measures.whitening import ShrunkWhitening

TINY = 1e-30
_TILE_VALUES, _FEWEST_TILE_ROWS = 2**18, 512
_SAFE_LENGTHS = (1e-150, 1e150)


@dataclass(frozen=True, eq=False)
class MeasuredRows:
    values: Array
    """Finite."""
    numbers: Array
    """In the source."""
    model: ShrunkWhitening
    precision: float
    """The relative spacing of the stored values."""

    def take(self, chosen: Array | slice) -> Self:
        return replace(self, values=self.values[chosen], numbers=self.numbers[chosen])

    def tiles(self) -> Iterator[Self]:
        """Parts whose measures stay in cache."""
        step = max(_FEWEST_TILE_ROWS, _TILE_VALUES // self.values.shape[1])
        return (self.take(slice(start, start + step)) for start in range(0, max(len(self), 1), step))

    def unless_zero(self, scores: Array) -> Array:
        """Zero rows have a check of their own, and take no part in the tails of other scores."""
        return np.where(self.is_zero, -np.inf, scores)

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def hashes(self) -> Array:
        return hash_rows(self.values)

    @property
    def standard(self) -> Array:
        return self._scan[0]

    @cached_property
    def log_peak(self) -> Array:
        """Of the row's largest standardised value, allowing for the width of each column's tail."""
        return np.log(np.maximum(self._scan[1], TINY), dtype=np.float64)

    @cached_property
    def sizes(self) -> Array:
        """Of all its values, measured in the same way."""
        return np.abs(self.standard) / self.model.scales.tail_width

    @cached_property
    def log_length(self) -> Array:
        return log_lengths(self.values)

    @cached_property
    def whitened_ratio(self) -> Array:
        """The whitened length over the plain length, about the centre. It is high where trusted rows seldom point."""
        if not len(self.model.variances):
            return np.ones(len(self))
        plain = np.maximum(np.vecdot(self.standard, self.standard), TINY)
        return np.sqrt(self.model.squared_lengths(self.standard) / plain, dtype=np.float64)

    @cached_property
    def is_zero(self) -> Array:
        found = self._scan[2].copy()
        found[found] = ~self.values[found].any(axis=1)
        return found

    @cached_property
    def zeros(self) -> Array:
        """How many exact zeros the row has in columns that seldom have one."""
        counts, some = np.zeros(len(self)), self._scan[2]
        counts[some] = (self.values[some] == 0)[:, self.model.scales.dense].sum(axis=1)
        return counts

    @cached_property
    def is_coarse(self) -> Array:
        """Whether the row's values lie on a coarse grid."""
        return is_coarse(self.values, evenly(self.model.scales.live, GRID_VALUES), self.precision)

    @cached_property
    def _scan(self) -> tuple[Array, Array, Array]:
        return self.model.scales.scan(self.values)


def row_lengths(values: Array) -> Array:
    if loops := row_loops(values):
        return loops.lengths(values)
    with np.errstate(over="ignore"):
        return np.sqrt(np.einsum("ij,ij->i", values, values, dtype=np.float64))


def length_of(log_length: float) -> float:
    return math.exp(min(log_length, math.log(np.finfo(np.float64).max)))


def log_lengths(values: Array) -> Array:
    """Finite for any finite row."""
    lengths = row_lengths(values)
    logs = np.log(np.clip(lengths, *_SAFE_LENGTHS))
    if (odd := np.flatnonzero((lengths < _SAFE_LENGTHS[0]) | (lengths > _SAFE_LENGTHS[1]))).size:
        rows = bounded(values[odd])
        largest = np.maximum(np.abs(rows).max(axis=1), np.finfo(np.float64).tiny)
        logs[odd] = np.log(largest) + np.log(np.maximum(row_lengths(rows / largest[:, None]), 1))
    return logs
