"""Lets each chunk reuse the memory of the last. Taking it from the kernel anew would double the time of a read.

See M_TRIM_THRESHOLD and M_MMAP_THRESHOLD in mallopt(3).
"""

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_KEEPING = {_M_TRIM_THRESHOLD: 2**26, _M_MMAP_THRESHOLD: 2**25}
# Dask starts its workers with the first, which fixes the second at glibc's default.
_OF_DASK = {_M_TRIM_THRESHOLD: 2**16, _M_MMAP_THRESHOLD: 2**17}

_lock = threading.Lock()
_holders = 0


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Around a task. A worker gets Dask's settings back when its last task ends. A user's own are never touched."""
    if _has_settings_of_dask():
        _hold(+1)
        try:
            yield
        finally:
            _hold(-1)
    else:
        _raise_thresholds()
        yield


def _has_settings_of_dask() -> bool:
    tuning = {name: value for name, value in os.environ.items() if name.startswith(("MALLOC_", "GLIBC_TUNABLES"))}
    return tuning == {"MALLOC_TRIM_THRESHOLD_": str(_OF_DASK[_M_TRIM_THRESHOLD])} and _glibc() is not None


@cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def _hold(change: int) -> None:
    global _holders
    with _lock:
        _holders += change
        glibc = _glibc()
        assert glibc is not None
        for setting, value in (_KEEPING if _holders else _OF_DASK).items():
            glibc.mallopt(setting, value)


@cache
def _raise_thresholds() -> None:
    """Once an untuned glibc has freed a block of up to 32 MiB, it keeps twice that much. The block is never touched."""
    np.empty(31 * 2**20, np.uint8)
