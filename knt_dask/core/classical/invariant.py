"""What the affine-invariant tests share: they are sums over pairs of whitened rows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import reduce

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.kernels import squared_norms
from knt_dask.core.moments import Moments
from knt_dask.core.redraw import haar_frame
from knt_dask.core.spectrum import whitener

_TILE_ROWS = 256


@dataclass(frozen=True)
class InvariantTest(ABC):
    """A test for n rows of mean 0 and covariance I (over n), whose null depends on these two fields alone."""

    n: int
    rank: int

    @classmethod
    def score_of(cls, white: Array) -> float:
        """The score of whitened rows."""
        test = cls(*white.shape)
        return test.score(test.sums(white))

    @abstractmethod
    def score(self, sums: Array) -> float:
        """A number that orders samples as the statistic does. Large values reject."""

    @abstractmethod
    def row_sums(self, rows: Array) -> Array:
        """What single rows add to the sums."""

    @abstractmethod
    def pair_sums(self, first: Array, second: Array) -> Array:
        """What the ordered pairs of distinct rows add, of two tiles or of one tile given twice."""

    @staticmethod
    def merge(first: Array, second: Array) -> Array:
        return first + second

    def sums(self, rows: Array) -> Array:
        """The sums over these rows and all pairs of them."""
        tiles = _tiles(rows)
        pairs = (self.pair_sums(tile, other) for index, tile in enumerate(tiles) for other in tiles[index:])
        return reduce(self.merge, pairs, self.row_sums(rows))

    def null_sums(self, rng: np.random.Generator) -> Array:
        """The sums of a Gaussian sample: once whitened, its columns are a uniformly random frame."""
        return self.sums(haar_frame(rng, self.n, self.rank) * np.sqrt(self.n))

    def sums_between(self, first: Array, second: Array) -> Array:
        """The sums over the pairs with a row in each of two disjoint sets."""
        pairs = (self.pair_sums(tile, other) for tile in _tiles(first) for other in _tiles(second))
        return reduce(self.merge, pairs)


def whiten(rows: Array) -> Array:
    """Float rows at mean 0 and covariance I, without the directions that have no variance."""
    moments = Moments.of(rows)
    precision = float(np.finfo(rows.dtype).eps)
    return (rows - moments.mean) @ whitener(moments.covariance(), moments.mean, precision)


def squared_distances(first: Array, second: Array) -> Array:
    """Rounding can leave them slightly negative."""
    distances = (-2 * first) @ second.T
    distances += squared_norms(first)[:, None]
    distances += squared_norms(second)
    return distances


def orders(first: Array, second: Array) -> int:
    """How many ordered pairs an entry of this tile stands for."""
    return 1 if first is second else 2


def _tiles(rows: Array) -> list[Array]:
    return [rows[start : start + _TILE_ROWS] for start in range(0, len(rows), _TILE_ROWS)]
