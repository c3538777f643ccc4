"""The passes that summarise a trusted batch, and the one that compares a new batch with it."""

from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.copies import KnownRows, row_keys
from knt_dask.core.drift import KERNEL, Units
from knt_dask.core.landmarks import LandmarkKernel, Standardiser, kernel_sums
from knt_dask.core.moments import Moments
from knt_dask.core.streams import sample_positions
from knt_dask.engines.moments import HeldOut
from knt_dask.engines.table import Block, Fold, Table


class Landmarks:
    """A baseline's landmarks, prepared for blocks of rows."""

    def __init__(self, units: Units, rows: Array, n_rows: int = 0) -> None:
        """`n_rows` is how many rows are expected in all."""
        self.units, self.known = units, KnownRows(rows)
        self.standardiser = Standardiser(units.centre, units.scale, np.float32)
        self.kernel = LandmarkKernel(KERNEL, units.points(rows), n_rows=n_rows)

    def copies(self, values: Array) -> Array:
        return self.known.find(row_keys(values))[1]


class Spread(NamedTuple):
    n: int
    mean: Array
    squares: float
    sample: Array


class SpreadFold(Fold[Spread]):
    """The total variance, without the d x d covariance, and a sample in row order."""

    label = "Drawing the landmarks"

    def __init__(self, held: HeldOut) -> None:
        self.held = held

    def chunk(self, block: Block) -> Spread:
        with np.errstate(over="ignore", invalid="ignore"):
            centred = np.subtract(block.values, block.values[0], dtype=np.float64)
            shift = centred.mean(axis=0)
            centred -= shift
            squares = float(np.vdot(centred, centred))
        return Spread(len(centred), block.values[0] + shift, squares, block.values[self.held.within(block)])

    @staticmethod
    def merge(first: Spread, second: Spread) -> Spread:
        n = first.n + second.n
        with np.errstate(over="ignore", invalid="ignore"):
            step = second.mean - first.mean
            squares = first.squares + second.squares + float(step @ step) * (first.n * second.n / n)
            return Spread(n, first.mean + step * (second.n / n), squares, np.vstack([first.sample, second.sample]))


def draw_landmarks(table: Table, seed: int, most: int) -> tuple[Spread, Array]:
    """One pass. The sample, and its positions, are in random order."""
    positions = sample_positions(seed, "landmarks", table.n_rows, min(table.n_rows, most))
    held = HeldOut(positions)
    spread = table.reduce(SpreadFold(held))
    return spread._replace(sample=held.as_drawn(spread.sample)), positions


class TrustedSums(NamedTuple):
    moments: Moments
    """Of the kernel values at the landmarks, each over its `LandmarkKernel.factors`."""
    copies: Array


class TrustedFold(Fold[TrustedSums]):
    label = "Kernel values of the trusted rows"

    def __init__(self, landmarks: Landmarks, held: HeldOut) -> None:
        self.landmarks, self.held = landmarks, held

    def chunk(self, block: Block) -> TrustedSums:
        kernel, values = self.landmarks.kernel, np.delete(block.values, self.held.within(block), axis=0)
        buffer = kernel.buffer(values.shape[1])
        moments = Moments.of(buffer[:0])
        for tile in self.landmarks.standardiser.tiles(self.landmarks.units.bounded(values)):
            kernel.sums(tile, buffer)
            moments = moments.merge(Moments.of(buffer[: len(tile)]))
        return TrustedSums(moments, self.landmarks.copies(values))

    @staticmethod
    def merge(first: TrustedSums, second: TrustedSums) -> TrustedSums:
        return TrustedSums(first.moments.merge(second.moments), first.copies + second.copies)


class BatchSums(NamedTuple):
    kernel: Array
    copies: Array
    sample: Array


class BatchFold(Fold[BatchSums]):
    """A sample in row order and, if there are `landmarks`, the kernel sums at them."""

    label = "Comparing with the baseline"

    def __init__(self, landmarks: Landmarks | None, sampled: HeldOut) -> None:
        self.landmarks, self.sampled = landmarks, sampled

    def chunk(self, block: Block) -> BatchSums:
        landmarks, sample = self.landmarks, block.values[self.sampled.within(block)]
        if landmarks is None:
            return BatchSums(np.zeros(0), np.zeros(0), sample)
        sums = kernel_sums(landmarks.kernel, landmarks.standardiser, landmarks.units.bounded(block.values))
        return BatchSums(sums, landmarks.copies(block.values), sample)

    @staticmethod
    def merge(first: BatchSums, second: BatchSums) -> BatchSums:
        sample = np.vstack([first.sample, second.sample])
        return BatchSums(first.kernel + second.kernel, first.copies + second.copies, sample)
