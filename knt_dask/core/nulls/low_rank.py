"""A Gaussian whose covariance has a given rank."""

from typing import Any

from knt_dask import checks
from knt_dask.core.nulls.base import Null


class LowRank(Null):
    name = "rank"
    given = frozenset({"rank"})

    def __init__(self, n_columns: int, rank: Any) -> None:
        self.rank = checks.count("rank", rank, 1, n_columns)
