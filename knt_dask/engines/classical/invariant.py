"""Whitening, and the sums of an affine-invariant test over the whitened rows."""

from dataclasses import dataclass

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.classical.invariant import InvariantTest
from knt_dask.core.classical.mardia import Mardia
from knt_dask.core.moments import Moments
from knt_dask.core.spectrum import Frame, whitener
from knt_dask.engines.moments import MomentsFold
from knt_dask.engines.panels import sweep_pairs
from knt_dask.engines.table import Block, Fold, Table
from knt_dask.errors import InputError


def finite_covariance(moments: Moments) -> Array:
    if not np.isfinite(moments.scatter).all():
        raise InputError("The values are so large that their squares overflow. Divide the data by a constant.")
    return moments.covariance()


def whitening_frame(table: Table) -> Frame:
    """One pass. The frame has a coordinate for each direction in which the rows vary."""
    moments = table.reduce(MomentsFold()).moments
    basis = whitener(finite_covariance(moments), moments.mean, table.source.precision)
    return Frame(moments.mean, basis, np.ones(basis.shape[1]), rigid=False)


def observed_sums(table: Table, frame: Frame, test: InvariantTest) -> Array:
    """A second pass."""
    if isinstance(test, Mardia) and test.prefers_moments:
        return test.sums_of_moments(table.reduce(_ThirdMoments(frame, test)))
    return sweep_pairs(table, "Pairs of rows", (frame, test), _whiten, _panel_sums, test.merge)


@dataclass(frozen=True)
class _ThirdMoments(Fold[Array]):
    frame: Frame
    test: Mardia
    label = "Third moments"

    def chunk(self, block: Block) -> Array:
        return self.test.moments(self.frame.coordinates(block.values))

    @staticmethod
    def merge(first: Array, second: Array) -> Array:
        return first + second


def _whiten(shared: tuple[Frame, InvariantTest], block: Block) -> Array:
    return shared[0].coordinates(block.values)


def _panel_sums(shared: tuple[Frame, InvariantTest], first: Array, second: Array | None = None) -> Array:
    _, test = shared
    return test.sums(first) if second is None else test.sums_between(first, second)
