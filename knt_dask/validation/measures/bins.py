"""Summaries of any number of rows that merge in constant memory: sums by stretch, histograms and sets."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array

_MOST_BINS = 1000
_FEWEST_ROWS = 4
LISTED_ROWS = 20
_LONGEST_RUNS = 10


class Bins(NamedTuple):
    """Equal stretches of the source's row numbers."""

    n_rows: int

    @property
    def width(self) -> int:
        return max(_FEWEST_ROWS, -(-self.n_rows // _MOST_BINS))

    @property
    def size(self) -> int:
        return -(-self.n_rows // self.width)

    def start(self, index: int) -> int:
        return min(max(index, 0) * self.width, self.n_rows)


class Binned(NamedTuple):
    """One entry of `values` for each bin from `first` on."""

    first: int
    values: Array

    @classmethod
    def sums(cls, bins: Array, values: Array, weights: Array) -> "Binned":
        """Weighted sums of the rows of `values`, given each row's bin in rising order."""
        first, weights = int(bins[0]), weights.astype(values.dtype, copy=False)
        edges = np.searchsorted(bins, np.arange(first, bins[-1] + 2)).tolist()
        with np.errstate(over="ignore", invalid="ignore"):
            return cls(first, np.array([weights[a:b] @ values[a:b] for a, b in pairwise(edges)], np.float64))

    @classmethod
    def tally(cls, bins: Array, cells: Array, n_cells: int) -> "Binned":
        """A histogram for each bin and each column of `cells`."""
        first, columns = int(bins[0]), cells.shape[1]
        shape = int(bins[-1]) - first + 1, columns, n_cells
        flat = cells + n_cells * np.arange(columns)
        flat += (columns * n_cells * (bins - first))[:, None]
        return cls(first, np.bincount(flat.ravel(), minlength=np.prod(shape)).reshape(shape))

    def merge(self, later: "Binned") -> "Binned":
        offset = later.first - self.first
        values = self._padded(0, offset + len(later.values))
        values[offset:] += later.values
        return Binned(self.first, values)

    def dense(self, bins: Bins) -> Array:
        return self._padded(self.first, bins.size)

    def _padded(self, before: int, size: int) -> Array:
        values = np.zeros((size, *self.values.shape[1:]), self.values.dtype)
        values[before : before + len(self.values)] = self.values
        return values


class Cells(NamedTuple):
    """`size` cells, evenly spaced in asinh(value / knee), from -limit to limit. The outer two take all beyond."""

    size: int
    knee: float
    limit: float

    @property
    def _half_width(self) -> float:
        return float(np.arcsinh(self.limit / self.knee))

    @property
    def edges(self) -> Array:
        return self.knee * np.sinh(np.linspace(-self._half_width, self._half_width, self.size + 1))

    @property
    def middles(self) -> Array:
        return (self.edges[:-1] + self.edges[1:]) / 2

    def cell_of(self, values: Array) -> Array:
        # This is arcsinh, which NumPy vectorises on few processors.
        sizes = np.minimum(np.abs(values), self.limit) / self.knee
        places = np.copysign(np.log(sizes + np.sqrt(sizes * sizes + 1)), values)
        places *= self.size / 2 / self._half_width
        places += self.size / 2
        return np.clip(places, 0, self.size - 1, out=places).astype(np.intp)


class Histogram(NamedTuple):
    counts: Array
    edges: Array

    @property
    def n(self) -> int:
        return int(self.counts.sum())

    def above(self, value: float) -> float:
        return self.n - float(np.interp(value, self.edges, self._cumulative))

    def quantile(self, shares: Array | float) -> Array:
        # Empty cells are given a sliver, or the inverse would jump over them.
        cumulative = self._cumulative + 1e-6 * np.arange(len(self.edges))
        return np.asarray(np.interp(np.multiply(shares, self.n), cumulative, self.edges))

    @property
    def _cumulative(self) -> Array:
        return np.concatenate([[0], np.cumsum(self.counts)])


DISTANCE_CELLS = Cells(384, 2.0, 2000.0)
COMPONENT_CELLS = Cells(128, 4.0, 40.0)


_POSITION, _LENGTH, _FIRST, _LAST = range(4)


class RowSet(NamedTuple):
    """How many rows there are, the first few, and the longest runs of consecutive ones."""

    size: int
    first: Array
    runs: Array
    """Position, length, first row and last row. The outermost two are kept too, since a merge may lengthen them."""

    @classmethod
    def of(cls, chosen: Array, position: int, rows: Array) -> "RowSet":
        """The `rows` where `chosen` is true. Omitted rows have no position, so they do not break a run."""
        starts, stops = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2).T
        runs = np.column_stack([position + starts, stops - starts, rows[starts], rows[stops - 1]])
        return cls(int(np.count_nonzero(chosen)), rows[chosen][:LISTED_ROWS].copy(), _pruned(runs))

    def merge(self, later: "RowSet") -> "RowSet":
        runs = np.concatenate([self.runs, later.runs])
        seam = len(self.runs)
        if 0 < seam < len(runs) and runs[seam - 1, _POSITION] + runs[seam - 1, _LENGTH] == runs[seam, _POSITION]:
            runs[seam - 1, _LENGTH] += runs[seam, _LENGTH]
            runs[seam - 1, _LAST] = runs[seam, _LAST]
            runs = np.delete(runs, seam, axis=0)
        return RowSet(self.size + later.size, np.concatenate([self.first, later.first])[:LISTED_ROWS], _pruned(runs))

    def ranges(self, shortest: int) -> tuple[tuple[tuple[int, int], ...], int]:
        """The first and last row of the longest runs, in row order, and how many rows they hold."""
        runs = self.runs[np.sort(_longest(self.runs))]
        runs = runs[runs[:, _LENGTH] >= shortest]
        return tuple((int(run[_FIRST]), int(run[_LAST])) for run in runs), int(runs[:, _LENGTH].sum())


def _longest(runs: Array) -> Array:
    return np.argsort(-runs[:, _LENGTH], kind="stable")[:_LONGEST_RUNS]


def _pruned(runs: Array) -> Array:
    return runs[np.union1d(_longest(runs), [0, len(runs) - 1])] if len(runs) else runs
