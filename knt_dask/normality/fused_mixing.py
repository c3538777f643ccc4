"""The compiled loops of `mixing`. Importing them loads Numba, so only long jobs do."""

from functools import partial

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.fused import compiled
from knt_dask.normality.exact.fused import exp

Four = tuple[float, float, float, float]


@compiled
def mix_rows(source: Array, start: int, order: Array, core: tuple[Four, ...], out: Array) -> None:
    """One round of a rotation, on the columns from `start` that fill `out`. A block is two steps of four rows."""
    n, width = out.shape
    whole, half = n - n % 16, np.empty((16, width), out.dtype)
    for top in range(0, whole, 16):
        for k in range(4):
            a, b, c, d = order[top + k], order[top + k + 4], order[top + k + 8], order[top + k + 12]
            for j in range(width):
                at = np.uint64(start + j)  # a signed index might be negative, and would not be vectorised
                mixed = _times(core, source[a, at], source[b, at], source[c, at], source[d, at])
                half[k, j], half[k + 4, j], half[k + 8, j], half[k + 12, j] = mixed
        for k in range(0, 16, 4):
            for j in range(width):
                mixed = _times(core, half[k, j], half[k + 1, j], half[k + 2, j], half[k + 3, j])
                out[top + k, j], out[top + k + 1, j], out[top + k + 2, j], out[top + k + 3, j] = mixed
    for row in range(whole, n):
        for j in range(width):
            out[row, j] = source[order[row], start + j]


@compiled
def _times(core: tuple[Four, ...], a: float, b: float, c: float, d: float) -> Four:
    return _dot(core[0], a, b, c, d), _dot(core[1], a, b, c, d), _dot(core[2], a, b, c, d), _dot(core[3], a, b, c, d)


@compiled
def _dot(row: Four, a: float, b: float, c: float, d: float) -> float:
    return (row[0] * a + row[1] * b) + (row[2] * c + row[3] * d)


@partial(compiled, liberties=("reassoc",))
def sum_below_diagonal(products: Array, stretch: float, own: Array) -> float:
    """Σ exp(stretch·productsᵢⱼ + ownᵢ + ownⱼ) over j < i, in float64."""
    total = 0.0
    for i in range(len(products)):
        row, row_total = products[i], 0.0
        for j in range(min(i, len(row))):
            row_total += exp(stretch * row[j] + own[i] + own[j])
        total += row_total
    return total
