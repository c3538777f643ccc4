"""How often a rank of 3 is found under Student noise, at n = 600 and d = 100."""

from functools import partial

import numpy as np
from sklearn.decomposition import PCA

import knt_dask as knt
from benchmarks.paper import common
from benchmarks.paper.rank import PCA_MLE

N, D, RANK = 600, 100, 3
VARIANCES = np.exp(-0.2 * np.arange(1, RANK + 1))
SETTINGS = {"α = 0.01": (0.01, 1.0), "α = 0.05": (0.05, 1.0), "α = 0.01, half the default σ": (0.01, 0.5)}


def noisy_rows(rng, n, ratio):
    rows = VARIANCES[-1] / ratio * rng.standard_t(10, (n, D))
    rows[:, :RANK] += rng.standard_normal((n, RANK)) * np.sqrt(VARIANCES)
    return rows


def outcomes(ratio, rng, run):
    rows, right = noisy_rows(rng, N, ratio), {}
    for name, (alpha, spread) in SETTINGS.items():
        sigma = spread / rows.var(axis=0).sum()
        found = knt.select_rank(rows, max_rank=RANK, alpha=alpha, sigma=sigma, n_resamples=common.REPLICATES, rng=run)
        right[name] = found.rank == RANK and not found.all_rejected
    return right | {PCA_MLE: PCA("mle").fit(rows).n_components_ == RANK}


def measure(plan):
    for ratio in plan.sizes(10, 20, 30, 40, 80):
        yield {"ρ": ratio, **plan.shares(partial(outcomes, ratio), f"noise {ratio}", 50)}


def draw(table):
    figure, ((axis,),) = common.panels(1, 1)
    common.plot_shares(axis, table, "ρ", [*SETTINGS, PCA_MLE])
    common.log_ticks(axis, table["ρ"])
    axis.set(xlabel="signal-to-noise ratio ρ", ylabel="share that found rank 3")
    axis.legend(frameon=False, loc="lower right")
    return figure
