"""Recognising rows that were seen before."""

import hashlib

import numpy as np

from knt_dask.core.arrays import Array

_TILE_CELLS = 2**15


def row_keys(rows: Array) -> Array:
    """A 64-bit hash of each row's values, whatever their float type. Stored sketches depend on it."""
    n, d = rows.shape
    weights = np.frombuffer(hashlib.shake_128(b"row keys").digest(16 * d), "<u8")
    keys, step = np.empty(n, np.uint64), max(1, _TILE_CELLS // d)
    for start in range(0, n, step):
        # Adding zero turns -0.0 into 0.0.
        halves = np.add(rows[start : start + step], 0.0, dtype="<f8", order="C").view("<u4")
        keys[start : start + step] = np.einsum("ij,j->i", halves, weights)
    return keys


class KnownRows:
    """Finds copies of some rows. Where those repeat among themselves, the first stands for the rest."""

    def __init__(self, rows: Array) -> None:
        self.size = len(rows)
        self._keys, self._first = np.unique(row_keys(rows), return_index=True)

    def find(self, keys: Array) -> tuple[Array, Array]:
        """Which of the rows with these keys are copies, and how many copies each known row has."""
        at = np.searchsorted(self._keys, keys) % len(self._keys)
        known = self._keys[at] == keys
        return known, np.bincount(self._first[at[known]], minlength=self.size)
