"""Data far larger than the workers' memory."""

import time

import zarr

import knt_dask as knt
from benchmarks.scale.rig import gaussian, megabytes, on_workers, peak_memory, target, workers, write_store
from knt_dask.engines.moments import MomentsFold
from knt_dask.engines.table import Table

# Rounding that rivalled the signal would give a p-value far below this.
LEAST_PVALUE = 0.001
SMALL_WORKER = 500e6


def lazy(folder, scale):
    return _completes(gaussian(int(1e8 * scale), 64), 1e9)


def store(folder, scale):
    path = write_store(folder / "rows.zarr", int(1.1e7 * scale), 128)
    stored = zarr.open_array(path, mode="r").nbytes_stored()
    ratio = stored / (2 * SMALL_WORKER)
    large = target("The store over the workers' memory", f"{stored / 1e9:.1f} GB, {ratio:.1f}x", "5x", ratio >= 5)
    return _completes(path, SMALL_WORKER) and large


def _completes(data, limit):
    with workers(2, int(limit)) as client:
        print(knt.plan(data), end="\n\n", flush=True)
        run = on_workers(client, data)
    print(f"Time: {run.seconds:.0f} s. Peak memory of the client and scheduler: {megabytes(peak_memory())}.")
    return all(
        [
            target("Peak memory of a worker", megabytes(run.peak), f"under {megabytes(limit)}", run.peak < limit),
            target("Spilled", megabytes(run.spilled), "nothing", run.spilled == 0),
            target("p-value on Gaussian rows", f"{run.pvalue:.3f}", f"above {LEAST_PVALUE}", run.pvalue > LEAST_PVALUE),
        ]
    )


def graph(folder, scale):
    """One pass has the same graph as the other, apart from its constant."""
    shape, chunks = (int(1e9 * scale), 768), (5_000, 768)
    zarr.create_array(folder / "empty.zarr", shape=shape, chunks=chunks, dtype="float32")
    sources = {"Zarr store": folder / "empty.zarr", "Dask array": gaussian(*shape, chunk_bytes=128e6)}
    met = []
    for name, data in sources.items():
        start = time.perf_counter()
        table = Table(knt.open_data(data, missing_chunks="fill") if name == "Zarr store" else knt.open_data(data))
        tasks = sum(len(table.pass_stage(MomentsFold()).build().tasks) for _ in range(2))
        seconds = time.perf_counter() - start
        met.append(target(f"{name}, {tasks:,} tasks in two passes", f"{seconds:.1f} s", "under 10 s", seconds < 10))
    return all(met)
