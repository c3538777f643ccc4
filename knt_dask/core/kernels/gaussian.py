"""The Gaussian kernel exp(-σ‖x - y‖²)."""

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.kernels.base import Kernel
from knt_dask.core.sphere import SphereIntegral


class GaussianKernel(Kernel):
    name = "gaussian"
    gain = 2.0
    damping = 0.5
    default_spread = 1.0

    def check(self, sigma: float, variances: Array) -> None:
        """The kernel is bounded, so every σ serves."""

    def log_gram(self, left: Array, right: Array) -> Array:
        # Between a very long row and itself, rounding can leave a large positive number in place of zero.
        exponents = super().log_gram(left, right)
        return np.minimum(exponents, 0, out=exponents)

    def pair_mean(self, variances: Array, n: int, fits_mean: bool) -> float:
        # The difference of two rows is √(2nλ) times a uniform unit vector.
        return SphereIntegral(n * variances, n - fits_mean).mean()
