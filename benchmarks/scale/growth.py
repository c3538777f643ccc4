"""Time is linear in the rows, and peak memory flat."""

from itertools import pairwise

from benchmarks.scale.rig import megabytes, on_threads, target
from benchmarks.simulate import table_head, table_row

COLUMNS = 128


def run(setup):
    sizes = [int(rows * setup.scale) for rows in (1e5, 1e6, 1e7)]
    runs = []
    table_head("Rows", "Time", "Peak memory")
    for rows in sizes:
        runs.append(on_threads(setup.store(rows, COLUMNS), method="nystrom"))
        table_row(f"{rows:,}", f"{runs[-1].seconds:.2f} s", megabytes(runs[-1].peak))
    print()
    growth = max(later.seconds / earlier.seconds for earlier, later in pairwise(runs))
    spread = max(run.peak for run in runs) / min(run.peak for run in runs) - 1
    linear = target("Time for ten times the rows, at worst", f"{growth:.1f}x", "at most 12x", growth <= 12)
    return target("Spread of peak memory", f"{spread:.0%}", "at most 20%", spread <= 0.2) and linear
