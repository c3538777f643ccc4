"""Henze and Zirkler's test: the weighted distance between characteristic functions."""

import math
from typing import Any, Literal, Unpack

import numpy as np
from scipy.special import ndtr

from knt_dask.checks import NanPolicy
from knt_dask.classical._invariant import InvariantTest, orders, squared_distances
from knt_dask.classical._run import LEAST_FORMULA_ALPHA, ClassicalResult, ClassicalRun
from knt_dask.core.arrays import Array
from knt_dask.core.folds import Analysis
from knt_dask.core.kernels import squared_norms
from knt_dask.reading import ReadingOptions

MOST_LOGNORMAL_RANK = 24
# Terms this far below the largest add nothing, and `exp` is slow where it underflows.
_NEGLIGIBLE_EXPONENT = -700.0


class HenzeZirkler(InvariantTest):
    """The statistic is 1 + pairs − rows + a constant.

    From about 100 columns the two sums vanish beside the 1, and from about 2,000 they underflow. So they are
    kept as logarithms, and samples are ranked by their difference alone.
    """

    @property
    def beta_squared(self) -> float:
        return ((2 * self.rank + 1) * self.n / 4) ** (2 / (self.rank + 4)) / 2

    @staticmethod
    def merge(first: Array, second: Array) -> Array:
        return np.logaddexp(first, second)

    def row_sums(self, rows: Array) -> Array:
        b = self.beta_squared
        log_factor = math.log(2) - self.rank / 2 * math.log1p(b)
        return np.array([-np.inf, log_factor + _log_sum_exp(squared_norms(rows) * (-b / (2 + 2 * b)))])

    def pair_sums(self, first: Array, second: Array) -> Array:
        exponents = squared_distances(first, second)
        exponents *= -self.beta_squared / 2
        if first is second:
            np.fill_diagonal(exponents, -np.inf)
        return np.array([_log_sum_exp(exponents) + math.log(orders(first, second) / self.n), -np.inf])

    def statistic(self, sums: Array) -> float:
        pairs, rows = np.exp(sums)
        return float(1 + pairs - rows + self.n * (1 + 2 * self.beta_squared) ** (-self.rank / 2))

    def score(self, sums: Array) -> float:
        """asinh of (pairs − rows), in units of one row's term at the mean squared length."""
        b = self.beta_squared
        pairs, rows = sums + self.rank / 2 * (math.log1p(b) + b / (1 + b))
        if pairs == rows:
            return 0.0
        log_gap = max(pairs, rows) + math.log(-math.expm1(-abs(pairs - rows)))
        return math.copysign(np.logaddexp(log_gap, np.logaddexp(2 * log_gap, 0) / 2), pairs - rows)

    def lognormal_holds(self) -> bool:
        """With more columns a few close pairs decide the statistic, and it is far from its limit."""
        if self.rank == 1:
            return self.n >= 1000
        return self.n >= 20 and self.rank <= min(MOST_LOGNORMAL_RANK, math.sqrt(0.75 * self.n))

    def lognormal_pvalue(self, statistic: float) -> float:
        """The authors' approximation: a lognormal law with the mean and variance of the limit."""
        b, d = self.beta_squared, self.rank
        a, w, squares = 1 + 2 * b, (1 + b) * (1 + 3 * b), d * (d + 2) * b**4
        mean = 1 - a ** (-d / 2) * (1 + d * b / a + d * (d + 2) * b**2 / (2 * a**2))
        variance = (
            2 * (1 + 4 * b) ** (-d / 2)
            + 2 * a**-d * (1 + 2 * d * b**2 / a**2 + 3 * squares / (4 * a**4))
            - 4 * w ** (-d / 2) * (1 + 3 * d * b**2 / (2 * w) + squares / (2 * w**2))
        )
        log_variance = math.log1p(variance / mean**2)
        return float(ndtr(-(math.log(statistic / mean) + log_variance / 2) / math.sqrt(log_variance)))


def _log_sum_exp(exponents: Array) -> float:
    """Overwrites its argument, which makes it several times as fast as SciPy's."""
    largest = float(exponents.max())
    if largest == -np.inf:
        return largest
    exponents -= largest
    np.maximum(exponents, _NEGLIGIBLE_EXPONENT, out=exponents)
    return largest + math.log(np.exp(exponents, out=exponents).sum())


def _henze_zirkler(run: ClassicalRun) -> Analysis[ClassicalResult]:
    frame, test = yield from HenzeZirkler.whitened(run.table)
    run.choose(test.rank, {"asymptotic": test.lognormal_holds() and run.alpha >= LEAST_FORMULA_ALPHA}, formulas=True)
    sums = test.sweep(run.table, frame)
    if run.calibration == "asymptotic":
        pvalue = test.lognormal_pvalue(test.statistic(sums))
    else:
        pvalue = run.upper_tail(test.score(sums), test.null_scores(run))
    return run.result("henze_zirkler", test.statistic(sums), pvalue, test.rank)


def henze_zirkler(
    data: Any,
    *,
    calibration: Literal["auto", "asymptotic", "simulation"] = "auto",
    n_resamples: int = 999,
    alpha: float = 0.05,
    nan_policy: NanPolicy = "raise",
    rng: Any = 0,
    **read_options: Unpack[ReadingOptions],
) -> ClassicalResult:
    """Henze and Zirkler's (1990) test, in time n²·d.

    Parameters
    ----------
    data
        A path, URL, array or table, as for `knt.open_data`, with more rows than columns.
    calibration
        "asymptotic" is the authors' lognormal approximation, and "simulation" draws the exact null. "auto" takes the
        approximation where it holds the level.
    n_resamples, alpha, nan_policy, rng, **read_options
        As for `knt.normality_test`.

    Returns
    -------
    ClassicalResult
        The statistic, the p-value and the verdict.

    Notes
    -----
    It takes up to 200,000 rows, and past 5,000 rows a rank of up to 24. The approximation needs alpha ≥ 0.01, and
    either n ≥ 20 with 2 ≤ rank ≤ min(24, √(0.75·n)), or rank 1 with n ≥ 1,000.

    From about 100 columns the statistic rounds to 1, because its sums are below 1e-16. The p-value is computed from
    their logarithms, so it stays valid.

    Examples
    --------
    >>> henze_zirkler(np.random.default_rng(0).exponential(size=(200, 3))).reject
    True
    """
    return ClassicalRun(henze_zirkler, locals()).finish(_henze_zirkler)
