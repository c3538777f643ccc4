"""Székely and Rizzo's energy test."""

import math
from typing import Any, Literal, Unpack

import numpy as np
from scipy.special import betaincinv, ndtr, poch, roots_hermitenorm

from knt_dask import limits
from knt_dask.checks import NanPolicy
from knt_dask.classical._invariant import InvariantTest, orders, squared_distances
from knt_dask.classical._run import ClassicalResult, ClassicalRun
from knt_dask.core.arrays import Array
from knt_dask.core.folds import Analysis
from knt_dask.core.kernels import squared_norms
from knt_dask.reading import ReadingOptions

ROWS_PER_COLUMN = 20
_LOG_STEP = 0.35
_TIMES = np.exp(np.arange(-18, 28, _LOG_STEP))
_WEIGHTS = _LOG_STEP / (2 * np.sqrt(np.pi * _TIMES))


class Energy(InvariantTest):
    """n times the energy distance to N(0, I), with rows whitened by the covariance over n − 1."""

    @property
    def _shrink(self) -> float:
        return (self.n - 1) / self.n

    def row_sums(self, rows: Array) -> Array:
        return np.array([2 * distance_to_gaussian(squared_norms(rows) * self._shrink, self.rank).sum()])

    def pair_sums(self, first: Array, second: Array) -> Array:
        distances = squared_distances(first, second)
        if first is second:
            np.fill_diagonal(distances, 0)
        total = np.sqrt(np.maximum(distances, 0, out=distances), out=distances).sum()
        return np.array([-orders(first, second) * math.sqrt(self._shrink) * total / self.n])

    def score(self, sums: Array) -> float:
        """The statistic itself."""
        return float(sums[0] - 2 * self.n * poch(self.rank / 2, 0.5))

    def null_mean(self) -> float:
        """The exact mean. The squared lengths of a row and of a pair's difference follow Beta laws."""
        n, half = self.n, self.rank / 2
        nodes, weights = roots_hermitenorm(40)
        lengths = (n - 1) * self._shrink * betaincinv(half, (n - 1) / 2 - half, ndtr(nodes))
        row = np.average(distance_to_gaussian(lengths, self.rank), weights=weights)
        pair = math.sqrt(2 * (n - 1)) * poch(half, 0.5) / poch((n - 1) / 2, 0.5)
        return self.score(np.array([2 * n * row - (n - 1) * pair]))

    def stand_in(self) -> "Energy":
        """The test on fewer rows whose null is close enough to this one's for `carry`."""
        return Energy(min(self.n, max(500, ROWS_PER_COLUMN * self.rank)), self.rank)

    def carry(self, replicates: Array, origin: "Energy") -> Array:
        """Replicates for another n, moved to this one's exact mean. Their spread goes as 1 − rank/n."""
        stretch = (1 - self.rank / self.n) / (1 - origin.rank / origin.n)
        return self.null_mean() + (replicates - origin.null_mean()) * stretch


def distance_to_gaussian(squared_lengths: Array, d: int) -> Array:
    """E‖y − Z‖ for Z from N(0, I).

    The closed form needs `hyp1f1`, which overflows at large d. This integrates the Laplace transform of
    ‖y − Z‖² against t^(−3/2), less that of its mean, in even steps of log t.
    """
    means = d + squared_lengths
    times = _TIMES / means[:, None]
    transforms = np.exp(-d / 2 * np.log1p(2 * times) - squared_lengths[:, None] * times / (1 + 2 * times))
    return np.sqrt(means) * (1 - (transforms - np.exp(-_TIMES)) @ _WEIGHTS)


def _energy(run: ClassicalRun) -> Analysis[ClassicalResult]:
    frame, test = yield from Energy.whitened(run.table)
    stand_in = test.stand_in()
    run.choose(test.rank, {"asymptotic": test.n > stand_in.n <= limits.MOST_REDRAWN_ROWS}, formulas=False)
    statistic, carried = test.score(test.sweep(run.table, frame)), run.calibration == "asymptotic"
    replicates = test.carry(stand_in.null_scores(run), stand_in) if carried else test.null_scores(run)
    return run.result("energy", statistic, run.upper_tail(statistic, replicates), test.rank)


def energy(
    data: Any,
    *,
    calibration: Literal["auto", "asymptotic", "simulation"] = "auto",
    n_resamples: int = 999,
    alpha: float = 0.05,
    nan_policy: NanPolicy = "raise",
    rng: Any = 0,
    **read_options: Unpack[ReadingOptions],
) -> ClassicalResult:
    """Székely and Rizzo's (2005) energy test, in time n²·d.

    Parameters
    ----------
    data
        A path, URL, array or table, as for `knt.open_data`, with more rows than columns.
    calibration
        "simulation" draws the exact null. "asymptotic" draws it at 20 rows per column, at least 500, and
        carries it to n. "auto" does so where that is fewer rows.
    n_resamples, alpha, nan_policy, rng, **read_options
        As for `knt.normality_test`.

    Returns
    -------
    ClassicalResult
        The statistic, the p-value and the verdict.

    Notes
    -----
    It takes up to 200,000 rows, and past 5,000 rows a rank of up to 250. The asymptotic null is drawn at no more than
    5,000 rows, then moved to the exact mean at n and rescaled.

    Examples
    --------
    >>> energy(np.random.default_rng(0).exponential(size=(100, 3))).pvalue
    0.001
    """
    return ClassicalRun(energy, locals()).finish(_energy)
