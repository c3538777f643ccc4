"""Rank selection where the scheduled level is far below one in `n_resamples`."""

import knt_dask as knt
from benchmarks.rank import RANK, counted_rows

N = 30_000
OPTIONS = {"max_rank": 14, "landmarks": 256}


def test_exactly_low_rank_float32_rows_take_two_reads():
    reads = []
    found = knt.select_rank(counted_rows(N, 0, reads), **OPTIONS)
    assert (found.rank, found.all_rejected) == (RANK, False)
    assert found.alpha < 1e-5
    assert sum(reads) == 2 * N


def test_a_tolerance_finds_the_rank_under_noise():
    rows = counted_rows(N, 0.025, []).compute()
    assert knt.select_rank(rows, **OPTIONS).all_rejected
    found = knt.select_rank(rows, tolerance=0.012, **OPTIONS)
    assert (found.rank, found.all_rejected) == (RANK, False)
