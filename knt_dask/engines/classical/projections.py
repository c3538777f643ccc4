"""The two passes of the random projection test. Neither forms the covariance of the columns."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.classical.projections import largest_binned_distance, largest_distance, quantile_counts
from knt_dask.core.moments import Moments
from knt_dask.engines.table import Block, Fold, Table

# Up to this many projected values are sorted in one place. More are counted in bins.
_MOST_SORTED_VALUES = 4_000_000
_TILE_ROWS = 16_384


class Projected(NamedTuple):
    """Moments of projections, taken from one of the rows so that a large offset costs no digits."""

    origin: Array
    directions: Array
    moments: Moments

    def tiles(self, rows: Array) -> Iterator[Array]:
        """The projections of these rows, a few at a time: they may be many more than the columns."""
        for start in range(0, len(rows), _TILE_ROWS):
            yield (rows[start : start + _TILE_ROWS] - self.origin) @ self.directions

    def standardised(self, rows: Array) -> Iterator[Array]:
        spread = np.sqrt(self.moments.covariance().diagonal())
        return ((tile - self.moments.mean) / spread for tile in self.tiles(rows))


def fit_projections(table: Table, directions: Array) -> Projected:
    return table.reduce(_Fit(directions))


def observed_distance(table: Table, fit: Projected) -> float:
    if table.n_rows * fit.directions.shape[1] <= _MOST_SORTED_VALUES:
        return largest_distance(np.concatenate(table.reduce(_Collect(fit))))
    return largest_binned_distance(table.reduce(_Count(fit)))


@dataclass(frozen=True)
class _Fit(Fold[Projected]):
    directions: Array
    label = "Mean and covariance of the projections"

    def chunk(self, block: Block) -> Projected:
        moments = Moments.of(self.directions[:0])
        fit = Projected(block.values[0].astype(np.float64), self.directions, moments)
        for tile in fit.tiles(block.values):
            moments = moments.merge(Moments.of(tile))
        return fit._replace(moments=moments)

    @staticmethod
    def merge(first: Projected, second: Projected) -> Projected:
        mean = second.moments.mean + (second.origin - first.origin) @ first.directions
        return first._replace(moments=first.moments.merge(second.moments._replace(mean=mean)))


@dataclass(frozen=True)
class _Collect(Fold[list[Array]]):
    fit: Projected
    label = "Projections"

    def chunk(self, block: Block) -> list[Array]:
        return list(self.fit.standardised(block.values))

    @staticmethod
    def merge(first: list[Array], second: list[Array]) -> list[Array]:
        return first + second


@dataclass(frozen=True)
class _Count(Fold[Array]):
    fit: Projected
    label = "Quantiles of the projections"

    def chunk(self, block: Block) -> Array:
        return np.asarray(sum(map(quantile_counts, self.fit.standardised(block.values))))

    @staticmethod
    def merge(first: Array, second: Array) -> Array:
        return first + second
