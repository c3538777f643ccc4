"""Null replicates, spread over the workers."""

import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.classical.invariant import InvariantTest
from knt_dask.core.streams import generator
from knt_dask.engines.stage import Job, Stage
from knt_dask.engines.table import Table

Draw = Callable[[np.random.Generator], Any]

_JOBS = 32
_MOST_KEPT = 64
_kept: dict[tuple[InvariantTest, int, int], Array] = {}
_lock = threading.Lock()


def simulate(table: Table, draw: Draw, n_resamples: int, seed: int) -> Array:
    """The stacked values of `draw`. Each replicate has a stream of its own."""
    size = -(-n_resamples // _JOBS)
    jobs = [
        Job(partial(_draw_some, seed, range(n_resamples)[start : start + size]))
        for start in range(0, n_resamples, size)
    ]
    return table.run(Stage("Simulating the null", jobs, _join, shared=draw))


def null_sums(table: Table, test: InvariantTest, n_resamples: int, seed: int) -> Array:
    """The test's sums for each replicate. They do not depend on the data, so the latest are kept."""
    key = (test, n_resamples, seed)
    with _lock:
        sums = _kept.pop(key, None)
    if sums is None:
        sums = simulate(table, test.null_sums, n_resamples, seed)
    with _lock:
        _kept[key] = sums
        if len(_kept) > _MOST_KEPT:
            del _kept[next(iter(_kept))]
    return sums


def _draw_some(seed: int, indices: range, draw: Draw) -> Array:
    return np.array([draw(generator(seed, "classical null", index)) for index in indices])


def _join(first: Array, second: Array) -> Array:
    return np.concatenate([first, second])
