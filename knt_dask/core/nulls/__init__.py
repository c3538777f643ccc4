"""The null hypotheses on offer, each chosen by which of `mean`, `cov` and `rank` are given."""

from typing import Any

from knt_dask.core.nulls.base import Null
from knt_dask.core.nulls.fitted import Fitted
from knt_dask.core.nulls.known import Known
from knt_dask.core.nulls.known_mean import KnownMean
from knt_dask.core.nulls.low_rank import LowRank
from knt_dask.errors import InputError

NULLS: tuple[type[Null], ...] = (Fitted, KnownMean, Known, LowRank)

__all__ = ["NULLS", "Null", "null_for"]


def null_for(n_columns: int, **options: Any) -> Null:
    given = {name: value for name, value in options.items() if value is not None}
    for null in NULLS:
        if null.given == given.keys():
            return null(n_columns, **given)
    offered = "; ".join(" and ".join(sorted(null.given, reverse=True)) for null in NULLS if null.given)
    raise InputError(
        f"Giving {' with '.join(given)}{' alone' * (len(given) == 1)} is not supported. "
        f"Give none of these options, or one of: {offered}."
    )
