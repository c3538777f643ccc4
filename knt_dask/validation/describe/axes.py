"""The data's own principal axes and whitening, from its moments or, with more columns than rows, from the rows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.kernels import squared_norms
from knt_dask.core.moments import Moments
from knt_dask.core.spectrum import decompose
from knt_dask.core.triangular import lower_root_by_qr

MOST_COMPONENTS = 16
# The moments may have been multiplied in float32, which leaves this share of the largest eigenvalue as noise.
_FLOOR = 1e-6
# Columns whose variances differ by more than this may be in different units, and are brought to one scale.
_LIKE_UNITS = 100.0
_MOST_WHITENING_CELLS = 2**26

Decomposer = Callable[[Array, int], tuple[Array, Array]]
"""Given a factor for each column: all eigenvalues of the scaled covariance, and its eigenvectors.

Where these are costly, only as many as the second argument.
"""


class Axes(NamedTuple):
    n: int
    mean: Array
    spectrum: Array
    """The covariance's eigenvalues."""
    components: Array
    """Columns by leading components, each scaled to unit variance."""
    factors: Array
    """Bring the columns to about unit variance. Zero for a constant one."""
    scaled_spectrum: Array
    rank: int
    """How many of `scaled_spectrum` stand above rounding."""
    dependent: Array
    """The columns that take part in the directions past `rank`, where there are more rows than columns."""
    whitening: Array
    """Takes scaled rows to unit covariance. Lower trapezoidal, which halves the cost of applying it."""


def axes_of_moments(moments: Moments, precision: float) -> Axes | None:
    covariance = moments.covariance()

    def decomposer(factors: Array, most: int) -> tuple[Array, Array]:
        return decompose(covariance * factors * factors[:, None])

    return _axes(moments.n, moments.mean, covariance.diagonal(), decomposer, precision)


def axes_of_rows(rows: Array, precision: float) -> Axes | None:
    centred = np.subtract(rows, rows[0], dtype=np.float64)
    offset = centred.mean(axis=0)
    centred -= offset

    def decomposer(factors: Array, most: int) -> tuple[Array, Array]:
        scaled = centred * (factors / np.sqrt(len(rows)))
        eigenvalues, vectors = decompose(scaled @ scaled.T)
        most = min(most, int(np.count_nonzero(eigenvalues > _FLOOR * eigenvalues[0])))
        return eigenvalues, scaled.T @ (vectors[:, :most] / np.sqrt(eigenvalues[:most]))

    variances = np.einsum("ij,ij->j", centred, centred) / len(rows)
    return _axes(len(rows), rows[0] + offset, variances, decomposer, precision)


def _axes(n: int, mean: Array, variances: Array, decomposer: Decomposer, precision: float) -> Axes | None:
    """None if the rows have no spread to speak of.

    Any number of leading axes may be kept: for Gaussian rows, their coordinates on axes chosen from the covariance
    are uniform on a sphere, whatever the spectrum. With at most half as many axes as rows, distances still vary.
    """
    rounding = precision**2 * (variances + mean**2)
    live = variances > np.maximum(rounding, 1e-290)
    if not live.any() or not np.isfinite(variances.sum()):
        return None
    most = max(1, min((n - 1) // 2, _MOST_WHITENING_CELLS // len(mean)))
    unit = variances.max()
    factors = live / np.sqrt(unit)
    eigenvalues, vectors = decomposer(factors, most)
    spectrum = eigenvalues * unit
    leading = min(MOST_COMPONENTS, most, _rank(eigenvalues, vectors, rounding * factors**2))
    components = vectors[:, :leading] / np.sqrt(spectrum[:leading])
    if unit > _LIKE_UNITS * variances[live].min():
        factors = live / np.sqrt(np.where(live, variances, 1))
        eigenvalues, vectors = decomposer(factors, most)
    rank = _rank(eigenvalues, vectors, rounding * factors**2)
    kept = min(rank, most)
    # Not `lower_root`, whose columns have other signs: the sums in stored checkpoints were made with these.
    whitening = lower_root_by_qr(vectors[:, :kept] / np.sqrt(eigenvalues[:kept]))
    dependent = np.flatnonzero(live & (squared_norms(vectors[:, :rank]) < 0.999) & (rank <= vectors.shape[1]))
    whitening = whitening.astype(np.float32, order="C")
    return Axes(
        n,
        mean,
        spectrum,
        components,
        factors,
        scaled_spectrum=eigenvalues,
        rank=rank,
        dependent=dependent,
        whitening=whitening,
    )


def _rank(eigenvalues: Array, vectors: Array, rounding: Array) -> int:
    noise = np.full(len(eigenvalues), rounding.mean())
    noise[: vectors.shape[1]] = rounding @ vectors**2
    lost = np.flatnonzero(eigenvalues <= np.maximum(noise, _FLOOR * eigenvalues[0]))
    return max(1, int(lost[0])) if len(lost) else len(eigenvalues)
