"""Ways of looking at the rows. The plain test has one; the adaptive test calibrates several jointly."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import scipy
from numpy.polynomial.hermite_e import hermegauss

from knt_dask.core.arrays import Array
from knt_dask.core.kernel_mean import KernelMean
from knt_dask.core.kernels import KERNELS, Kernel, squared_norms
from knt_dask.core.nulls import Null
from knt_dask.core.spectrum import WHITENING_CUTOFF, Frame, decompose, effective_dimension, numerical_rank
from knt_dask.core.whitener import Whitener

# This, and the factors in `multiplier_rows`, come from simulation.
FEWEST_MULTIPLIER_ROWS = 201
_NARROWING = 4.0
# The others overlap, and lend each other evidence. What the radius sees, it mostly sees alone.
VIEW_WEIGHTS = {"default": 1.0, "narrow": 1.0, "components": 1.0, "radius": 2.0, "columns": 1.0}
_MOST_COMPONENTS = 16
_LEADING_COMPONENTS = 10
_COMPONENT_FEATURES = 3
# Far enough that no null row reaches it, near enough that the Beta law's tail is still a float.
_MOST_NORMAL_SCORE = 30.0
# Past this, a component's kernel is zero all along the grid.
_FARTHEST_VALUE = 20.0


class ScoreSums(NamedTuple):
    totals: Array
    squares: Array
    multiplied: Array
    """Replicates by features."""

    @classmethod
    def of(cls, features: Array, multipliers: Array) -> "ScoreSums":
        multiplied = multipliers.T @ features.astype(np.float32)
        return cls(features.sum(axis=0), np.sum(features**2, axis=0), multiplied.astype(np.float64))


class ScoreView(ABC):
    """A view by a few features of each row, which have mean zero under the null and do not respond to the fit."""

    name: str
    null_variances: Array

    @abstractmethod
    def totals_of_rows(self, frame: Frame) -> Callable[[Array], Array]:
        """A function that sums `features` over rows as they are stored, more quickly than through their coordinates."""

    @abstractmethod
    def features(self, coordinates: Array) -> Array:
        """For rows in the covariance's eigenbasis, or a stack of such samples."""

    @abstractmethod
    def statistic(self, totals: Array, n: int) -> Array: ...

    def of_redrawn(self, samples: Array, rng: np.random.Generator) -> Array:
        """The statistic of each of a stack of samples."""
        return self.statistic(self.features(samples).sum(axis=-2), samples.shape[-2])

    def replicates(self, sums: ScoreSums, n: int) -> Array:
        """Scaled to the null's variance, so that a few wild rows do not widen their own yardstick."""
        observed = np.maximum(sums.squares / n, np.finfo(np.float64).tiny ** 0.5)
        return self.statistic(sums.multiplied * np.sqrt(self.null_variances / observed), n)


@cache
def _marginal_test() -> tuple[KernelMean, Array, Array, Array]:
    """The default test in one dimension, cut to the leading eigenfunctions of its influence kernel."""
    kernel = KERNELS["gaussian"]
    kernel_mean = KernelMean(kernel, np.array([kernel.gain * kernel.default_spread]))
    grid = np.linspace(-4, 4, 9)[:, None]
    root = np.linalg.inv(np.linalg.cholesky(kernel.gram(grid, grid))).T
    variances, directions = decompose(root.T @ kernel_mean.residual_covariance(grid) @ root)
    return kernel_mean, grid, root @ directions[:, :_COMPONENT_FEATURES], variances[:_COMPONENT_FEATURES]


class ComponentScores(ScoreView):
    """The kernel test on single principal components. The statistic is the largest.

    It takes the leading ones, and those whose variance stands furthest apart: no others are estimated well.
    """

    name = "components"

    def __init__(self, variances: Array) -> None:
        kernel_mean, _, _, feature_variances = _marginal_test()
        gaps = -np.diff(np.log(variances), prepend=np.inf, append=-np.inf)
        isolation = np.minimum(gaps[:-1], gaps[1:])
        isolation[:_LEADING_COMPONENTS] = np.inf
        self.axes = np.sort(np.argsort(-isolation, kind="stable")[:_MOST_COMPONENTS])
        self.scales = np.sqrt(kernel_mean.variances[0] / variances[self.axes])
        self.null_variances = np.tile(feature_variances, len(self.scales))

    def totals_of_rows(self, frame: Frame) -> Callable[[Array], Array]:
        return partial(self._totals, Whitener(frame, self.axes))

    def _totals(self, whitener: Whitener, rows: Array) -> Array:
        kernel_mean, grid, directions, _ = _marginal_test()
        values = np.ascontiguousarray(whitener.coordinates(rows).T) * np.sqrt(kernel_mean.variances)
        # k(x, l) = exp(-x²/2)·exp(x)ˡ·exp(-l²/2), and the grid is the integers about zero.
        near = np.clip(values, -_FARTHEST_VALUE, _FARTHEST_VALUE)
        step, term, sums = np.exp(near), np.exp(near * (grid[0] - near / 2)), []
        for _ in grid:
            sums.append(term.sum(axis=1))
            term *= step
        kernel = np.column_stack(sums) * np.exp(-(grid[:, 0] ** 2) / 2)
        # F is quadratic in x, so its mean is that at two points with the values' mean and variance.
        mean, spread = values.mean(axis=1, keepdims=True), values.std(axis=1, keepdims=True)
        response = (kernel_mean.response(mean - spread, grid) + kernel_mean.response(mean + spread, grid)) / 2
        return ((kernel - len(rows) * response) @ directions).ravel()

    def features(self, coordinates: Array) -> Array:
        kernel_mean, grid, directions, _ = _marginal_test()
        values = (coordinates[..., self.axes] * self.scales).reshape(-1, 1)
        residuals = kernel_mean.kernel.gram(values, grid) - kernel_mean.response(values, grid)
        return (residuals @ directions).reshape(*coordinates.shape[:-1], -1)

    def statistic(self, totals: Array, n: int) -> Array:
        by_component = totals.reshape(*totals.shape[:-1], -1, _COMPONENT_FEATURES)
        return np.sum(by_component**2, axis=-1).max(axis=-1) / n


class RadiusScores(ScoreView):
    """The spread of the whitened rows' lengths, each turned into a normal score by its exact Beta law."""

    name = "radius"

    def __init__(self, variances: Array, n: int) -> None:
        self.weights = 1 / (variances * (n - 1))
        self.n = n
        self.shape = len(variances) / 2, (n - 1 - len(variances)) / 2
        nodes, masses = hermegauss(16)
        masses /= masses.sum()
        shares = scipy.special.betaincinv(*self.shape, scipy.special.ndtr(nodes))
        # The fit fixes the sum of the squared lengths, so the feature is made orthogonal to them.
        self.mean_share = self.shape[0] / sum(self.shape)
        shares -= self.mean_share
        covariance = masses @ (shares * nodes**2)
        self.slope = covariance / (masses @ shares**2)
        self.null_variances = np.array([2 - self.slope * covariance])

    def totals_of_rows(self, frame: Frame) -> Callable[[Array], Array]:
        return partial(self._totals, Whitener(frame, np.arange(len(self.weights)), lengths_only=True))

    def _totals(self, whitener: Whitener, rows: Array) -> Array:
        return self._of_shares(squared_norms(whitener.coordinates(rows)).astype(np.float64) / (self.n - 1)).sum(axis=0)

    def features(self, coordinates: Array) -> Array:
        return self._of_shares(coordinates[..., : len(self.weights)] ** 2 @ self.weights)

    def _of_shares(self, shares: Array) -> Array:
        shares = np.minimum(shares, 1)
        below = shares < self.mean_share
        a, b = np.where(below, *self.shape), np.where(below, *self.shape[::-1])
        tails = scipy.special.betainc(a, b, np.where(below, shares, 1 - shares))
        scores = np.maximum(scipy.special.ndtri(tails), -_MOST_NORMAL_SCORE)
        return (scores**2 - 1 - self.slope * (shares - self.mean_share))[..., None]

    def statistic(self, totals: Array, n: int) -> Array:
        return totals[..., 0] ** 2 / (n * self.null_variances[0])


class KernelView(NamedTuple):
    """The kernel test at one bandwidth."""

    name: str
    sigma: float
    scale: float
    """Takes the frame's coordinates to the kernel mean's."""
    kernel_mean: KernelMean


class Views(NamedTuple):
    """The first kernel view gives the effect size."""

    kernels: list[KernelView]
    scores: list[ScoreView]

    @property
    def names(self) -> list[str]:
        return [view.name for view in self.kernels] + [view.name for view in self.scores]


def kernel_view(name: str, kernel: Kernel, null: Null, *, variances: Array, sigma: float | None) -> KernelView:
    """A `sigma` of None is the kernel's default."""
    sigma = kernel.default_spread / float(variances.sum()) if sigma is None else sigma
    kernel.check(sigma, variances)
    kernel_mean = KernelMean(kernel, variances * (kernel.gain * sigma), null.fits_mean, null.fits_covariance)
    return KernelView(name, sigma, math.sqrt(kernel.gain * sigma), kernel_mean)


def choose_views(
    kernel: Kernel, null: Null, frame: Frame, n: int, *, sigma: float | None, adaptive: bool, precision: float
) -> Views:
    default = kernel_view("default", kernel, null, variances=frame.variances, sigma=sigma)
    if not adaptive:
        return Views([default], [])
    narrow = kernel_view("narrow", kernel, null, variances=frame.variances, sigma=_NARROWING * default.sigma)
    # Between these sizes the multipliers serve the default view, but would make the narrow one reject too often.
    too_narrow = multiplier_rows(default.kernel_mean) <= n < multiplier_rows(narrow.kernel_mean)
    kernels = [default] if too_narrow else [default, narrow]
    if not null.fits_mean:
        return Views(kernels, [])
    rank = numerical_rank(frame.variances, WHITENING_CUTOFF)
    if frame.rigid:
        # Rounding to the stored precision leaves this much variance in any direction, and it is not Gaussian.
        gains = 1 if frame.gains is None else frame.gains
        rounding = (precision / 2) ** 2 * (frame.variances[0] + np.max((frame.centre * gains) ** 2))
        rank = max(1, min(rank, int(np.count_nonzero(frame.variances > rounding))))
    variances = frame.variances[:rank]
    scores: list[ScoreView] = [ComponentScores(variances)] if frame.rigid else []
    if rank < n - 2:
        scores.append(RadiusScores(variances, n))
    return Views(kernels, scores)


def narrowing(kernel_mean: KernelMean) -> float:
    """σ as a multiple of the default."""
    kernel = kernel_mean.kernel
    return float(kernel_mean.variances.sum()) / (kernel.gain * kernel.default_spread)


def multiplier_rows(kernel_mean: KernelMean) -> float:
    """For the exact engine. With fewer it rejects too seldom at the default σ, and too often at a larger one."""
    if not kernel_mean.fits_covariance:
        return FEWEST_MULTIPLIER_ROWS
    per_dimension = max(2, 4 * narrowing(kernel_mean) - 2)
    return max(FEWEST_MULTIPLIER_ROWS, per_dimension * effective_dimension(kernel_mean.variances))
