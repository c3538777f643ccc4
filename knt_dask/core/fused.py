"""exp and the column sums in one compiled loop. At 64 columns NumPy's exp costs as much as the matrix product."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from knt_dask.core.arrays import Array

_LOG2_E = np.float32(1 / np.log(2))
# log 2 in two parts, the first short enough that its multiples are exact.
_LOG_2_HIGH = np.float32(355 / 512)
_LOG_2_LOW = np.float32(np.log(2) - 355 / 512)
# Adding this rounds to an integer, and leaves that integer's biased exponent in the lowest bits.
_ROUNDER = np.float32(1.5 * 2**23 + 127)
_LEAST_EXPONENT = np.float32(-87)
# A least-squares fit of (exp(r) - 1 - r)/r² on |r| ≤ log(2)/2, which gives exp(r) to a relative 6e-9.
_C2, _C3, _C4, _C5, _C6 = np.array([0.5, 0.16666517, 0.041666266, 0.008369144, 0.0013946411], np.float32)
_ONE = np.float32(1)
_ROWS_PER_SINGLE_SUM = 32


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    options: dict[str, Any] = {"nogil": True, "fastmath": {"contract"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(**options)(function)


@_compiled
def exp_and_sum(values: Array) -> Array:
    """Replace float32 exponents below 88 by their exp, and return the float64 sum of each column."""
    n_rows, n_columns = values.shape
    totals, partial = np.zeros(n_columns), np.zeros(n_columns, np.float32)
    for i in range(n_rows):
        row = values[i]
        for j in range(n_columns):
            x = row[j] if row[j] > _LEAST_EXPONENT else _LEAST_EXPONENT
            shifted = np.float32(x * _LOG2_E + _ROUNDER)
            twos = shifted - _ROUNDER
            r = (x - twos * _LOG_2_HIGH) - twos * _LOG_2_LOW
            series = _ONE + r * (_ONE + r * (_C2 + r * (_C3 + r * (_C4 + r * (_C5 + r * _C6)))))
            value = series * np.int32(shifted.view(np.int32) << 23).view(np.float32)
            row[j] = value
            partial[j] += value
        if (i + 1) % _ROWS_PER_SINGLE_SUM == 0 or i + 1 == n_rows:
            for j in range(n_columns):
                totals[j] += partial[j]
                partial[j] = 0
    return totals
