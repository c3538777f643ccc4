"""The array type of the package's signatures, and working arrays that last as long as a task."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_MOST_KEPT_BYTES = 16 * 2**20
_task_memory: ContextVar[dict["Buffer", Array]] = ContextVar("knt_buffers")


class Buffer:
    """One use of a working array. Within a task each call gives the same memory, and elsewhere new memory.

    A fresh array of a few megabytes comes from the kernel page by page, which would take a fifth of a sweep's time.
    """

    def __call__(self, shape: tuple[int, ...], dtype: Any) -> Array:
        """Uninitialised, and valid until this task calls this buffer again."""
        size, kept = math.prod(shape) * np.dtype(dtype).itemsize, _task_memory.get({})
        memory = kept.get(self)
        if memory is None or len(memory) < size:
            memory = np.empty(size, np.uint8)
            if size <= _MOST_KEPT_BYTES:
                kept[self] = memory
        return memory[:size].view(dtype).reshape(shape)


@contextmanager
def task_buffers() -> Iterator[None]:
    token = _task_memory.set({})
    try:
        yield
    finally:
        _task_memory.reset(token)
