"""The exact engine's compiled loops. Importing them loads Numba, so only long jobs do."""

import math
from functools import partial

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.fused import compiled

# Adding this rounds to an integer, and leaves that integer's biased exponent in the lowest bits.
_ROUNDER = 1.5 * 2**52 + 1023
# Taylor's series, highest power first. On |r| ≤ log(2)/2 its remainder is below float64's rounding.
_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))


@compiled
def exp(x: float) -> float:
    """Unlike the library's, a loop over this one is vectorised."""
    x = x if x > -708 else -708.0
    x = x if x < 710 else 710.0
    twos = np.rint(x * (1 / math.log(2)))
    r, series = x - twos * math.log(2), 0.0
    for coefficient in _SERIES:
        series = series * r + coefficient
    return series * np.int64(np.float64(twos + _ROUNDER).view(np.int64) << 52).view(np.float64)


@partial(compiled, liberties=("reassoc",))
def finish_tile(
    inner: Array,
    rests: Array,
    constants: tuple[float, float, float, float],
    left: Array,
    right: Array,
    corner: tuple[int, int],
    upper: bool,
    out: Array,
    by_row: Array,
    by_column: Array,
) -> tuple[float, float]:
    """Put a tile of H at `corner` of `out`, from x·y and the rests of the two fitted products.

    `left` and `right` hold each side's five separable terms, then its own part of log k. An `upper` tile skips the
    diagonal of `out` and what is below. Adds k to the sums by row and column, and returns Σ k·log k and Σ H·log k.
    """
    (top, start), (response_multiple, both_multiple, fits_mean, half_norm) = corner, constants
    slope = alignment = 0.0
    stop, kernels = start + inner.shape[1], np.empty(inner.shape[1])
    for i in range(len(inner)):
        row = top + i
        skipped = min(max(row + 1 - start, 0), inner.shape[1]) if upper else 0
        first = start + skipped
        products, response_rests, both_rests = inner[i, skipped:], rests[0, i, skipped:], rests[1, i, skipped:]
        single, _, scale_response, null_mean, shift, own = left[:, row]
        singles, null_means, scale_responses = right[1, first:stop], right[2, first:stop], right[3, first:stop]
        shifts, owns = right[4, first:stop], right[5, first:stop]
        totals, influences, total = by_column[first:stop], out[row, first:stop], 0.0
        # Two loops, since one over so many arrays is not vectorised.
        for j in range(len(products)):
            log = products[j] + own + owns[j]
            kernel = exp(log)
            kernels[j] = kernel
            totals[j] += kernel
            total += kernel
            slope += kernel * log
        for j in range(len(products)):
            response = response_multiple * products[j] + fits_mean + response_rests[j]
            both = both_multiple * products[j] + fits_mean + both_rests[j]
            influence = kernels[j] + single + singles[j] + scale_response * null_means[j] + shift * shifts[j]
            influence += null_mean * scale_responses[j] + half_norm * both**2
            influence -= (null_mean + null_means[j]) / 2 * response**2
            influences[j] = influence
            alignment += influence * (products[j] + own + owns[j])
        by_row[row] += total
    return slope, alignment
