"""One BLAS thread per task, so that Dask's threads do not each start a pool of their own."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders = 0
_original: list[int] = []


@cache
def _libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (SciPy ships a second BLAS, which must be loaded to be found)

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_threads(counts: list[int]) -> None:
    for library, count in zip(_libraries(), counts, strict=True):
        # In threadpoolctl 3.8, OpenBLAS obeys only the thread that set it first, until that lets go.
        let_go = getattr(library, "clear_controlling_thread", lambda force: None)
        let_go(force=True)
        library.set_num_threads(count)
        let_go(force=True)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit belongs to the process, so only the last task to leave restores it."""
    global _holders
    with _lock:
        if _holders == 0:
            _original[:] = [library.num_threads for library in _libraries()]
        _set_threads([1] * len(_original))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _set_threads(_original)
