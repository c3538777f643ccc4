"""Tail probabilities of a weighted sum of independent χ²₁ variables."""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr

from knt_dask.core.arrays import Array

_DRAW_ROWS = 4096


class WeightedChiSquare:
    """Tails by Barndorff-Nielsen's saddlepoint formula, which keeps its relative accuracy however far out."""

    def __init__(self, weights: Array) -> None:
        self.weights = weights[weights > 0]
        self.mean = float(self.weights.sum())
        self.variance = float(2 * self.weights @ self.weights)
        self._largest = float(self.weights.max())
        self._shares = self.weights / self._largest

    def log_survival(self, value: float) -> float:
        if value <= self.mean * 1e-12:
            return 0.0
        target = math.log(value) - math.log(self._largest)
        # Between these, the tilted mean passes from above the value to below it.
        low, high = -target - 1, math.log(len(self.weights)) - target + 1
        log_gap = brentq(lambda at: math.log(self._tilted(at).sum()) - target, low, max(high, 1.0), xtol=1e-14)
        return self._log_survival_at(log_gap)

    def upper_quantile(self, alpha: float) -> float:
        target = math.log(alpha)
        log_gap = brentq(lambda at: self._log_survival_at(at) - target, -60, 60, xtol=1e-13)
        return float(self._largest * self._tilted(log_gap).sum())

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        sizes = np.diff([*range(0, size, _DRAW_ROWS), size])
        # Rounding can change how many tiny weights are positive, so the largest take the first draws.
        weights = np.sort(self.weights)[::-1]
        return np.concatenate(
            [
                weights @ child.standard_normal((len(weights), rows)) ** 2
                for rows, child in zip(sizes, rng.spawn(len(sizes)), strict=True)
            ]
        )

    def _tilted(self, log_gap: float) -> Array:
        """The weights under the tilt s with 1 - 2·s·(largest weight) = gap, a form that is exact near the pole."""
        return self._shares / (1 - self._shares + self._shares * math.exp(log_gap))

    def _log_survival_at(self, log_gap: float) -> float:
        tilted = self._tilted(log_gap)
        excess = -math.expm1(log_gap) * tilted
        if abs(log_gap) < 1e-4:
            # At the mean the formula is 0/0, and this is its limit.
            squares = float(tilted @ tilted)
            skewness = 8 * float((tilted**3).sum()) / (2 * squares) ** 1.5
            return float(log_ndtr(-(-log_gap * math.sqrt(squares / 2) + skewness / 6)))
        root = math.sqrt(float((excess - np.log(tilted / self._shares)).sum()))
        score = float(np.linalg.norm(excess)) / math.sqrt(2)
        return float(log_ndtr(math.copysign(1, log_gap) * (root + math.log(score / root) / root)))
