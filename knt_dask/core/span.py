"""The span of the landmarks, in which the Nyström engine measures the statistic."""

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.kernels import Kernel, squared_norms
from knt_dask.core.tails import WeightedChiSquare

_CUTOFF = 1e-8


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
