"""How often a rank of 10 is found, beside the oracle and scikit-learn's PCA("mle")."""

from functools import partial

import numpy as np
from sklearn.decomposition import PCA

import knt_dask as knt
from benchmarks.paper import common
from knt_dask.rank import scheduled_alpha

RANK, D = 10, 50
DECAYS = {"polynomial": 1 / np.arange(1, RANK + 1), "exponential": np.exp(-0.2 * np.arange(1, RANK + 1))}
PCA_MLE = 'PCA("mle")'


def outcomes(decay, n, rng, run):
    axes = np.linalg.qr(rng.standard_normal((D, RANK)))[0].T
    rows = (rng.standard_normal((n, RANK)) * np.sqrt(DECAYS[decay])) @ axes
    options = {"n_resamples": max(common.REPLICATES, round(2 / scheduled_alpha(n))), "rng": run}
    # Rejecting the true rank is an overestimate whatever follows, so the search can stop there.
    found = knt.select_rank(rows, max_rank=RANK, **options)
    untried = [knt.normality_test(rows, rank=rank, **options) for rank in range(found.rank + 1, RANK + 1)]
    pvalues = [test.pvalue for test in (*found.tests, *untried)]
    return {
        "select_rank": found.rank == RANK and not found.all_rejected,
        "oracle": pvalues[-1] > max(pvalues[:-1]),
        PCA_MLE: PCA("mle").fit(rows).n_components_ == RANK,
        "too low": found.rank < RANK,
        "too high": found.all_rejected,
    }


def measure(plan):
    for decay in DECAYS:
        for n, runs in plan.sizes((100, 50), (200, 50), (600, 100), (1500, 50), (5000, 20)):
            shares = plan.shares(partial(outcomes, decay, n), f"rank {decay} {n}", runs)
            yield {"decay": decay, "n": n, "alpha": scheduled_alpha(n), **shares}


def draw(table):
    figure, axes = common.panels(2, 2, sharex=True, sharey="row")
    for (top, bottom), (decay, part) in zip(axes.T, table.groupby("decay", sort=False), strict=True):
        common.plot_shares(top, part, "n", ["select_rank", "oracle", PCA_MLE])
        common.plot_shares(bottom, part, "n", ["too high"])
        bottom.plot(part["n"], part["alpha"], color="0.4", linestyle=":", label="the level α")
        common.log_ticks(bottom, part["n"])
        top.set(title=f"{decay.capitalize()} decay", xlabel="")
        bottom.set_ylim(-0.02, 0.6)
    for axis, label in zip(axes[:, 0], ["share that found rank 10", "share above rank 10"], strict=True):
        axis.set_ylabel(label)
        axis.legend(frameon=False)
    return figure
