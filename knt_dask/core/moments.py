"""The mean and covariance of rows, by blocks that merge without cancellation."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from knt_dask.core.arrays import Array, Buffer
from knt_dask.core.compiled import in_long_pass
from knt_dask.core.folds import Block, Fold, HeldOut, Tally

TILE_ROWS = 2048
_WIDE_COLUMNS = 512
_STRIP_CELLS = 2**15
# Outside these bounds the squares of float32 values overflow or lose their digits.
_SINGLE_SQUARES = (1e-25, 1e30)
_ROWS, _PRODUCT = Buffer(), Buffer()


class Moments(NamedTuple):
    """A row count, the rows' mean, and the sum of their outer products about it."""

    n: int
    mean: Array
    scatter: Array

    @classmethod
    def of(cls, rows: Array, *, single: bool = False, skip: Array | None = None) -> "Moments":
        """Of the rows not in `skip`. With `single`, float32 rows are multiplied in float32; sums stay float64."""
        counted = np.ones(len(rows), bool)
        if skip is not None:
            counted[skip] = False
        n, d = int(counted.sum()), rows.shape[1]
        if n == 0:
            return cls(0, np.zeros(d), np.zeros((d, d)))
        dtype = rows.dtype if single else np.dtype(np.float64)
        # Any point near the mean serves as origin, and this one makes a constant column exactly zero.
        spread = rows[np.flatnonzero(counted)[:: max(1, n // 256)]].astype(np.float64)
        origin = (spread[0] + (spread - spread[0]).mean(axis=0)).astype(dtype)
        total, scatter = np.zeros(d), np.empty((d, d))
        step = min(len(rows), TILE_ROWS if d < _WIDE_COLUMNS else 2 * TILE_ROWS)
        if in_long_pass():
            step = -(-len(rows) // round(len(rows) / step))  # no short last tile, which would cost as much in sums
        buffer, product = _ROWS((step, d), dtype), _PRODUCT((d, d), dtype)
        ones = np.ones(step, dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            for start in range(0, len(rows), step):
                tile = rows[start : start + step]
                centred = np.subtract(tile, origin, out=buffer[: len(tile)])
                centred[~counted[start : start + step]] = 0
                total += ones[: len(tile)] @ centred
                np.matmul(centred.T, centred, out=product)
                np.add(scatter if start else 0, product, out=scatter)
            if dtype == np.float32 and not _SINGLE_SQUARES[0] < scatter.trace() < _SINGLE_SQUARES[1]:
                return cls.of(rows, skip=skip)
            for strip in _strips(d):
                scatter[strip] -= np.outer(total[strip], total / n)
        return cls(n, origin + total / n, scatter)

    def merge(self, other: "Moments") -> "Moments":
        if not self.n or not other.n:
            return self if self.n else other
        n = self.n + other.n
        with np.errstate(over="ignore", invalid="ignore"):
            step, scatter = other.mean - self.mean, np.empty_like(self.scatter)
            for strip in _strips(len(step)):
                part = np.outer(step[strip], step * (self.n * other.n / n), out=scatter[strip])
                part += self.scatter[strip]
                part += other.scatter[strip]
        return Moments(n, self.mean + step * (other.n / n), scatter)

    def covariance(self, about: Array | None = None) -> Array:
        """The covariance over n, about the rows' own mean unless another point is given."""
        covariance = self.scatter / self.n
        if about is not None:
            covariance += np.outer(self.mean - about, self.mean - about)
        return covariance


def _strips(d: int) -> Iterator[slice]:
    """Rows of a d x d matrix, so few that they stay in cache from one operation to the next."""
    height = max(1, _STRIP_CELLS // max(d, 1))
    return (slice(top, top + height) for top in range(0, d, height))


def batch_rows(d: int) -> int:
    """So many rows repay the work on a d x d matrix that each block of them costs."""
    return 2 * TILE_ROWS * (d >= _WIDE_COLUMNS)


class FirstPass(NamedTuple):
    moments: Moments
    held_values: Array
    held_rows: Array

    def merge(self, later: "FirstPass") -> "FirstPass":
        return FirstPass(self.moments.merge(later.moments), *map(np.concatenate, zip(self[1:], later[1:], strict=True)))

    @property
    def of_all_rows(self) -> Moments:
        return self.moments.merge(Moments.of(self.held_values)) if len(self.held_values) else self.moments


class MomentsFold(Fold[FirstPass]):
    """Moments of all rows but the held-out ones, which come back in row order.

    Without `fit`, the moments have no columns and only count the rows.
    """

    label = "Mean and covariance"

    def __init__(self, held: HeldOut | None = None, *, single: bool = False, fit: bool = True) -> None:
        self.held = held or HeldOut(np.empty(0, np.int64))
        self.single, self.fit = single, fit

    def serves(self, other: Fold[Any]) -> bool:
        """One that holds nothing out and asks for no more than float32. It reads `FirstPass.of_all_rows`."""
        return self.fit and isinstance(other, MomentsFold) and other.single and not len(other.held.positions)

    def tally(self) -> Tally[FirstPass]:
        return Tally(self, lambda d: batch_rows(d) * (self.fit and in_long_pass()))

    def chunk(self, block: Block) -> FirstPass:
        held = self.held.within(block)
        values = block.values if self.fit else block.values[:, :0]
        return FirstPass(Moments.of(values, single=self.single, skip=held), block.values[held], block.rows[held])
