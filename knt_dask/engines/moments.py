"""The first pass: moments, and the rows held out of them."""

from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.moments import Moments
from knt_dask.engines.table import Block, Fold


class HeldOut:
    """Positions of rows that are set aside, in the order in which they were drawn."""

    def __init__(self, positions: Array) -> None:
        self.order = np.argsort(positions)
        self.positions = positions[self.order]

    def within(self, block: Block) -> Array:
        """Indices into the block."""
        first, last = np.searchsorted(self.positions, [block.position, block.position + len(block.values)])
        return self.positions[first:last] - block.position

    def as_drawn(self, in_row_order: Array) -> Array:
        drawn = np.empty_like(in_row_order)
        drawn[self.order] = in_row_order
        return drawn


class FirstPass(NamedTuple):
    moments: Moments
    held_values: Array
    held_rows: Array


class MomentsFold(Fold[FirstPass]):
    """Moments of all rows but the held-out ones, which come back in row order.

    Without `fit`, the moments have no columns and only count the rows.
    """

    label = "Mean and covariance"

    def __init__(self, held: HeldOut | None = None, *, single: bool = False, fit: bool = True) -> None:
        self.held = held or HeldOut(np.empty(0, np.int64))
        self.single = single
        self.fit = fit

    def chunk(self, block: Block) -> FirstPass:
        held = self.held.within(block)
        values = block.values if self.fit else block.values[:, :0]
        return FirstPass(Moments.of(values, single=self.single, skip=held), block.values[held], block.rows[held])

    @staticmethod
    def merge(first: FirstPass, second: FirstPass) -> FirstPass:
        return FirstPass(
            first.moments.merge(second.moments),
            np.concatenate([first.held_values, second.held_values]),
            np.concatenate([first.held_rows, second.held_rows]),
        )
