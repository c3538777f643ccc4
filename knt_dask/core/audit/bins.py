"""Sums over fixed stretches of rows, which owe nothing to how the rows are stored."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from knt_dask.core.arrays import Array

_MOST_BINS = 1000
_FEWEST_ROWS = 4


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
        first = int(bins[0])
        members = csc_array((weights.astype(values.dtype), bins - first, np.arange(len(bins) + 1)))
        return cls(first, (members @ values).astype(np.float64))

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
