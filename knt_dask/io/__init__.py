"""Any source to lazy row blocks."""

import os
import re
from typing import Any

import numpy as np

from knt_dask.errors import InputError
from knt_dask.io.memory import ArraySource
from knt_dask.io.source import RowSource

__all__ = ["RowSource", "open_data", "redact"]


def redact(text: str) -> str:
    return re.sub(r"(://[^?\s]*)\?\S*", r"\1", re.sub(r"://[^/\s]*@", "://", text))


def open_data(
    path: Any,
    *,
    variable: str | None = None,
    sample_dim: str | int | None = None,
    columns: Any = None,
    missing_chunks: str = "raise",
    storage_options: dict[str, Any] | None = None,
    by: Any = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
) -> RowSource:
    data = path
    if isinstance(data, RowSource):
        return data
    if isinstance(data, str | os.PathLike):
        if not os.path.exists(data):
            raise InputError(f"{path} does not exist. Check the path.")
        if str(data).endswith(".npy"):
            data = np.load(data, mmap_mode="r")
        else:
            import zarr

            data = zarr.open_array(os.path.abspath(data), path=variable or "", mode="r")
    if type(data).__module__.startswith("zarr"):
        import dask.array

        data = dask.array.from_zarr(data)
    if type(data).__module__.startswith("xarray"):
        data = (data.transpose(sample_dim, ...) if sample_dim else data).data
    if hasattr(data, "__dask_graph__"):
        from knt_dask.io.dask_array import DaskSource

        return DaskSource(data)
    values = np.asarray(data)
    if values.ndim != 2:
        raise InputError(f"The data has shape {values.shape}. Pass a table of rows by columns.")
    return ArraySource(values)
