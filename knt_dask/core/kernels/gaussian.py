"""The Gaussian kernel exp(-σ‖x - y‖²)."""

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

    def pair_mean(self, variances: Array, n: int, fits_mean: bool) -> float:
        # The difference of two rows is √(2nλ) times a uniform unit vector.
        return SphereIntegral(n * variances, n - fits_mean).mean()
