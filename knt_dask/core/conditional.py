"""Exact means under the null, given the sample's own mean and covariance.

They differ from their plug-in values by O(1/n). At embedding dimensions the null's spread is smaller still.
"""

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.embedding import Embedding
from knt_dask.core.kernels import squared_norms
from knt_dask.core.sphere import SphereIntegral


def _row_law(embedding: Embedding, n: int) -> tuple[int, Array]:
    """A row is √radii times the leading coordinates of a uniform unit vector in p dimensions."""
    p = n - embedding.fits_mean
    return p, p * embedding.variances


def _self_kernel_mean(embedding: Embedding, n: int) -> float:
    p, radii = _row_law(embedding, n)
    return SphereIntegral((2 * embedding.kernel.damping - 1) * radii, p).mean()


def statistic_mean(embedding: Embedding, n: int) -> float:
    """E[T | Σ̂]."""
    p, radii = _row_law(embedding, n)
    pair = embedding.kernel.pair_mean(embedding.variances, n, embedding.fits_mean)
    height = np.exp(embedding.log_peak) * SphereIntegral(radii * embedding.decay, p).mean()
    return float(_self_kernel_mean(embedding, n) + (n - 1) * pair - 2 * n * height + n * embedding.squared_norm)


def diagonal_mean(embedding: Embedding, n: int) -> float:
    """E[H₁₁ | Σ̂]."""
    p, radii = _row_law(embedding, n)
    variances, slopes, damping = embedding.variances, embedding.slopes, embedding.kernel.damping
    tilted = SphereIntegral(radii * embedding.decay, p)
    response = np.exp(embedding.log_peak) * (
        (1 + damping * (slopes @ variances)) * tilted.mean()
        + tilted.form(radii * slopes * (embedding.fits_mean - damping - slopes * variances / 2))
        + tilted.squared_form(radii * slopes) / 2
    )

    def form_variance(weights: Array) -> float:
        scaled = weights * variances
        return float(2 * (p * (scaled @ scaled) - scaled.sum() ** 2) / (p + 2))

    cross, own = embedding.pair_weights
    trace = cross @ variances
    both = 1 + embedding.fits_mean * trace + (trace**2 + form_variance(cross)) / 2 + form_variance(own)
    both -= np.sum((cross * variances) ** 2) / 2
    return float(_self_kernel_mean(embedding, n) - 2 * response + embedding.squared_norm * both)


def multiplier_shift(embedding: Embedding, n: int) -> float:
    """What moves the mean of the multiplier replicates onto that of the statistic."""
    if not embedding.fits_covariance:
        return 0.0
    return statistic_mean(embedding, n) - diagonal_mean(embedding, n)


def kernel_means(embedding: Embedding, n: int, points: Array) -> Array:
    """E[k(x, l) | Σ̂] at points l that took no part in the fit."""
    if not embedding.fits_covariance:
        return embedding.at(points)
    p, radii = _row_law(embedding, n)
    damping = embedding.kernel.damping
    return SphereIntegral(damping * radii, p).tilted(points * np.sqrt(radii), -damping * squared_norms(points))
