"""Products with a triangular matrix, which take half the time of full ones. NumPy has none."""

import ctypes
import sys
from collections.abc import Callable
from functools import cache

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.compiled import row_loops


def lower_root(root: Array) -> Array:
    """A lower trapezoidal L with L·Lᵀ = root·rootᵀ, so that x·L is as long as x·root."""
    try:
        if root.shape[0] <= root.shape[1]:
            return np.linalg.cholesky(root @ root.T)
    except np.linalg.LinAlgError:
        pass
    return np.transpose(np.linalg.qr(root.T, mode="r"))


def times_lower(rows: Array, lower: Array) -> Array:
    """rows·lower, for a `lower` of the rows' type that is zero above its diagonal."""
    d, rank = lower.shape
    if not (row_loops(rows) and rows.size and rank and (multiply := _strmm())):
        product, width = np.empty((len(rows), rank), rows.dtype), max(128, rank // 8)
        for start in range(0, rank, width):
            np.matmul(rows[:, start:], lower[start:, start : start + width], out=product[:, start : start + width])
        return product
    product, square = rows[:, :rank].copy(), np.ascontiguousarray(lower[:rank], np.float32)
    # Fortran sees both transposed. On this byte order, 64-bit integers also serve a BLAS that reads 32 bits.
    side, count = ctypes.byref(ctypes.c_int64(rank)), ctypes.byref(ctypes.c_int64(len(rows)))
    one, left, right = ctypes.byref(ctypes.c_float(1)), square.ctypes.data, product.ctypes.data
    multiply(b"L", b"U", b"N", b"N", side, count, one, left, side, right, side)
    if rank < d:
        product += rows[:, rank:] @ lower[rank:]
    return product


@cache
def _strmm() -> Callable[..., None] | None:
    """SciPy's Python wrapper of it holds the GIL, so threads would take turns."""
    from numba.extending import get_cython_function_address

    address = get_cython_function_address("scipy.linalg.cython_blas", "strmm")
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_char_p] * 4, *[ctypes.c_void_p] * 7)
    return signature(address) if sys.byteorder == "little" else None
