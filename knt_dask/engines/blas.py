"""One BLAS thread per task, so that Dask's threads do not each start a pool of their own."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders = 0
_original: Any = None


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy ships a second BLAS, which must be loaded to be found)

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit belongs to the process, so only the last task to leave restores it."""
    global _holders, _original
    with _lock:
        limiter = _libraries().limit(limits=1)
        if _holders == 0:
            _original = limiter
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _original.restore_original_limits()
