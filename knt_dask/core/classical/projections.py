"""Kolmogorov-Smirnov tests of random projections, after Cuesta-Albertos and others."""

import math

import numpy as np
from scipy.special import ndtr

from knt_dask.core.arrays import Array
from knt_dask.core.redraw import haar_frame
from knt_dask.core.streams import generator

MOST_PROJECTIONS = 256
STAND_IN_ROWS = 1_000
"""From this many rows `carry_distances` gives the null at any larger n."""
# A distance read at these many quantiles is low by about half a percent, at any n.
_BINS = 2**14


def directions(seed: int, d: int, count: int) -> Array:
    """Columns from N(0, I). Asking for more leaves the first ones as they were."""
    return generator(seed, "projections").standard_normal((count, d)).T


def projection_statistic(rows: Array, directions: Array) -> float:
    """The largest distance of a projection from the Gaussian fitted to it."""
    projected = (rows - rows.mean(axis=0)) @ directions
    return largest_distance(projected / projected.std(axis=0))


def largest_distance(standardised: Array) -> float:
    """The largest Kolmogorov-Smirnov distance of a column from N(0, 1)."""
    n = len(standardised)
    gaps = ndtr(np.sort(standardised.T, axis=1)) - (np.arange(n) + 0.5) / n
    return float(np.abs(gaps).max() + 0.5 / n)


def quantile_counts(standardised: Array) -> Array:
    """For each column, its counts in bins of equal Gaussian probability. They add over blocks of rows."""
    bins = np.minimum(ndtr(standardised.T) * _BINS, _BINS - 1).astype(np.intp)
    return np.array([np.bincount(column, minlength=_BINS) for column in bins])


def largest_binned_distance(counts: Array) -> float:
    shares = counts.cumsum(axis=1) / counts[0].sum()
    return float(np.abs(shares - np.arange(1, _BINS + 1) / _BINS).max())


def correlation_factor(covariance: Array, rank: int) -> Array:
    """F in at most `rank` rows, such that FᵀF is the projections' correlation matrix.

    Given their sample correlation, standardised projections of Gaussian rows are whitened rows times F.
    This F is triangular: eigenvectors would change sign with rounding, and the replicates with them.
    """
    spread = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / spread / spread[:, None])
    factor = np.asarray(np.linalg.qr((vectors * np.sqrt(np.maximum(values, 0))).T, mode="r"))[:rank]
    return factor * np.where(factor.diagonal() < 0, -1, 1)[:, None]


def null_distance(factor: Array, n: int, rng: np.random.Generator) -> float:
    """The statistic of n Gaussian rows whose projections have this `correlation_factor`."""
    return largest_distance(haar_frame(rng, n, len(factor)) @ (factor * math.sqrt(n)))


def carry_distances(distances: Array, from_rows: int, to_rows: int) -> Array:
    """Null distances at another sample size: √n·D + 1/(6√n) has nearly the same law at every n."""
    return (distances + 1 / (6 * from_rows)) * math.sqrt(from_rows / to_rows) - 1 / (6 * to_rows)
