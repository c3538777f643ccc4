"""Views that reduce each row to a few scores with a known null law, and so cost little at any n."""

from abc import ABC, abstractmethod
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import betainc, betaincinv, ndtr, ndtri

from knt_dask.core.arrays import Array
from knt_dask.core.embedding import Embedding
from knt_dask.core.kernels import KERNELS
from knt_dask.core.spectrum import decompose

_MOST_COMPONENTS = 16
_LEADING_COMPONENTS = 10
_COMPONENT_FEATURES = 3
# Far enough that no null row reaches it, near enough that the Beta law's tail is still a float.
_MOST_NORMAL_SCORE = 30.0


class ScoreSums(NamedTuple):
    totals: Array
    squares: Array
    multiplied: Array
    """Replicates by features."""

    @classmethod
    def of(cls, features: Array, multipliers: Array) -> "ScoreSums":
        multiplied = multipliers.T @ features.astype(np.float32)
        return cls(features.sum(axis=0), np.sum(features**2, axis=0), multiplied.astype(np.float64))


class Scores(ABC):
    """Features of a row that have mean zero under the null and do not respond to the fit."""

    name: str
    null_variances: Array

    @abstractmethod
    def features(self, coordinates: Array) -> Array:
        """For rows in the covariance's eigenbasis, or a stack of such samples."""

    @abstractmethod
    def statistic(self, totals: Array, n: int) -> Array: ...

    def replicates(self, sums: ScoreSums, n: int) -> Array:
        """Scaled to the null's variance, so that a few wild rows do not widen their own yardstick."""
        observed = np.maximum(sums.squares / n, np.finfo(np.float64).tiny ** 0.5)
        return self.statistic(sums.multiplied * np.sqrt(self.null_variances / observed), n)


@cache
def _marginal_test() -> tuple[Embedding, Array, Array, Array]:
    """The default test in one dimension, cut to the leading eigenfunctions of its influence kernel."""
    kernel = KERNELS["gaussian"]
    embedding = Embedding(kernel, np.array([kernel.gain * kernel.default_spread]))
    grid = np.linspace(-4, 4, 9)[:, None]
    root = np.linalg.inv(np.linalg.cholesky(kernel.gram(grid, grid))).T
    variances, directions = decompose(root.T @ embedding.residual_covariance(grid) @ root)
    return embedding, grid, root @ directions[:, :_COMPONENT_FEATURES], variances[:_COMPONENT_FEATURES]


class ComponentScores(Scores):
    """The kernel test on single principal components. The statistic is the largest.

    It takes the leading ones, and those whose variance stands furthest apart: no others are estimated well.
    """

    name = "components"

    def __init__(self, variances: Array) -> None:
        embedding, _, _, feature_variances = _marginal_test()
        gaps = -np.diff(np.log(variances), prepend=np.inf, append=-np.inf)
        isolation = np.minimum(gaps[:-1], gaps[1:])
        isolation[:_LEADING_COMPONENTS] = np.inf
        self.axes = np.sort(np.argsort(-isolation, kind="stable")[:_MOST_COMPONENTS])
        self.scales = np.sqrt(embedding.variances[0] / variances[self.axes])
        self.null_variances = np.tile(feature_variances, len(self.scales))

    def features(self, coordinates: Array) -> Array:
        embedding, grid, directions, _ = _marginal_test()
        values = (coordinates[..., self.axes] * self.scales).reshape(-1, 1)
        residuals = embedding.kernel.gram(values, grid) - embedding.response(values, grid)
        return (residuals @ directions).reshape(*coordinates.shape[:-1], -1)

    def statistic(self, totals: Array, n: int) -> Array:
        by_component = totals.reshape(*totals.shape[:-1], -1, _COMPONENT_FEATURES)
        return np.sum(by_component**2, axis=-1).max(axis=-1) / n


class RadiusScores(Scores):
    """The spread of the whitened rows' lengths, each turned into a normal score by its exact Beta law."""

    name = "radius"

    def __init__(self, variances: Array, n: int) -> None:
        self.weights = 1 / (variances * (n - 1))
        self.shape = len(variances) / 2, (n - 1 - len(variances)) / 2
        nodes, masses = hermegauss(16)
        masses /= masses.sum()
        shares = betaincinv(*self.shape, ndtr(nodes))
        # The fit fixes the sum of the squared lengths, so the feature is made orthogonal to them.
        self.mean_share = self.shape[0] / sum(self.shape)
        shares -= self.mean_share
        covariance = masses @ (shares * nodes**2)
        self.slope = covariance / (masses @ shares**2)
        self.null_variances = np.array([2 - self.slope * covariance])

    def features(self, coordinates: Array) -> Array:
        shares = np.minimum(coordinates[..., : len(self.weights)] ** 2 @ self.weights, 1)
        below = shares < self.mean_share
        a, b = np.where(below, *self.shape), np.where(below, *self.shape[::-1])
        tails = betainc(a, b, np.where(below, shares, 1 - shares))
        scores = np.maximum(ndtri(tails), -_MOST_NORMAL_SCORE)
        return (scores**2 - 1 - self.slope * (shares - self.mean_share))[..., None]

    def statistic(self, totals: Array, n: int) -> Array:
        return totals[..., 0] ** 2 / (n * self.null_variances[0])
