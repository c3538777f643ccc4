"""The size of a departure, its uncertainty, and the rows needed to see it."""

import math
from typing import NamedTuple

from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtri

# The constant that Bennett's inequality leaves in the proof of the Type II bound.
_BENNETT = 2 * (4 + math.sqrt(2)) / 3


class EffectSize(NamedTuple):
    """An estimate of Δ² whose variance is `fixed_variance + slope·Δ²`.

    Intervals invert the test of each Δ with the variance at that Δ, so they stay honest close to zero.
    """

    squared: float
    fixed_variance: float
    slope: float
    bias: float = 0.0
    """The estimate's mean under the null. It shows when there are fewer rows than dimensions."""

    @classmethod
    def of(cls, squared: float, fixed_variance: float, sampling_variance: float, bias: float = 0.0) -> "EffectSize":
        """`sampling_variance` is the first-order variance from drawing the rows, at the estimate."""
        fixed_variance = max(fixed_variance, 1e-300)
        slope = max(sampling_variance, 0) / max(squared - bias, math.sqrt(fixed_variance))
        return cls(float(squared), float(fixed_variance), float(slope), float(bias))

    @property
    def mmd(self) -> float:
        return math.sqrt(max(self.squared, 0))

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        z_squared = float(ndtri((1 - confidence) / 2)) ** 2
        estimate, drift = max(self.squared - self.bias, 0), z_squared * self.slope / 2
        reach = math.sqrt(drift * (drift + 2 * estimate) + z_squared * self.fixed_variance)
        low, high = math.sqrt(max(estimate + drift - reach, 0)), math.sqrt(estimate + drift + reach)
        return min(low, self.mmd), max(high, self.mmd)

    def log_pvalue_above(self, tolerance: float) -> float:
        """The logarithm of the one-sided p-value against Δ ≤ tolerance."""
        spread = math.sqrt(self.fixed_variance + self.slope * tolerance**2)
        return float(log_ndtr((tolerance**2 - self.squared + self.bias) / spread))


class TypeTwoBound(NamedTuple):
    """Kellner and Celisse's bound on the chance of missing a departure, with estimates plugged in."""

    squared: float
    critical_value: float
    residual_variance: float
    kernel_bound: float

    def at(self, n: float) -> float:
        excess = self.squared - self.critical_value / n
        if self.squared <= 0 or excess <= 0:
            return 1.0
        variance = max(self.residual_variance, 0)
        spread = 2 * variance + _BENNETT * math.sqrt(variance * self.kernel_bound) * excess
        return math.exp(-n * excess**2 / self.squared / spread) if spread else 0.0

    def rows_for(self, power: float) -> int | None:
        """None where no departure was estimated."""
        if self.squared <= 0 or not 0 < self.critical_value < math.inf:
            return None
        low = high = self.critical_value / self.squared
        while self.at(high) > 1 - power:
            high *= 2
        return math.ceil(brentq(lambda n: self.at(n) - (1 - power), low / 2, high))
