"""Expectations over a uniform unit vector: the law of one Gaussian row, given the sample's moments."""

import numpy as np

from knt_dask.core.arrays import Array

FEWEST_DIMENSIONS = 19
"""Below this the contour's tails decay too slowly for the grid."""

# The upper half of a symmetric grid, in units of the integrand's width. The lower half is its conjugate.
_STEPS = np.linspace(0, 14, 101)
_STEP_WEIGHTS = np.append(0.5, np.ones(100))
# Any line this near the saddle serves, and so a small test need not wait for SciPy's root finders to load.
_SADDLE_TOLERANCE = 1e-3


def _log1p(z: Array) -> Array:
    """NumPy's complex log1p adds the 1 first, and so loses small arguments."""
    return np.log1p(z.real * (2 + z.real) + z.imag**2) / 2 + 1j * np.arctan2(z.imag, 1 + z.real)


class SphereIntegral:
    """Means of `f(u)·exp(-Σ wₖuₖ²)`, for u the leading coordinates of a uniform unit vector in p dimensions.

    Each is an inverse Laplace transform, taken along the vertical line through its saddle point.
    """

    def __init__(self, weights: Array, p: int) -> None:
        half = p / 2
        live = weights[weights != 0]
        saddle = _saddle(live, half)
        curvature = (half - len(live) / 2) / saddle**2 + np.sum(0.5 / (saddle + live) ** 2)
        width = curvature**-0.5
        points = saddle + 1j * width * _STEPS
        self._resolvents = 1 / (points[:, None] + weights)
        self._log_terms = _log_weight(points, half) - _log1p(live / points[:, None]).sum(axis=1) / 2
        plain = np.exp(_log_weight(half + 1j * np.sqrt(half) * _STEPS, half)).real
        self._scale = _STEP_WEIGHTS * width / (np.sqrt(half) * (_STEP_WEIGHTS @ plain))

    def mean(self) -> float:
        return self._average(1.0)

    def form(self, coefficients: Array) -> float:
        """f = Σ aₖuₖ²."""
        return self._average(self._resolvents @ coefficients / 2)

    def squared_form(self, coefficients: Array) -> float:
        """f = (Σ aₖuₖ²)²."""
        return self._average((self._resolvents @ coefficients / 2) ** 2 + self._resolvents**2 @ coefficients**2 / 2)

    def tilted(self, slopes: Array, log_factors: Array) -> Array:
        """f = exp(Σ bₖuₖ + c), for each row b of `slopes` and its c in `log_factors`."""
        squares = slopes**2 / 4
        exponents = squares @ self._resolvents.real.T + 1j * (squares @ self._resolvents.imag.T)
        return np.exp(exponents + self._log_terms + log_factors[:, None]).real @ self._scale

    def _average(self, factor: Array | float) -> float:
        return float((np.exp(self._log_terms) * factor).real @ self._scale)


def _log_weight(points: Array, half: float) -> Array:
    """log(eˢ·s^(-p/2)), less its value at s = p/2."""
    offset = (points - half) / half
    return half * (offset - _log1p(offset))


def _saddle(weights: Array, half: float) -> float:
    def slope(s: float) -> float:
        return float(1 - half / s + np.sum(weights / (s + weights)) / (2 * s))

    pole = max(0.0, -weights.min(initial=0.0))
    # Staying clear of the pole costs nothing: any line to its right gives the same integral.
    low, high = pole + 0.25, pole + half + 1
    if slope(low) >= 0:
        return low
    while high - low > _SADDLE_TOLERANCE:
        middle = (low + high) / 2
        low, high = (middle, high) if slope(middle) < 0 else (low, middle)
    return high
