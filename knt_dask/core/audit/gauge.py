"""Scores each row by its distance from the centre, its direction and its leading components."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, polygamma
from scipy.stats import beta

from knt_dask.core.arrays import Array
from knt_dask.core.audit.axes import Axes
from knt_dask.core.audit.histograms import DISTANCE_CELLS
from knt_dask.core.kernels import squared_norms

_NORMAL_SCORES = np.linspace(-2.75, 2.75, 23)
_LEAST_SHARE = 1e-12


class DistanceLaw(NamedTuple):
    """The exact law, for Gaussian rows, of a row's log Mahalanobis distance from the other rows."""

    n: int
    dimensions: int

    @property
    def _shape(self) -> tuple[float, float]:
        return self.dimensions / 2, (self.n - 1 - self.dimensions) / 2

    @property
    def spread(self) -> float:
        return float(np.sqrt(polygamma(1, self._shape).sum()) / 2)

    def log_distances(self, squared: Array) -> Array:
        """From squared distances under the covariance of all rows, which a far row would shrink for itself."""
        shares = np.clip(squared.astype(np.float64) / (self.n - 1), _LEAST_SHARE / self.n, 1 - 1e-6)
        return np.log(shares / (1 - shares) * self.n) / 2

    def exceeded_by(self, share: Array | float) -> Array:
        a, b = self._shape
        return np.log(beta.isf(share, a, b) / beta.ppf(share, b, a) * self.n) / 2


class RowScores(NamedTuple):
    whitened: Array
    inverse_lengths: Array
    """Take `whitened` to unit length, so that no single row can move a mean far."""
    log_distances: Array
    components: Array


class Gauge:
    """Its scales are set by a sample of ordinary rows, so they hold for rows that are far from Gaussian too."""

    def __init__(self, axes: Axes, sample: Array) -> None:
        self.law = DistanceLaw(axes.n, axes.whitening.shape[1])
        self._mean, self._factors, self._whitening = axes.mean, axes.factors, axes.whitening
        self._components = (axes.components / np.where(axes.factors, axes.factors, np.inf)[:, None]).astype(np.float32)
        scores = self.measure(sample)
        self._knots = np.quantile(scores.log_distances, ndtr(_NORMAL_SCORES))
        self._middle = float(np.median(scores.log_distances))
        low, self._centres, high = np.quantile(scores.components, ndtr([-1.5, 0, 1.5]), axis=0).astype(np.float32)
        self.component_scales = np.where(high - low > 1e-6, (high - low) / 3, 1).astype(np.float32)
        self.direction_freedom = _freedom(scores.whitened * scores.inverse_lengths[:, None])
        self._spread = self.law.spread

    def measure(self, values: Array) -> RowScores:
        scaled = values - self._mean
        scaled = np.multiply(scaled, self._factors, out=scaled).astype(np.float32)
        whitened = np.empty((len(values), self.law.dimensions), np.float32)
        width = max(128, self.law.dimensions // 8)
        for start in range(0, self.law.dimensions, width):
            strip = slice(start, start + width)
            np.matmul(scaled[:, start:], self._whitening[start:, strip], out=whitened[:, strip])
        squared = squared_norms(whitened)
        inverse_lengths = 1 / np.sqrt(np.maximum(squared, _LEAST_SHARE))
        return RowScores(whitened, inverse_lengths, self.law.log_distances(squared), scaled @ self._components)

    def normal_scores(self, log_distances: Array) -> Array:
        """Bounded, and about standard normal whatever the data's law."""
        return np.interp(log_distances, self._knots, _NORMAL_SCORES)

    def standard_components(self, components: Array) -> Array:
        return (components - self._centres) / self.component_scales

    def distance_cells(self, log_distances: Array) -> Array:
        return DISTANCE_CELLS.cell_of((log_distances - self._middle) / self._spread)

    @property
    def distance_edges(self) -> Array:
        return self._middle + self._spread * DISTANCE_CELLS.edges


def _freedom(directions: Array) -> float:
    """The degrees of freedom of a long sum of such unit vectors: one over the mean squared cosine of two."""
    centred = (directions - directions.mean(axis=0)).astype(np.float64)
    cosines = centred @ centred.T if len(centred) < centred.shape[1] else centred.T @ centred
    lengths = squared_norms(centred)
    between = (np.sum(cosines**2) - lengths @ lengths) / (len(centred) * (len(centred) - 1))
    return float(np.clip(lengths.mean() ** 2 / max(between, _LEAST_SHARE), 1, directions.shape[1]))
