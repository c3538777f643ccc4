"""Rows that are already in memory."""

import hashlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.io.source import PIECE_BYTES, Partition, Piece, RowSource, partition_rows


class ArraySource(RowSource):
    """A two-dimensional NumPy array of real numbers."""

    def __init__(self, values: Array) -> None:
        self.values = values
        self.n_rows, self.n_columns = values.shape
        self.dtype = np.result_type(values.dtype, np.float32)

    def partitions(self) -> list[Partition]:
        step = partition_rows(self.n_rows, self.n_columns * self.dtype.itemsize)
        return [
            Partition(
                start,
                min(start + step, self.n_rows),
                partial(_pieces, self.values[start : start + step], start, self.dtype),
            )
            for start in range(0, self.n_rows, step)
        ]

    def fingerprint(self) -> str:
        digest = hashlib.sha256(repr(self.shape).encode())
        for piece in _pieces(self.values, 0, self.dtype):
            digest.update(np.ascontiguousarray(piece.values).data)
        return digest.hexdigest()


def _pieces(values: Array, first_row: int, dtype: np.dtype[Any]) -> Iterator[Piece]:
    step = max(1, PIECE_BYTES // (values.shape[1] * dtype.itemsize))
    for start in range(0, len(values), step):
        yield Piece(first_row + start, np.asarray(values[start : start + step], dtype))
