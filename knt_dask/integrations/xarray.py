"""Importing this module gives every DataArray and Dataset a `.knt` accessor."""

from typing import Any

import xarray

import knt_dask as knt
from knt_dask.integrations import _shared

__all__ = ["KntAccessor"]


@xarray.register_dataarray_accessor("knt")
@xarray.register_dataset_accessor("knt")
class KntAccessor:
    """Each method takes the dimension that holds the rows, then the options of its namesake and of `open_data`.

    The other dimensions are flattened into columns, and data backed by Dask stays lazy.

    Examples
    --------
    >>> import numpy as np, xarray, knt_dask.integrations.xarray
    >>> field = xarray.DataArray(np.random.default_rng(0).exponential(size=(2, 300)), dims=("site", "time"))
    >>> field.knt.normality_test("time").reject
    True
    """

    def __init__(self, data: xarray.DataArray | xarray.Dataset) -> None:
        self._data = data

    def normality_test(self, sample_dim: str | None = None, **options: Any) -> "knt.NormalityResult":
        source, others = _shared.open_and_split(self._data, {"sample_dim": sample_dim, **options})
        return knt.normality_test(source, **others)

    def select_rank(self, sample_dim: str | None = None, **options: Any) -> "knt.RankResult":
        source, others = _shared.open_and_split(self._data, {"sample_dim": sample_dim, **options})
        return knt.select_rank(source, **others)

    def validate(self, sample_dim: str | None = None, **options: Any) -> "knt.ValidationReport":
        return _shared.validate(self._data, {"sample_dim": sample_dim, **options})
