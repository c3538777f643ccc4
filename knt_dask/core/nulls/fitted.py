"""Some Gaussian: the mean and the covariance are both estimated."""

from knt_dask.core.nulls.base import Null


class Fitted(Null):
    name = "fitted"
    given: frozenset[str] = frozenset()

    def __init__(self, n_columns: int) -> None:
        """Nothing is given."""
