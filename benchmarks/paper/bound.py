"""The plug-in Type II bound, from pilot samples of 4,000 rows, against simulated misses."""

from functools import partial

import numpy as np

import knt_dask as knt
from benchmarks.paper import common

PILOT_ROWS, PILOTS = 4000, 9
CURVE_ROWS = np.geomspace(50, 100_000, 120)


def student(rng, n):
    return rng.standard_normal((n, 16)) / np.sqrt(rng.chisquare(40, (n, 1)))


def skewed(rng, n):
    return rng.gamma(25, size=(n, 32))


LAWS = {
    "HA1, d = 2": (partial(common.mixture, d=2, law="HA1"), (50, 100, 150, 250, 500)),
    "Student (40), d = 16": (student, (250, 500, 750, 1200)),
    "Gamma (25), d = 32": (skewed, (250, 500, 750, 1200)),
}


def tested(law, n, rng, run):
    return knt.normality_test(LAWS[law][0](rng, n), n_resamples=common.REPLICATES, rng=run)


def missed(law, n, rng, run):
    return {"missed": not tested(law, n, rng, run).reject}


def measure(plan):
    points, pilot_rows = [], PILOT_ROWS // (4 if plan.quick else 1)
    for law, (_, sizes) in LAWS.items():
        pilots = [tested(law, pilot_rows, np.random.default_rng(run), run) for run in range(PILOTS)]
        pilots.sort(key=lambda pilot: pilot.rows_needed or np.inf)
        typical = pilots[PILOTS // 2]
        yield {
            "law": law,
            "rows_needed": typical.rows_needed,
            "over the pilots": f"{pilots[0].rows_needed} to {pilots[-1].rows_needed}",
            "curve": [typical.type2_bound(round(n)) for n in CURVE_ROWS],
        }
        for n in plan.sizes(*sizes):
            shares = plan.shares(partial(missed, law, n), f"bound {law} {n}", 100)
            points.append({"law": law, "n": n, "bound": typical.type2_bound(n), **shares})
    yield from points


def draw(table):
    figure, (axes,) = common.panels(1, len(LAWS), sharey=True)
    for axis, (law, part) in zip(axes, table.groupby("law", sort=False), strict=True):
        common.plot_shares(axis, part.sort_values("n"), "n", ["missed"])
        axis.plot(CURVE_ROWS, part["curve"].iloc[0], color=common.STYLES[1]["color"], label="type2_bound(n)")
        axis.axvline(part["rows_needed"].iloc[0], color="0.4", linestyle=":", label="rows_needed")
        common.log_ticks(axis, [100, 1000, 10_000, 100_000])
        axis.set_title(law)
    axes[0].set_ylabel("share missed")
    common.add_legend(figure, axes[0])
    return figure
