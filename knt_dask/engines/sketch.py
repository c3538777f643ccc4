"""The one pass that adds a batch to a sketch."""

from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.copies import KnownRows, row_keys
from knt_dask.core.drift import KERNEL, Units
from knt_dask.core.landmarks import LandmarkKernel, Standardiser, kernel_sums
from knt_dask.core.moments import Moments
from knt_dask.engines.table import Block, Fold


class StreamSums(NamedTuple):
    """Copies of the spent rows are counted, and enter neither the moments nor the kernel sums."""

    moments: Moments
    kernel: Array
    copies: Array

    def merge(self, other: "StreamSums") -> "StreamSums":
        with np.errstate(over="ignore", invalid="ignore"):
            moments = self.moments.merge(other.moments)
        return StreamSums(moments, self.kernel + other.kernel, self.copies + other.copies)


class SketchFold(Fold[tuple[StreamSums, int]]):
    """Also gives a digest of the batch, which does not depend on its chunks or the order of its rows.

    All is float64: the precision that a stream will need is not known when it starts.
    """

    label = "Adding to the sketch"

    def __init__(self, units: Units, spent: Array, n_basis: int) -> None:
        self.units, self.known = units, KnownRows(spent)
        self.standardiser = Standardiser(units.centre, units.scale, np.float64)
        self.kernel = LandmarkKernel(KERNEL, units.points(spent[:n_basis]), np.float64)

    def chunk(self, block: Block) -> tuple[StreamSums, int]:
        keys = row_keys(block.values)
        spent, copies = self.known.find(keys)
        values = block.values[~spent] if spent.any() else block.values
        sums = kernel_sums(self.kernel, self.standardiser, self.units.bounded(values))
        # Keys are linear in the values, so their plain sum would miss values that swap rows.
        digest = int(np.sum((keys ^ (keys >> 32)) * (keys | 1))) + len(keys)
        return StreamSums(Moments.of(values), sums, copies), digest % 2**64

    @staticmethod
    def merge(first: tuple[StreamSums, int], second: tuple[StreamSums, int]) -> tuple[StreamSums, int]:
        return first[0].merge(second[0]), (first[1] + second[1]) % 2**64
