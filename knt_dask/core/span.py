"""The test inside the span of the landmarks, and the effect size beyond it."""

from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.effect import EffectSize
from knt_dask.core.embedding import Embedding
from knt_dask.core.kernels import Kernel, squared_norms
from knt_dask.core.tails import WeightedChiSquare

_CUTOFF = 1e-8
# The change with σ is seen inside the span and scaled up to the whole effect, by at most this.
_MOST_EXTRAPOLATION = 10.0


class Span:
    """An orthonormal basis for the functions k(l, ·) of some points l."""

    def __init__(self, kernel: Kernel, points: Array) -> None:
        self.points = points
        # On a unit diagonal, one long landmark cannot push the others under the cutoff.
        own = (0.5 - kernel.damping) * squared_norms(points)
        eigenvalues, vectors = np.linalg.eigh(np.exp(kernel.log_gram(points, points) - own[:, None] - own))
        kept = eigenvalues > _CUTOFF * eigenvalues[-1]
        self.root = vectors[:, kept] / np.sqrt(eigenvalues[kept]) * np.exp(-own)[:, None]

    def squared_norm(self, values: Array) -> Array:
        """vᵀK⁺v, for one vector of values at the points or for rows of them."""
        return squared_norms(values @ self.root)

    def coefficients(self, values: Array) -> Array:
        """K⁺v."""
        return self.root @ (values @ self.root)

    def null_law(self, covariance: Array) -> WeightedChiSquare:
        """The law of vᵀK⁺v for a centred Gaussian v."""
        return WeightedChiSquare(np.linalg.eigvalsh(self.root.T @ covariance @ self.root))


class SpanEvidence(NamedTuple):
    """Means over the n rows that were not held out."""

    n: int
    basis_means: Array
    probe_means: Array
    height_mean: float
    """The mean of N(x)."""
    norm_variance: float | None
    """The variance of ‖x‖² over its squared mean, where σ was set from the data; else None."""


def probed_effect(
    span: Span, embedding: Embedding, probes: Array, evidence: SpanEvidence, null_mean: float, null_variance: float
) -> tuple[EffectSize, float]:
    """The effect size, and the part of Δ² inside the span.

    The probes are a uniform sample of rows, so they estimate what the span leaves out, without bias.
    """
    n, heights = evidence.n, embedding.at(span.points)
    witness = evidence.basis_means - heights
    probe_witness = evidence.probe_means - embedding.at(probes)
    coefficients = span.coefficients(witness)
    log_kernel = embedding.kernel.log_gram(probes, span.points)
    kernel = np.exp(log_kernel)
    leftover = probe_witness - kernel @ coefficients
    inside = float(coefficients @ witness) - null_mean / n
    under_null = evidence.height_mean - embedding.squared_norm - coefficients @ heights
    squared = inside + float(leftover.mean() - under_null)

    influence = 2 * (probe_witness - embedding.response(probes, span.points) @ coefficients)
    sampling = float(influence.var(ddof=1))
    if evidence.norm_variance is not None:
        stretch = _stretch_slope(embedding, probes, span.points, coefficients, kernel, log_kernel)
        stretch *= np.clip(squared / inside, 1, _MOST_EXTRAPOLATION) if inside > 0 else 1
        sampling = _with_bandwidth(influence, squared_norms(probes), stretch, evidence.norm_variance)
    fixed = null_variance / n**2 + float(leftover.var(ddof=1)) / len(probes)
    return EffectSize.of(squared, fixed, sampling / n), inside


def _stretch_slope(
    embedding: Embedding, probes: Array, points: Array, coefficients: Array, kernel: Array, log_kernel: Array
) -> float:
    """dΔ²/d log σ. Raising σ is stretching the rows, and the influence function tells what that does."""
    damping = embedding.kernel.damping
    stretched = kernel * (log_kernel + damping * (squared_norms(points) - squared_norms(probes)[:, None]))
    inner = probes @ (points * embedding.slopes).T
    drag = 2 * damping * (probes**2 @ embedding.slopes)
    stretched -= embedding.at(points) * (inner * (inner + embedding.fits_mean) - drag[:, None])
    return float(np.mean(stretched @ coefficients))


def _with_bandwidth(influence: Array, norms: Array, slope: float, norm_variance: float) -> float:
    """The variance of the influence once σ follows the trace.

    Its unbounded part is a multiple of ‖x‖², whose variance is known from all the rows, not just the probes.
    """
    relative = norms / norms.mean() - 1
    sample_variance = float(relative @ relative)
    along = float(relative @ influence) / sample_variance if sample_variance > 1e-20 else 0.0
    return float(np.var(influence - along * relative, ddof=1) + (along - slope) ** 2 * norm_variance)
