"""The family of kernels whose embedding of a Gaussian has a closed form."""

from abc import ABC, abstractmethod

import numpy as np

from knt_dask.core.arrays import Array


class Kernel(ABC):
    """`k(x, y) = exp(⟨x, y⟩ - damping·(‖x‖² + ‖y‖²))` on centred rows scaled by `√(gain·σ)`.

    Everything else in `core` works on such scaled rows, so it never sees σ or the data's units.
    """

    name: str
    gain: float
    damping: float
    default_spread: float
    """σ times the trace of the covariance, at the default σ."""

    @abstractmethod
    def check(self, sigma: float, variances: Array) -> None:
        """Raise InputError unless the test exists at this σ, for these variances in the data's units."""

    @abstractmethod
    def pair_mean(self, variances: Array, n: int, fits_mean: bool) -> float:
        """E[k(x₁, x₂)] over two distinct rows of a Gaussian sample whose covariance is diag(`variances`)."""

    def log_gram(self, left: Array, right: Array) -> Array:
        exponents = left @ right.swapaxes(-1, -2)
        exponents -= self.damping * squared_norms(left)[..., :, None]
        exponents -= self.damping * squared_norms(right)[..., None, :]
        return exponents

    def gram(self, left: Array, right: Array) -> Array:
        return np.exp(self.log_gram(left, right))

    def diagonal(self, rows: Array) -> Array:
        return np.exp((1 - 2 * self.damping) * squared_norms(rows))


def squared_norms(rows: Array) -> Array:
    return np.einsum("...i,...i->...", rows, rows)
