"""How many runs to make, the paper's mixtures, and one look for all figures."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from scipy.stats import binomtest

from benchmarks.simulate import repeat

ALPHA = 0.05
REPLICATES = 199
FEW_REPLICATES = 99
"""Where the rotation test at high dimension makes replicates dear."""
SECOND_SHARES = {"null": 0.0, "HA1": 0.5, "HA2": 0.2}
STYLES = [
    {"color": colour, "marker": marker}
    for colour, marker in zip(["#0072B2", "#D55E00", "#009E73", "#CC79A7"], "os^D", strict=True)
]
_QUICK_RUNS = 4


@dataclass(frozen=True)
class Plan:
    quick: bool
    runs: int | None
    jobs: int

    def sizes(self, *sizes):
        return sizes[:2] if self.quick else sizes

    def repeat(self, experiment, name, runs):
        runs = self.runs or (_QUICK_RUNS if self.quick else runs)
        return repeat(experiment, f"paper {name}", runs, self.jobs)

    def shares(self, experiment, name, runs):
        """For an experiment that returns named booleans: how often each was true, and the runs."""
        outcomes = self.repeat(experiment, name, runs)
        return {"runs": len(outcomes)} | {key: float(np.mean([one[key] for one in outcomes])) for key in outcomes[0]}


def mixture(rng, n, d, law):
    """Two Gaussians with covariance diag(1/k²)/2, whose means are 1.5/k apart."""
    second = rng.random((n, 1)) < SECOND_SHARES[law]
    return (rng.standard_normal((n, d)) * np.sqrt(0.5) + 1.5 * second) / np.arange(1, d + 1)


def panels(rows, columns, **sharing):
    figure = Figure(figsize=(max(6, min(4.4 * columns, 10)), 0.6 + 2.7 * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **sharing)
    for axis in axes.flat:
        axis.spines[["top", "right"]].set_visible(False)
        axis.grid(axis="y", color="0.92")
    return figure, axes


def plot_shares(axis, table, x, columns):
    """Each column against `x`, with Wilson's 95% intervals."""
    for name, style in zip(columns, STYLES, strict=False):
        known = table.dropna(subset=name)
        shares = known[name].to_numpy()
        intervals = [
            binomtest(round(share * runs), int(runs)).proportion_ci(method="wilson")
            for share, runs in zip(shares, known["runs"], strict=True)
        ]
        errors = np.abs(np.reshape(intervals, (-1, 2)).T - shares)
        axis.errorbar(known[x], shares, errors, label=name, markersize=4, elinewidth=0.7, **style)
    axis.set(xlabel=x, ylim=(-0.04, 1.04))


def log_ticks(axis, values):
    axis.set_xscale("log")
    axis.set_xticks(values, [f"{value:,.0f}" for value in values])
    axis.xaxis.set_minor_locator(NullLocator())


def mark_level(axis):
    axis.axhline(ALPHA, color="0.4", linestyle=":", linewidth=1)


def add_legend(figure, axis):
    figure.legend(*axis.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
