"""select_rank on a million float32 rows, exactly low-rank and noisy: python -m benchmarks.rank"""

import argparse
import sys
import time

import dask.array as da
import numpy as np

import knt_dask as knt
from benchmarks.scale.rig import target
from benchmarks.simulate import table_head, table_row

RANK, COLUMNS, MAX_RANK, NOISE, TOLERANCE = 10, 64, 50, 0.02, 0.01
_BLOCK_ROWS = 50_000


def counted_rows(n, noise, reads):
    """Rank 10 with variances 1/k, off the origin, plus Student noise. `reads` grows by each block's rows."""
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((COLUMNS, RANK)))[0].T
    loadings = axes / np.sqrt(np.arange(1, RANK + 1))[:, None]

    def block(block_info):
        size, rng = block_info[None]["chunk-shape"], np.random.default_rng([1, *block_info[None]["chunk-location"]])
        reads.append(size[0])
        rows = 1 + rng.standard_normal((size[0], RANK)) @ loadings
        return (rows + noise * rng.standard_t(10, size) if noise else rows).astype(np.float32)

    chunks = da.core.normalize_chunks((_BLOCK_ROWS, -1), (n, COLUMNS))
    return da.map_blocks(block, chunks=chunks, meta=np.empty((0, 0), np.float32))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    n = parser.parse_args().rows
    table_head("Noise", "tolerance", "Level", "Rank", "MMD at ranks 9 and 10", "Reads", "CPU time")
    right, passes = [], []
    for noise, tolerance in [(0, None), (NOISE, None), (NOISE, TOLERANCE)]:
        reads, start = [], time.process_time()
        found = knt.select_rank(counted_rows(n, noise, reads), max_rank=MAX_RANK, tolerance=tolerance)
        seconds, rank = time.process_time() - start, "all rejected" if found.all_rejected else found.rank
        sizes = ", ".join(f"{test.mmd:.2g}" for test in found.tests[RANK - 2 : RANK])
        passes.append(sum(reads) / n)
        table_row(noise, tolerance, f"{found.alpha:.0e}", rank, sizes, f"{passes[-1]:g}", f"{seconds:.1f} s")
        right += [rank] if tolerance or not noise else []
    met = target("\nRanks without noise, and with noise and a tolerance", right, RANK, set(right) == {RANK})
    return int(not (target("Reads for 50 ranks", f"{max(passes):g}", 2, max(passes) == 2) and met))


if __name__ == "__main__":
    sys.exit(main())
