"""Working arrays that a thread keeps from task to task.

A fresh array of a few megabytes comes from the kernel page by page, which took up to a fifth of a sweep's time.
"""

import math
import threading
from typing import Any

import numpy as np

from knt_dask.core.arrays import Array

_MOST_KEPT_BYTES = 16 * 2**20
_kept: dict[tuple[int, str], Array] = {}


def scratch(purpose: str, shape: tuple[int, ...], dtype: Any) -> Array:
    """An uninitialised array, valid until this thread asks for the same purpose again."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    key = threading.get_ident(), purpose
    memory = _kept.get(key)
    if memory is None or len(memory) < size:
        memory = np.empty(size, np.uint8)
        if size <= _MOST_KEPT_BYTES:
            _kept[key] = memory
    return memory[:size].view(dtype).reshape(shape)


def release_scratch() -> None:
    """Safe while other threads work: they keep what they are using."""
    _kept.clear()
