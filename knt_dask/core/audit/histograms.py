"""Histograms whose cells are fine near zero and widen far from it, so that no value needs a second look."""

from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array


class Cells(NamedTuple):
    """`size` cells, evenly spaced in asinh(value / knee), from -limit to limit. The outer two take all beyond."""

    size: int
    knee: float
    limit: float

    @property
    def _reach(self) -> float:
        return float(np.arcsinh(self.limit / self.knee))

    @property
    def edges(self) -> Array:
        return self.knee * np.sinh(np.linspace(-self._reach, self._reach, self.size + 1))

    @property
    def middles(self) -> Array:
        return (self.edges[:-1] + self.edges[1:]) / 2

    def cell_of(self, values: Array) -> Array:
        places = np.arcsinh(values / self.knee)
        places *= self.size / 2 / self._reach
        places += self.size / 2
        return np.clip(places, 0, self.size - 1, out=places).astype(np.intp)


class Histogram(NamedTuple):
    counts: Array
    edges: Array

    @property
    def n(self) -> int:
        return int(self.counts.sum())

    def above(self, value: float) -> float:
        return self.n - float(np.interp(value, self.edges, self._cumulative))

    def quantile(self, shares: Array | float) -> Array:
        # Empty cells are given a sliver, or the inverse would jump over them.
        cumulative = self._cumulative + 1e-6 * np.arange(len(self.edges))
        return np.asarray(np.interp(np.multiply(shares, self.n), cumulative, self.edges))

    @property
    def _cumulative(self) -> Array:
        return np.concatenate([[0], np.cumsum(self.counts)])


DISTANCE_CELLS = Cells(384, 2.0, 2000.0)
COMPONENT_CELLS = Cells(128, 4.0, 40.0)
