"""A Gaussian with a given mean. The covariance is estimated about it."""

from typing import Any

from knt_dask.core.nulls.base import Null, mean_vector


class KnownMean(Null):
    name = "known_mean"
    given = frozenset({"mean"})
    fits_mean = False

    def __init__(self, n_columns: int, mean: Any) -> None:
        self.mean = mean_vector(mean, n_columns)
