"""The trusted rows' kernel values at the landmarks, for the plain test."""

from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.folds import Analysis, Block, Fold, HeldOut, add
from knt_dask.core.hashing import KnownRows
from knt_dask.core.landmarks import Span
from knt_dask.core.moments import Moments
from knt_dask.core.sampling import EvenSample, SampledFold
from knt_dask.validation.landmarks import KERNEL, Landmarks, Units

# Below this, the variance of the kernel values is rounding.
_LEAST_WEIGHT = 1e-9


class KernelSummary(NamedTuple):
    """Of the trusted rows at the basis landmarks, which took no part. Empty for a small trusted batch."""

    means: Array = np.zeros(0)
    weights: Array = np.zeros(0)
    """The eigenvalues of K⁺C, for the covariance C of the kernel values."""
    copies: Array = np.zeros(0, np.int64)
    """How many other trusted rows equal each landmark."""


class TrustedSums(NamedTuple):
    moments: Moments
    """Of the kernel values at the landmarks, each over its `LandmarkKernel.factors`."""
    copies: Array


@dataclass(frozen=True)
class TrustedFold(Fold[TrustedSums]):
    landmarks: Landmarks
    known: KnownRows
    held: HeldOut
    label = "Kernel values of the trusted rows"

    def chunk(self, block: Block) -> TrustedSums:
        kernel, values = self.landmarks.kernel, np.delete(block.values, self.held.within(block), axis=0)
        buffer = kernel.buffer(values.shape[1])
        moments = Moments.of(buffer[:0])
        for tile in self.landmarks.standardiser.tiles(self.landmarks.units.bounded(values)):
            kernel.sums(tile, buffer)
            moments = moments.merge(Moments.of(buffer[: len(tile)]))
        return TrustedSums(moments, self.known.find(values)[1])


@dataclass(frozen=True)
class KernelSumsFold(Fold[tuple[Array, Array]]):
    """The sums and the copies alone. Their covariance costs four times as much."""

    landmarks: Landmarks
    known: KnownRows
    held: HeldOut
    label = "Kernel sums of the trusted rows"

    def chunk(self, block: Block) -> tuple[Array, Array]:
        parts = np.split(block.values, self.held.within(block))
        others = [parts[0], *(part[1:] for part in parts[1:])]
        return reduce(add, ((self.landmarks.sums(part), self.known.find(part)[1]) for part in others))


def summarise_kernel(
    units: Units, basis: Array, positions: Array, *, n: int, sample: EvenSample
) -> Analysis[KernelSummary]:
    """The means are those of all the other rows, and the covariance is that of the `sample`."""
    landmarks = Landmarks(units, basis, n_rows=n if sample.stride > 1 else 0)
    known, held, factors = KnownRows(basis), HeldOut(positions), landmarks.kernel.factors
    if sample.stride == 1:
        moments, copies = yield TrustedFold(landmarks, known, held)
        means = moments.mean * factors
    else:
        sampled = SampledFold(TrustedFold(landmarks, known, sample.among(held)), sample)
        (sums, copies), (moments, _) = yield KernelSumsFold(landmarks, known, held), sampled
        means = sums / (n - len(basis))
    root = Span(KERNEL, landmarks.kernel.points).root * factors[:, None]
    weights = np.linalg.eigvalsh(root.T @ moments.scatter @ root) / (moments.n - 1)
    return KernelSummary(means, weights, copies) if weights[-1] > _LEAST_WEIGHT else KernelSummary()
