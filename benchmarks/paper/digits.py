"""Rejections of three classes of digits in an RBF kernel's space, beside random projections."""

from functools import partial

import numpy as np
from sklearn.datasets import load_digits
from sklearn.decomposition import KernelPCA

import knt_dask as knt
from benchmarks.paper import common

GAMMA = 1e-4
SETS = {"2-3-6": [2, 3, 6], "3-5-8": [3, 5, 8]}
PROJECTIONS = {"1 projection": 1, "5 projections": 5, "15 projections": 15}


def rejections(images, n, rng, run):
    rows = rng.choice(images, n, replace=False)
    options = {"n_resamples": common.FEW_REPLICATES, "rng": run}
    rejected = {"kernel": knt.normality_test(rows, inner_kernel="rbf", inner_params={"gamma": GAMMA}, **options).reject}
    coordinates = KernelPCA(kernel="rbf", gamma=GAMMA).fit_transform(rows)
    for name, count in PROJECTIONS.items():
        rejected[name] = knt.classical.random_projection(coordinates, n_projections=count, **options).reject
    return rejected


def measure(plan):
    digits = load_digits()
    for name, classes in SETS.items():
        images = digits.data[np.isin(digits.target, classes)]
        for n in plan.sizes(25, 50, 100, 250, 400):
            yield {"digits": name, "n": n, **plan.shares(partial(rejections, images, n), f"digits {name} {n}", 100)}


def draw(table):
    figure, (axes,) = common.panels(1, 2, sharey=True)
    for axis, (name, part) in zip(axes, table.groupby("digits"), strict=True):
        common.plot_shares(axis, part, "n", ["kernel", *PROJECTIONS])
        common.log_ticks(axis, part["n"])
        axis.set_title(f"Digits {name}")
    axes[0].set_ylabel("share rejected")
    common.add_legend(figure, axes[0])
    return figure
