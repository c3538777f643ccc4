"""A set of row numbers that is small enough to send to every worker."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array


class RowBits(NamedTuple):
    """One bit for each row of the source."""

    bits: Array

    @classmethod
    def of(cls, numbers: Iterable[Array], n_rows: int) -> "RowBits":
        found = cls(np.zeros(n_rows // 8 + 1, np.uint8))
        for some in numbers:
            found.add(some)
        return found

    def add(self, numbers: Array) -> None:
        np.bitwise_or.at(self.bits, numbers >> 3, (1 << (numbers & 7)).astype(np.uint8))

    def has(self, numbers: Array) -> Array:
        return (self.bits[numbers >> 3] >> (numbers & 7)) & 1 == 1
