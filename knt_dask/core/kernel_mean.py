"""A Gaussian's kernel mean, and its response to the estimation of the Gaussian's parameters."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.kernels import Kernel


@dataclass(frozen=True)
class KernelMean:
    """N(y) = E k(x, y) for x ~ N(0, diag(`variances`)), in the kernel's scaled coordinates.

    F(x, y) is N(y) plus the first-order change that one row x brings to it through the fitted parameters:

        F(x, y) = N(y)·[1 + eₘ·u + eΣ·(u²/2 - curvature(y) - scale_response(x))],   u = Σ slopesₖ·xₖ·yₖ
    """

    kernel: Kernel
    variances: Array
    fits_mean: bool = True
    fits_covariance: bool = True
    rank: int | None = None
    """Where set, the variances past it are zero and are not fitted."""

    def cut(self, rank: int) -> "KernelMean":
        """The null of this rank, in all the coordinates."""
        return replace(self, variances=self.variances * (np.arange(len(self.variances)) < rank), rank=rank)

    def leading(self) -> "KernelMean":
        """The ordinary null on the coordinates that have variance under this one."""
        return replace(self, variances=self.variances[: self.rank], rank=None)

    @cached_property
    def shrinkage(self) -> Array:
        return 1 / (1 + 2 * self.kernel.damping * self.variances)

    @cached_property
    def slopes(self) -> Array:
        if self.rank is None:
            return self.shrinkage
        return self.shrinkage * (np.arange(len(self.variances)) < self.rank)

    @cached_property
    def decay(self) -> Array:
        """log N(y) = `log_peak` - Σ decayₖ·yₖ²."""
        damping = self.kernel.damping
        return self.shrinkage * (damping + (2 * damping**2 - 0.5) * self.variances)

    @cached_property
    def log_peak(self) -> float:
        return float(-np.log1p(2 * self.kernel.damping * self.variances).sum() / 2)

    @cached_property
    def squared_norm(self) -> float:
        """‖N‖², the mean of the kernel over two independent draws."""
        return float(np.exp(-np.log1p(np.outer(self._pair_rates, self.variances)).sum() / 2))

    @property
    def self_kernel_mean(self) -> float:
        """E k(x, x), which bounds the statistic's mean under the null."""
        return float(np.exp(-np.log1p((4 * self.kernel.damping - 2) * self.variances).sum() / 2))

    @cached_property
    def pair_weights(self) -> tuple[Array, Array]:
        """(w, g) with ⟨N[m₁], N[m₂]⟩ = ‖N‖²·exp(Σ w·m₁·m₂ - Σ g·(m₁² + m₂²)) for shifted means."""
        difference, total = (rate / (1 + rate * self.variances) for rate in self._pair_rates)
        return (difference - total) / 2, (difference + total) / 4

    @property
    def _pair_rates(self) -> tuple[float, float]:
        return 2 * self.kernel.damping + 1, 2 * self.kernel.damping - 1

    @property
    def base(self) -> float:
        """1 + eₘ·u + u²/2 is (u + eₘ)²/2 plus this, which saves a pass over each tile."""
        return 1 - self.fits_mean / 2

    def log_at(self, points: Array) -> Array:
        return self.log_peak - points**2 @ self.decay

    def at(self, points: Array) -> Array:
        return np.exp(self.log_at(points))

    def curvature(self, points: Array) -> Array:
        return points**2 @ (self.slopes**2 * self.variances) / 2

    def scale_response(self, rows: Array) -> Array:
        """How much a row lowers log N everywhere, by widening the fitted covariance."""
        return self.kernel.damping * (rows**2 @ self.slopes - self.slopes @ self.variances)

    def response(self, rows: Array, points: Array) -> Array:
        """F, rows by points."""
        null_means = self.at(points)
        if not self.fits_covariance:
            return np.broadcast_to(null_means, (len(rows), len(points)))
        inner = rows @ (points * self.slopes).T + self.fits_mean
        return null_means * (inner**2 / 2 + (self.base - self.curvature(points)) - self.scale_response(rows)[:, None])

    def response_under_null(self, squares: Array) -> Array:
        """The mean of F(x, y) - N(y) over y from a fitted null, given the `squares` of x's coordinates."""
        tilted_variances = self.variances / (1 + 2 * self.decay * self.variances)
        weights = self.slopes * (self.slopes * tilted_variances / 2 - self.kernel.damping)
        return self.squared_norm * ((squares - self.variances) @ weights)

    def residual_covariance(self, points: Array) -> Array:
        """The covariance of k(x, l) - F(x, l) between points l, for x drawn from the null."""
        damping, variances = self.kernel.damping, self.variances
        doubled = variances / (1 + 4 * damping * variances)
        squares = points**2
        # log(E[k·k']/(N·N')), from terms that are each small: at high d the result is a tiny difference.
        own = -damping * squares @ (doubled * variances * self.shrinkage)
        constant = np.log1p(4 * damping**2 * variances * doubled).sum() / 2
        log_ratio = constant + own[:, None] + own + (points * doubled) @ points.T
        log_null_means = self.log_at(points)
        log_product = log_null_means[:, None] + log_null_means
        product = np.exp(log_product)
        small = product * np.expm1(np.minimum(log_ratio, 1))
        covariance = np.where(log_ratio < 1, small, np.exp(log_product + log_ratio) - product)
        if not self.fits_covariance:
            return covariance
        damped = variances * self.shrinkage
        inner = (points * (damped * self.shrinkage)) @ points.T
        cross = damping * squares @ (damped**2 * self.shrinkage)
        fitted = self.fits_mean * inner + inner**2 / 2 - cross[:, None] - cross + 2 * damping**2 * (damped @ damped)
        return covariance - product * fitted

    def residual_share(self) -> float:
        """Var[k(x, l) - F(x, l)] / N(l)² at a typical l: how much of a kernel value is signal."""
        typical = np.sqrt(self.variances)[None]
        with np.errstate(all="ignore"):
            share = self.residual_covariance(typical)[0, 0] / self.at(typical)[0] ** 2
        return float(share) if np.isfinite(share) else np.inf
