"""Any source to lazy row blocks."""

from typing import Any

import numpy as np

from knt_dask.errors import InputError
from knt_dask.io.memory import ArraySource
from knt_dask.io.source import RowSource

__all__ = ["RowSource", "open_data"]


def open_data(data: Any) -> RowSource:
    if isinstance(data, RowSource):
        return data
    values = np.asarray(data)
    if values.ndim != 2:
        raise InputError(f"The data has shape {values.shape}. Pass a table of rows by columns.")
    return ArraySource(values)
