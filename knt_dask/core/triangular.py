"""Products with a triangular factor or result, which take half the time of full ones. NumPy has none."""

import ctypes
import sys
from collections.abc import Callable
from functools import cache

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.compiled import fused_loops, in_long_pass, row_loops

_MIRRORED_ROWS = 64


def lower_root(root: Array) -> Array:
    """A lower trapezoidal L with L·Lᵀ = root·rootᵀ, so that x·L is as long as x·root."""
    try:
        if root.shape[0] <= root.shape[1]:
            return np.linalg.cholesky(root @ root.T)
    except np.linalg.LinAlgError:
        pass
    return lower_root_by_qr(root)


def lower_root_by_qr(root: Array) -> Array:
    """As `lower_root`, but slower, for any shape and rank. Its columns may have other signs."""
    return np.transpose(np.linalg.qr(root.T, mode="r"))


def times_lower(rows: Array, lower: Array) -> Array:
    """rows·lower, for a `lower` of the rows' type that is zero above its diagonal."""
    d, rank = lower.shape
    if not (row_loops(rows) and rows.size and rank and (multiply := _routine("strmm", 4, 7))):
        product, width = np.empty((len(rows), rank), rows.dtype), max(128, rank // 8)
        for start in range(0, rank, width):
            np.matmul(rows[:, start:], lower[start:, start : start + width], out=product[:, start : start + width])
        return product
    product, square = rows[:, :rank].copy(), np.ascontiguousarray(lower[:rank], np.float32)
    # Fortran sees both transposed.
    side, count = _integer(rank), _integer(len(rows))
    one, left, right = ctypes.byref(ctypes.c_float(1)), square.ctypes.data, product.ctypes.data
    multiply(b"L", b"U", b"N", b"N", side, count, one, left, side, right, side)
    if rank < d:
        product += rows[:, rank:] @ lower[rank:]
    return product


def can_add_squares() -> bool:
    return bool(in_long_pass() and fused_loops() and _routine("ssyrk", 2, 8))


def add_squares(upper: Array, rows: Array, *, sign: float = 1, kept: float = 1) -> None:
    """Sets the upper triangle of a C-ordered square to kept·upper + sign·rowsᵀ·rows. Only if `can_add_squares`."""
    rows, (n, d) = np.ascontiguousarray(rows, upper.dtype), rows.shape
    update = _routine({"f": "ssyrk", "d": "dsyrk"}[upper.dtype.char], 2, 8)
    assert update and d and upper.shape == (d, d) and upper.flags.c_contiguous
    side, alpha, beta = _integer(d), np.array(sign, upper.dtype), np.array(kept, upper.dtype)
    update(b"L", b"N", side, _integer(n), alpha.ctypes, rows.ctypes, side, beta.ctypes, upper.ctypes, side)


def mirror(upper: Array) -> None:
    """Fills the zeros below the diagonal from above it, in strips that stay in cache."""
    for top in range(0, len(upper), _MIRRORED_ROWS):
        strip = slice(top, top + _MIRRORED_ROWS)
        upper[strip, :top] = upper[:top, strip].T
        upper[strip, strip] += np.triu(upper[strip, strip], 1).T


def _integer(value: int) -> object:
    """In little-endian order, 64 bits also serve a BLAS that reads 32."""
    return ctypes.byref(ctypes.c_int64(value))


@cache
def _routine(name: str, n_letters: int, n_pointers: int) -> Callable[..., None] | None:
    """One of BLAS. SciPy's Python wrappers hold the GIL, so threads would take turns."""
    from numba.extending import get_cython_function_address

    address = get_cython_function_address("scipy.linalg.cython_blas", name)
    signature = ctypes.CFUNCTYPE(None, *[ctypes.c_char_p] * n_letters, *[ctypes.c_void_p] * n_pointers)
    return signature(address) if sys.byteorder == "little" else None
