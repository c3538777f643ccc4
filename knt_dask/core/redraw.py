"""Null samples drawn afresh, for the rotation test and the parametric bootstrap."""

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.conditional import statistic_mean
from knt_dask.core.embedding import Embedding
from knt_dask.core.kernels import squared_norms
from knt_dask.core.spectrum import decompose, gram_coordinates
from knt_dask.core.sphere import FEWEST_DIMENSIONS

_STRIP_ROWS = 64


def haar_frame(rng: np.random.Generator, n: int, rank: int, *, centred: bool = True, size: int | None = None) -> Array:
    """A uniform n x rank matrix with orthonormal columns, which sum to zero if `centred`; or `size` of them."""
    normal = rng.standard_normal((n, rank) if size is None else (size, n, rank))
    if centred:
        normal -= normal.mean(axis=-2, keepdims=True)
    if rank <= 0.9 * (n - 8):
        # Far from square, the matrix is well conditioned, and Cholesky is several times faster than QR.
        lower = np.linalg.cholesky(normal.swapaxes(-1, -2) @ normal)
        return normal @ np.linalg.inv(lower).swapaxes(-1, -2)
    frame, triangle = np.linalg.qr(normal)
    return frame * np.sign(np.diagonal(triangle, axis1=-2, axis2=-1))[..., None, :]


def statistic(embedding: Embedding, rows: Array) -> Array:
    """T for a sample in the embedding's coordinates, or for each of a stack of samples."""
    n = rows.shape[-2]
    own = -embedding.kernel.damping * squared_norms(rows)[..., None]
    left = np.concatenate([rows, own, np.ones_like(own)], axis=-1)
    right = np.concatenate([rows, np.ones_like(own), own], axis=-1)
    total = np.zeros(rows.shape[:-2])
    for top in range(0, n, _STRIP_ROWS):
        strip = left[..., top : top + _STRIP_ROWS, :] @ right[..., top:, :].swapaxes(-1, -2)
        by_column = np.exp(strip, out=strip).sum(axis=-2)
        total += 2 * by_column.sum(axis=-1) - by_column[..., :_STRIP_ROWS].sum(axis=-1)
    return total / n - 2 * embedding.at(rows).sum(axis=-1) + n * embedding.squared_norm


def rotated_samples(rng: np.random.Generator, null: Embedding, n: int, size: int) -> Array:
    """Samples with the very moments that were fitted, or plain draws where nothing was."""
    rank, spread = len(null.variances), np.sqrt(null.variances)
    if not null.fits_covariance:
        return rng.standard_normal((size, n, rank)) * spread
    return haar_frame(rng, n, rank, centred=null.fits_mean, size=size) * (np.sqrt(n) * spread)


def refitted_statistic(rng: np.random.Generator, null: Embedding, n: int, *, whiten: bool, rescale: bool) -> float:
    """One replicate of the classical bootstrap, less its `refit_centre`.

    With `rescale`, σ follows the trace of the new sample as it followed that of the data.
    """
    rows = rng.standard_normal((n, len(null.variances))) * np.sqrt(null.variances)
    if not null.fits_covariance:
        return float(statistic(null, rows))
    if null.fits_mean:
        rows -= rows.mean(axis=0)
    if rows.shape[1] >= n:
        variances, rows = gram_coordinates(rows @ rows.T)
    else:
        variances, basis = decompose(rows.T @ rows / n)
        rows = rows @ basis
    if whiten:
        variances, rows = null.variances, rows * np.sqrt(null.variances / variances)
    elif rescale:
        ratio = null.variances.sum() / variances.sum()
        variances, rows = variances * ratio, rows * np.sqrt(ratio)
    refitted = Embedding(null.kernel, variances, null.fits_mean)
    return float(statistic(refitted, rows)) - refit_centre(refitted, n)


def refit_centre(embedding: Embedding, n: int) -> float:
    """E[T | Σ̂]. A refitted spectrum is more spread than the one drawn from, which at high d moves T by many
    standard deviations; taking each replicate about its own mean removes that."""
    if not embedding.fits_covariance or n - 1 < FEWEST_DIMENSIONS:
        return 0.0
    return statistic_mean(embedding, n)
