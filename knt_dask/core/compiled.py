"""The inner loops, compiled where a job is long enough to repay loading Numba, which takes most of a second."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from types import ModuleType

import numpy as np

from knt_dask.core.arrays import Array, Buffer
from knt_dask.core.streams import signs

REPLICATE_BYTES = 256
"""The most that `signed_sums` should get at once."""
LONG_TABLE_CELLS = 2**26
_FEWEST_KERNEL_VALUES = 80_000_000
# With fewer replicates, making the tables costs more than they save.
_FEWEST_BYTES_FOR_TABLES = 48
_PRODUCT = Buffer()
_long_pass: ContextVar[bool] = ContextVar("knt_long_pass", default=False)


def is_long(kernel_values: int) -> bool:
    return kernel_values >= _FEWEST_KERNEL_VALUES


@cache
def fused_loops() -> ModuleType | None:
    try:
        from knt_dask.core import fused
    except ImportError:  # Numba trails new releases of Python and NumPy
        return None
    return fused


@contextmanager
def long_pass(long: bool) -> Iterator[None]:
    """Tells the code of a task whether its table has `LONG_TABLE_CELLS`, which a block alone does not show."""
    if long:
        import scipy.linalg  # noqa: F401
    token = _long_pass.set(long)
    try:
        yield
    finally:
        _long_pass.reset(token)


def in_long_pass() -> bool:
    return _long_pass.get()


def row_loops(values: Array) -> ModuleType | None:
    """The compiled loops over rows, if they take these values and the pass is long enough for them."""
    if in_long_pass() and values.dtype == np.float32 and values.flags.c_contiguous and fused_loops():
        from knt_dask.core import fused_rows

        return fused_rows
    return None


def exp_and_sum(values: Array, long: bool) -> Array:
    """Replace exponents by their exp, and return the float64 sum of each column. If `long`, they are below 88."""
    if long and values.dtype == np.float32 and (fused := fused_loops()):
        return fused.exp_and_sum(values)
    return (np.ones(len(values), values.dtype) @ np.exp(values, out=values)).astype(np.float64)


def signed_sums(bits: Array, rows: Array, long: bool) -> Array:
    """Zᵀ·rows for the signs Z in `bits` and float32 rows, with 8 replicates a byte. May be a `Buffer`."""
    if long and bits.shape[1] >= _FEWEST_BYTES_FOR_TABLES and (fused := fused_loops()) and fused.TABLES_BEAT_BLAS:
        return fused.signed_sums(np.ascontiguousarray(bits), np.ascontiguousarray(rows))
    multipliers = signs(bits, 8 * bits.shape[1])
    return np.matmul(multipliers.T, rows, out=_PRODUCT((multipliers.shape[1], rows.shape[1]), np.float32))
