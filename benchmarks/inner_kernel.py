"""An RBF inner kernel at scale, and the level through features: python -m benchmarks.inner_kernel [scale|level]"""

import argparse
import os
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import dask
import numpy as np
from scipy.stats import binomtest

import knt_dask as knt
from benchmarks.scale.rig import Setup, megabytes, peak_memory, target
from benchmarks.simulate import repeat, table_head, table_row

COLUMNS, ALPHA = 64, 0.05
LINEAR = {"degree": 1, "gamma": 1.0, "coef0": 0}
# Rows, columns, n_components, options and runs. With fewer components than columns, features lose part of the space.
# With more columns than rows the spectrum is flat, so that only the leading directions are tested.
LEVEL_CASES = [
    (300, 100, None, {}, 200),
    (520, 1000, None, {}, 200),
    (1000, 256, 64, {}, 600),
    (10_000, 64, 32, {"method": "nystrom", "landmarks": 256}, 200),
]


def rbf_run(path):
    wall, cpu = time.perf_counter(), time.process_time()
    with dask.config.set(scheduler="threads", num_workers=2):
        result = knt.normality_test(path, inner_kernel="rbf")
    return time.perf_counter() - wall, time.process_time() - cpu, peak_memory(), result.trace_kept


def scale(arguments):
    table_head("Rows", "Time", "CPU time", "Peak memory", "trace_kept")
    cpus = []
    for rows in (arguments.rows // 5, arguments.rows):
        with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, get_context("spawn")) as pool:
            path = Setup(Path(folder), scale=1, chunk_bytes=4e6).store(rows, COLUMNS)
            wall, cpu, peak, kept = pool.submit(rbf_run, path).result()
        cpus.append(cpu)
        table_row(f"{rows:,}", f"{wall:.1f} s", f"{cpu:.1f} s", megabytes(peak), f"{kept:.2f}")
    growth = cpus[1] / cpus[0]
    linear = target("\nCPU time for five times the rows", f"{growth:.1f}x", "at most 6x", growth <= 6)
    return target("Peak memory", megabytes(peak), "under 1,500 MB", peak < 1.5e9) and linear


def false_alarm(n, d, components, options, rng, run):
    rows = 3 + rng.standard_normal((n, d)) / np.sqrt(np.arange(1, d + 1) if d < n else 1)
    inner = {"inner_kernel": "polynomial", "inner_params": {**LINEAR, "n_components": components}}
    return knt.normality_test(rows, **inner, **options, n_resamples=199, alpha=ALPHA, rng=run).reject


def level(arguments):
    table_head("Rows", "Columns", "n_components", "Engine", "Runs", "False alarms")
    pvalues = []
    for n, d, components, options, own_runs in LEVEL_CASES:
        runs = arguments.runs or own_runs
        experiment = partial(false_alarm, n, d, components, options)
        alarms = sum(repeat(experiment, f"linear {n}x{d}", runs, arguments.jobs))
        engine = options.get("method", "exact")
        table_row(f"{n:,}", d, components or "whole", engine, runs, f"{alarms / runs:.3f}")
        pvalues.append(binomtest(alarms, runs, ALPHA).pvalue)
    least = min(pvalues)
    return target(f"\nSmallest binomial p-value against {ALPHA}", f"{least:.2g}", "above 0.003", least > 0.003)


def main():
    parts = {"scale": scale, "level": level}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts, help="default both")
    parser.add_argument(
        "--rows", type=int, default=1_000_000, help="at least 110,000, so both sizes get the linear engine"
    )
    parser.add_argument("--runs", type=int, help="runs per case, in place of each case's own number")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes for the level")
    arguments = parser.parse_args()
    met = [part(arguments) for name, part in parts.items() if arguments.part in (None, name)]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
