import numpy as np
import pandas as pd

import knt_dask as knt
from benchmarks.paper import uncorrected
from benchmarks.paper.common import Plan, mixture


def test_the_printed_bootstrap_fails_where_the_corrected_one_does_not(monkeypatch):
    monkeypatch.setattr(uncorrected, "N", 250)
    monkeypatch.setattr(Plan, "sizes", lambda plan, *sizes: [120])
    (row,) = uncorrected.measure(Plan(quick=False, runs=12, jobs=1))
    assert row["printed, ±1 multipliers"] > 0.7
    assert row["corrected"] < 0.3
    assert uncorrected.draw(pd.DataFrame([row])).axes[0].has_data()


def test_rows_needed_gives_the_promised_power():
    rng = np.random.default_rng(0)
    pilot = knt.normality_test(mixture(rng, 1500, 2, "HA1"), n_resamples=199)
    n = pilot.rows_needed
    assert pilot.type2_bound(n) <= 0.2 < pilot.type2_bound(n - 1)
    assert np.mean([knt.normality_test(mixture(rng, n, 2, "HA1"), n_resamples=99).reject for _ in range(20)]) >= 0.8
