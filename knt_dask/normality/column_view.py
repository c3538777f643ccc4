"""The adaptive test's view of single columns, each in its own units."""

import math
from collections.abc import Callable
from typing import Self

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from knt_dask.core.arrays import Array, Buffer
from knt_dask.core.landmarks import Standardiser
from knt_dask.core.moments import Moments
from knt_dask.core.spectrum import Frame, column_gains, decompose, numerical_rank
from knt_dask.core.streams import haar_frame
from knt_dask.normality.views import ScoreSums, ScoreView

# Lower frequencies are the skewness and kurtosis, which rest on a few far values. Higher ones see only fine detail.
_FREQUENCY = 1.75
_DECAY = math.exp(-(_FREQUENCY**2) / 2)
_FAITHFUL = 1e-3
_PHASES, _WAVES = Buffer(), Buffer()


def _waves(scores: Array) -> Array:
    """The sine of each column, then the cosine of each, less their parts along 1, x and x²."""
    phases = scores * _FREQUENCY
    single = phases.astype(np.float32)
    odd = np.sin(single) - _DECAY * phases
    even = np.cos(single) - _DECAY * (1 + (_FREQUENCY**2 - phases**2) / 2)
    return np.concatenate([odd, even], axis=-1)


class ColumnScores(ScoreView):
    """The characteristic function of each standardised column, at one frequency. The statistic is the largest gap."""

    name = "columns"

    def __init__(self, loadings: Array, variances: Array, correlations: Array, *, centre: Array, gains: Array) -> None:
        """`loadings` take the frame's coordinates, which have these `variances`, to the standardised columns.

        So do `centre` and `gains` for the stored rows. The gain of a constant column is zero.
        """
        self.loadings, self.root = loadings, None
        self.live, self.phases = np.flatnonzero(gains), Standardiser(centre, gains * _FREQUENCY, np.float32)
        rank = numerical_rank(variances)
        if np.abs(variances[:rank] @ loadings[:rank] ** 2 - 1).max() > _FAITHFUL:
            # Columns in far smaller units than the others are lost in the covariance's rounding.
            shares, axes = decompose(correlations)
            self.root = (axes * np.sqrt(shares)).T[: numerical_rank(shares)]
        nodes, masses = hermegauss(48)
        waves, masses = _waves(nodes[:, None]), masses / masses.sum()
        self.spreads = np.sqrt(masses @ waves**2)
        self.skewness = float(masses @ waves[:, 1] ** 3) / self.spreads[1] ** 3
        self.null_variances = np.repeat(self.spreads**2, loadings.shape[1])

    @classmethod
    def of(cls, frame: Frame, moments: Moments, precision: float) -> list[Self]:
        """No view, if no column holds more than rounding."""
        assert frame.basis is not None
        covariance = moments.covariance()
        gains = column_gains(covariance.diagonal(), frame.centre, precision)
        live = np.flatnonzero(gains)
        if not len(live):
            return []
        if frame.rigid:
            loadings = frame.basis[live].T * (gains[live] / (1 if frame.gains is None else frame.gains[live]))
        else:
            loadings = frame.basis.T @ covariance[:, live] * gains[live]
        correlations = covariance[np.ix_(live, live)] * gains[live] * gains[live, None]
        return [cls(loadings, frame.variances, correlations, centre=frame.centre, gains=gains)]

    def totals_of_rows(self, frame: Frame) -> Callable[[Array], Array]:
        return self._totals

    def _totals(self, rows: Array) -> Array:
        phases, waves = self.phases.into(_PHASES(rows.shape, np.float32), rows), _WAVES(rows.shape, np.float32)
        ones = np.ones(len(rows), np.float32)
        plain, sines, cosines, squares = (
            (ones @ function(phases, out=waves)).astype(np.float64)
            for function in (np.positive, np.sin, np.cos, np.square)
        )
        even = cosines - _DECAY * (len(rows) * (1 + _FREQUENCY**2 / 2) - squares / 2)
        return np.concatenate([(sines - _DECAY * plain)[self.live], even[self.live]])

    def features(self, coordinates: Array) -> Array:
        return _waves(coordinates @ self.loadings[: coordinates.shape[-1]])

    def of_redrawn(self, samples: Array, rng: np.random.Generator) -> Array:
        if self.root is None:
            return super().of_redrawn(samples, rng)
        size, n, _ = samples.shape
        root = self.root[: n - 1] * math.sqrt(n)
        return self.statistic(_waves(haar_frame(rng, n, len(root), size=size) @ root).sum(axis=-2), n)

    def statistic(self, totals: Array, n: int) -> Array:
        """The sum of the cosines is skewed, which its replicates are not. Wilson and Hilferty's root undoes that."""
        odd, even = np.split(totals / np.sqrt(n * self.null_variances), 2, axis=-1)
        # The mean that standardising a column by its own moments leaves.
        even = even + _DECAY * _FREQUENCY**4 / (4 * self.spreads[1] * math.sqrt(n))
        lean = self.skewness / (6 * math.sqrt(n))
        normal = (np.cbrt(np.maximum(1 + 3 * lean * even, 0.2)) - 1) / lean + lean
        return (odd**2 + normal**2).max(axis=-1)

    def replicates(self, sums: ScoreSums, n: int) -> Array:
        observed = np.maximum(sums.squares, np.finfo(np.float64).tiny ** 0.5)
        odd, even = np.split(sums.multiplied**2 / observed, 2, axis=-1)
        return (odd + even).max(axis=-1)
