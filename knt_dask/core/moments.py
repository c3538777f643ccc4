"""The mean and covariance of rows, by blocks that merge without cancellation."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from knt_dask.core.arrays import Array, Buffer
from knt_dask.core.folds import Block, Fold, HeldOut, Tally
from knt_dask.core.triangular import add_squares, can_add_squares, mirror

_TILE_ROWS = 2048
_WIDE_COLUMNS = 512
_STRIP_CELLS = 2**15
_RUNNING_ROWS = 640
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
        origin = _origin(rows, counted).astype(dtype)
        total, scatter = np.zeros(d), np.empty((d, d))
        step = min(len(rows), _summed_rows(d))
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


def _origin(rows: Array, counted: Array) -> Array:
    """Any point near the mean serves, and this one makes a constant column exactly zero."""
    at = np.flatnonzero(counted)
    spread = rows[at[:: max(1, len(at) // 256)]].astype(np.float64)
    return spread[0] + (spread - spread[0]).mean(axis=0)


def _summed_rows(d: int) -> int:
    """The products of so many rows are summed in their own type, and then added in float64."""
    return _TILE_ROWS if d < _WIDE_COLUMNS else 2 * _TILE_ROWS


def centred_rows(d: int, *, long: bool) -> int:
    """How many centred rows a task holds at once."""
    return _RUNNING_ROWS if long and d >= _WIDE_COLUMNS else _summed_rows(d)


class RunningMoments:
    """The `Moments` of many blocks, with no work on a d x d matrix for each of them. Only if `can_add_squares`."""

    def __init__(self, d: int, dtype: Any) -> None:
        self._scatter, self._product, self._waiting = np.zeros((d, d)), np.zeros((d, d), dtype), 0
        self._blocks: list[tuple[int, Array, Array]] = []
        """The count of each, its origin, and its total about that."""
        self._apart = Moments(0, np.zeros(d), self._scatter)
        """Of tiles that float32 cannot square. While it is empty, it borrows a matrix to save the memory."""

    def add(self, rows: Array, skip: Array) -> None:
        counted, d, dtype = np.ones(len(rows), bool), rows.shape[1], self._product.dtype
        counted[skip] = False
        if not counted.any():
            return
        origin, step, n, total = _origin(rows, counted).astype(dtype), _RUNNING_ROWS, 0, np.zeros(d)
        buffer, ones = _ROWS((step, d), dtype), np.ones(step, dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            for start in range(0, len(rows), step):
                tile, kept = rows[start : start + step], counted[start : start + step]
                centred = np.subtract(tile, origin, out=buffer[: len(tile)])
                centred[~kept] = 0
                if dtype == np.float32 and not _SINGLE_SQUARES[0] < np.vdot(centred, centred) < _SINGLE_SQUARES[1]:
                    self._apart = self._apart.merge(Moments.of(tile[kept]))
                    continue
                n, total = n + int(kept.sum()), total + ones[: len(tile)] @ centred
                add_squares(self._product, centred, kept=self._waiting > 0)
                self._waiting += len(tile)
                if self._waiting >= _summed_rows(d):
                    self._flush()
        if n:
            self._blocks.append((n, origin.astype(np.float64), total))

    def _flush(self) -> None:
        if self._waiting:
            self._scatter += self._product
        self._waiting = 0

    def finish(self) -> Moments:
        """Call it once."""
        if not self._blocks:
            return self._apart
        counts, origins, totals = map(np.array, zip(*self._blocks, strict=True))
        with np.errstate(over="ignore", invalid="ignore"):
            self._flush()
            roots, means = np.sqrt(counts)[:, None], origins - origins[0] + totals / counts[:, None]
            mean = counts @ means / counts.sum()
            add_squares(self._scatter, totals / roots, sign=-1)
            add_squares(self._scatter, (means - mean) * roots)
            mirror(self._scatter)
        return Moments(int(counts.sum()), origins[0] + mean, self._scatter).merge(self._apart)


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
        return _RunningTally(self) if self.fit and can_add_squares() else Tally(self)

    def chunk(self, block: Block) -> FirstPass:
        held = self.held.within(block)
        values = block.values if self.fit else block.values[:, :0]
        return FirstPass(Moments.of(values, single=self.single, skip=held), block.values[held], block.rows[held])


class _RunningTally(Tally[FirstPass]):
    """Narrow rows go block by block, which is faster for them."""

    def __init__(self, fold: MomentsFold) -> None:
        super().__init__(fold)
        self._held, self._single = fold.held, fold.single
        self._running: RunningMoments | None = None
        self._drawn: list[tuple[Array, Array]] = []

    def take(self, block: Block) -> None:
        if block.values.shape[1] < _WIDE_COLUMNS:
            super().take(block)
            return
        values, held = block.values, self._held.within(block)
        self._running = self._running or RunningMoments(values.shape[1], values.dtype if self._single else np.float64)
        self._running.add(values, held)
        self._drawn.append((values[held], block.rows[held]))

    def state(self) -> FirstPass | None:
        drawn = map(np.concatenate, zip(*self._drawn, strict=True))
        return super().state() if self._running is None else FirstPass(self._running.finish(), *drawn)
