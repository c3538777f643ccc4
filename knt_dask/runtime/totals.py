"""Totals of a partition's values, which tell whether a later pass read the same ones.

Readers watch files, but cannot see what lies behind a Dask collection. Such data may be computed anew for each pass,
in another order or with other rounding, so no digest would do.
"""

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.compiled import row_loops

_MOST_BANDS = 16
_OF_STANDARD_ERROR = 0.01
_ROUNDING = 1e-4


def no_totals(n_columns: int) -> Array:
    return np.zeros((2, min(n_columns, _MOST_BANDS)))


def with_rows(totals: Array, values: Array) -> Array:
    """The sums, and the sums of squares, of each band of columns."""
    starts = np.arange(totals.shape[1]) * values.shape[1] // totals.shape[1]
    with np.errstate(over="ignore", invalid="ignore"):
        if loops := row_loops(values):
            columns = loops.column_totals(values)
        else:
            columns = [np.einsum("ij->j", values), np.einsum("ij,ij->j", values, values)]
        return totals + np.add.reduceat(np.array(columns, np.float64), starts, axis=1)


def totals_differ(first: Array, second: Array) -> bool:
    """A band that overflows, underflows or holds mere rounding beside the others is no evidence."""
    with np.errstate(over="ignore", invalid="ignore"):
        squares, (moved, scaled) = np.maximum(first[1], second[1]), np.abs(first - second)
        has_moved = moved > _OF_STANDARD_ERROR * np.sqrt(squares) + _ROUNDING * np.abs(first[0])
        is_telling = squares > max(_ROUNDING**3 * squares.max(), np.finfo(np.float32).tiny / _ROUNDING**3)
        return bool(np.any(is_telling & (has_moved | (scaled > _OF_STANDARD_ERROR * squares))))
