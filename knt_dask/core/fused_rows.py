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


@_summing
def sums_about(values: Array, origin: Array) -> tuple[Array, float]:
    """In float64: each column's sum of values - origin, and the sum of all their squares."""
    totals, squares = np.zeros(len(origin)), 0.0
    for i in range(len(values)):
        row = values[i]
        for j in range(len(row)):
            step = np.float64(row[j]) - origin[j]
            totals[j] += step
            squares += step * step
    return totals, squares


@compiled
def column_totals(values: Array) -> Array:
    """In float32: each column's sum, and its sum of squares."""
    found = np.zeros((2, values.shape[1]), np.float32)
    sums, squares = found[0], found[1]
    for i in range(len(values)):
        row = values[i]
        for j in range(len(row)):
            sums[j] += row[j]
            squares[j] += row[j] * row[j]
    return found


@compiled
def add_clipped(values: Array, slots: Array, centre: Array, gain: Array, limit: float, out: Array) -> None:
    """Adds each row's clipped scores to its slot in `out[0]`, and their sizes in `out[1]`. Skips negative slots."""
    for i in range(len(values)):
        if slots[i] >= 0:
            row, places, sizes = values[i], out[0, slots[i]], out[1, slots[i]]
            for j in range(len(row)):
                score = (row[j] - centre[j]) * gain[j]
                score = score if score < limit else limit
                score = score if score > -limit else -limit
                places[j] += score
                sizes[j] += abs(score)


@compiled
def standard_peaks(values: Array, centre: Array, unit: Array, weights: Array, limit: float, out: Array) -> Array:
    """Writes (values - centre) / unit, clipped, to `out`. Gives each row's top weighted size and count of zeros."""
    found, high = np.empty((2, len(values)), np.float32), np.float32(limit)
    for i in range(len(values)):
        row, target, peak, zeros = values[i], out[i], np.int32(0), np.int32(0)
        for j in range(len(row)):
            score = (row[j] - centre[j]) / unit[j]
            score = score if score < high else high
            target[j] = score = score if score > -high else -high
            # Sizes are in the order of their bits, and a maximum of integers is vectorised.
            peak = max(peak, np.float32(abs(score) * weights[j]).view(np.int32))
            zeros = np.int32(zeros + (row[j] == 0))
        found[0, i], found[1, i] = np.int32(peak).view(np.float32), zeros
    return found


@compiled
def has_close_pair(values: Array, columns: Array, share: float) -> Array:
    """True only for rows with two different values, in these columns, within this share of their range.

    It looks for two in one cell of that width, so it misses some pairs, but stops after a few values.
    """
    found, cells = np.zeros(len(values), np.bool_), int(1 / share) + 2
    owners, tenants = np.full(cells, -1), np.empty(cells, np.float32)
    for i in range(len(values)):
        row = values[i]
        low = high = row[columns[0]]
        for j in columns:
            low, high = min(low, row[j]), max(high, row[j])
        if low < high:
            scale = (cells - 1) / (np.float64(high) - np.float64(low))
            for j in columns:
                cell = int((np.float64(row[j]) - np.float64(low)) * scale)
                if owners[cell] == i and tenants[cell] != row[j]:
                    found[i] = True
                    break
                owners[cell], tenants[cell] = i, row[j]
    return found
