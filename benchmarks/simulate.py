"""Seeded repetitions of an experiment, one per core at a time."""

import os
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import dask
import numpy as np
from threadpoolctl import threadpool_limits


def add_arguments(parser):
    parser.add_argument("--only", default="", help="a regular expression for the cases to run")
    parser.add_argument("--runs", type=int, help="runs per case, in place of each case's own number")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes")


def repeat(experiment, name, runs, jobs=1):
    """`experiment(rng, run)` for each run. The name seeds the data, so no case has a hand-picked seed."""
    once = partial(_run_once, experiment, zlib.crc32(name.encode()))
    if jobs == 1:
        return [once(run) for run in range(runs)]
    with ProcessPoolExecutor(jobs, get_context("spawn"), _use_one_thread) as pool:
        return list(pool.map(once, range(runs), chunksize=max(1, runs // (8 * jobs))))


def _use_one_thread():
    """A function of this module, since the limit reaches only the libraries that have been imported."""
    threadpool_limits(1)


def _run_once(experiment, seed, run):
    with dask.config.set(scheduler="synchronous"), warnings.catch_warnings(action="ignore", category=UserWarning):
        return experiment(np.random.default_rng([seed, run]), run)


def table_row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table_head(*cells):
    table_row(*cells)
    table_row(*["---"] * len(cells))
