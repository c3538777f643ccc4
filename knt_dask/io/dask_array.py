"""Rows of a Dask array."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from knt_dask.io.memory import _pieces
from knt_dask.io.source import Partition, Piece, RowSource


class DaskSource(RowSource):
    def __init__(self, array: Any) -> None:
        self.array = array.rechunk({1: -1})
        self.n_rows, self.n_columns = array.shape
        self.dtype = np.result_type(array.dtype, np.float32)

    def partitions(self) -> list[Partition]:
        edges = np.cumsum([0, *self.array.chunks[0]]).tolist()
        return [
            Partition(start, stop, partial(_read, start, self.dtype), ((self.array.name, index, 0),))
            for index, (start, stop) in enumerate(zip(edges, edges[1:], strict=False))
        ]

    def graph(self) -> Mapping[Any, Any]:
        return dict(self.array.__dask_graph__())

    def fingerprint(self) -> str:
        return str(self.array.name)


def _read(start: int, dtype: np.dtype[Any], block: Any) -> Iterator[Piece]:
    return _pieces(block, start, dtype)
