"""Loops that pass over float32 rows once, where NumPy would pass several times. See `compiled.row_loops`."""

from functools import partial

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.fused import compiled

_summing = partial(compiled, liberties=("reassoc",))


@compiled
def standardise(values: Array, centre: Array, scale: Array, fine: Array, out: Array) -> None:
    """(values - centre)·scale - fine, into the first columns of `out`."""
    for i in range(len(values)):
        row, target = values[i], out[i]
        for j in range(len(row)):
            target[j] = (row[j] - centre[j]) * scale[j] - fine[j]


@_summing
def lengths(values: Array) -> Array:
    found = np.empty(len(values))
    for i in range(len(values)):
        row, total = values[i], 0.0
        for j in range(len(row)):
            total += np.float64(row[j]) * np.float64(row[j])
        found[i] = np.sqrt(total)
    return found


@compiled
def weighted_words(words: Array, multipliers: Array) -> Array:
    """The sums that `hashing.hash_rows` scrambles, from the values' bits."""
    found = np.empty(len(words), np.uint64)
    for i in range(len(words)):
        row, total = words[i], np.uint64(0)
        for j in range(len(row)):
            word = np.uint32(0) if row[j] == np.uint32(2**31) else row[j]
            total += np.uint64(np.uint32(word ^ (word >> np.uint32(16)))) * multipliers[j]
        found[i] = total
    return found
