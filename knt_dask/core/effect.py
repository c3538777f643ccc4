"""The size of a departure, its uncertainty, and the rows needed to see it."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import scipy

from knt_dask.core.arrays import Array

# The constant that Bennett's inequality leaves in the proof of the Type II bound.
_BENNETT = 2 * (4 + math.sqrt(2)) / 3
# The share of the level that goes to the part of the distance inside the span.
_FLOOR_SHARE = 0.1


class EffectSize(NamedTuple):
    """An estimate of Δ² whose variance is `fixed_variance + slope·Δ²`.

    The test and the lower limit are taken on the scale where that variance is constant.
    """

    squared: float
    fixed_variance: float
    slope: float
    bias: float = 0.0
    """The estimate's mean under the null. It shows when there are fewer rows than dimensions."""
    skew: float = 0.0
    """The third moment of a row's influence over n times its second."""

    @classmethod
    def of(
        cls, squared: float, fixed_variance: float, sampling_variance: float, bias: float = 0.0, skew: float = 0.0
    ) -> "EffectSize":
        """`sampling_variance` is the first-order variance from drawing the rows, at the estimate."""
        fixed_variance, sampling_variance = max(fixed_variance, 1e-300), max(sampling_variance, 0)
        slope = sampling_variance / max(squared - bias, math.sqrt(fixed_variance))
        skew = max(skew, 0) * sampling_variance / (sampling_variance + fixed_variance)
        return cls(float(squared), float(fixed_variance), float(slope), float(bias), float(skew))

    @property
    def mmd(self) -> float:
        return math.sqrt(max(self.squared, 0))

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        z = -NormalDist().inv_cdf((1 - confidence) / 2)
        estimate = max(self.squared - self.bias, 0)
        reach = z * self._spread(estimate)
        low = math.sqrt(estimate - reach + z**2 * self.slope / 4) if 2 * estimate > reach + z * self._spread(0) else 0.0
        # A sample that lacks its rare far rows has both a low estimate and a low variance. So the upper limit
        # takes the variance that a law at that limit would have.
        growth = z**2 * (self.slope + self.skew) / 2
        high = math.sqrt(estimate + growth + math.hypot(growth, reach))
        return min(low, self.mmd), max(high, self.mmd)

    def log_pvalue_above(self, tolerance: float) -> float:
        """The logarithm of the one-sided p-value against Δ ≤ tolerance."""
        estimate, allowed = self.squared - self.bias, min(tolerance, 1e150) ** 2
        return float(
            scipy.special.log_ndtr(2 * (allowed - estimate) / (self._spread(max(estimate, 0)) + self._spread(allowed)))
        )

    def _spread(self, squared: float) -> float:
        return math.sqrt(self.fixed_variance + self.slope * squared)


def influence_moments(influence: Array, n: int, weights: Array | None = None) -> tuple[float, float]:
    """The variance that rows with these influences give to a mean over n of them, and its `EffectSize.skew`."""
    centred = influence - np.average(influence, weights=weights)
    second, third = (float(np.average(centred**power, weights=weights)) for power in (2, 3))
    return second / (n - 1), third / (n * second) if second else 0.0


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
        too_few, enough = 0, math.ceil(self.critical_value / self.squared)
        while self.at(enough) > 1 - power:
            too_few, enough = enough, 2 * enough
        while enough - too_few > 1:
            middle = (too_few + enough) // 2
            too_few, enough = (middle, enough) if self.at(middle) > 1 - power else (too_few, middle)
        return enough


class Distance(NamedTuple):
    """The whole distance. `floor` is its part inside the span, which all the rows measure and not just a sample."""

    whole: EffectSize
    floor: EffectSize | None = None

    @property
    def mmd(self) -> float:
        return max(self.whole.mmd, self.floor.mmd if self.floor else 0)

    def interval(self, confidence: float = 0.95) -> tuple[float, float]:
        low, high = self.whole.interval(confidence)
        if self.floor is None:
            return low, high
        low = self.whole.interval(1 - (1 - confidence) * (1 - _FLOOR_SHARE))[0]
        least = self.floor.interval(1 - (1 - confidence) * _FLOOR_SHARE)[0]
        return max(low, least), max(high, self.floor.mmd)

    def log_pvalue_above(self, tolerance: float) -> float:
        whole = self.whole.log_pvalue_above(tolerance)
        if self.floor is None:
            return whole
        floor = self.floor.log_pvalue_above(tolerance)
        return min(0.0, whole - math.log1p(-_FLOOR_SHARE), floor - math.log(_FLOOR_SHARE))
