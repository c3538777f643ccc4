"""Which calibration holds the level, given the size and the spectrum of the data."""

from typing import NamedTuple

from knt_dask import limits
from knt_dask.core.calibration import can_reject
from knt_dask.core.embedding import Embedding
from knt_dask.core.spectrum import effective_dimension, numerical_rank
from knt_dask.core.sphere import FEWEST_DIMENSIONS
from knt_dask.engines.request import Request
from knt_dask.errors import InputError

MOST_ROWS_ALWAYS_ROTATED = 200
ROWS_PER_COLUMN_FOR_TAIL = 200


class Choice(NamedTuple):
    calibration: str
    notices: tuple[str, ...] = ()


def exact_calibration(request: Request, embedding: Embedding, n: int) -> Choice:
    if request.calibration in ("rotation", "parametric"):
        return Choice(request.calibration)
    dimension = effective_dimension(embedding.variances)
    needed = max(MOST_ROWS_ALWAYS_ROTATED + 1, 2 * dimension if embedding.fits_covariance else 0)
    if n >= needed:
        return Choice("multiplier")
    if request.calibration == "auto" and n <= limits.MOST_REDRAWN_ROWS:
        return Choice("rotation")
    if n <= FEWEST_DIMENSIONS:
        raise InputError(
            f'The multiplier bootstrap needs more than {FEWEST_DIMENSIONS} rows. Use calibration="rotation" '
            "(--calibration rotation), which is exact at any size."
        )
    return Choice(
        "multiplier",
        (f"The multiplier bootstrap needs about {needed:,.0f} rows here to be accurate, and has {n:,}.",),
    )


def nystrom_calibration(request: Request, embedding: Embedding, n: int) -> Choice:
    rank = max(request.ranks, default=numerical_rank(embedding.variances))
    needed = ROWS_PER_COLUMN_FOR_TAIL * rank
    calibration = request.calibration
    if calibration == "auto":
        tail = n >= needed or bool(request.ranks) or not can_reject(request.alpha, request.n_resamples)
        calibration = "asymptotic" if tail and not request.adaptive else "multiplier"
    if calibration == "asymptotic" and n < needed and embedding.fits_covariance and not request.ranks:
        notice = f"Below {needed:,} rows ({ROWS_PER_COLUMN_FOR_TAIL} per column) the asymptotic p-value is too large."
        return Choice(calibration, (notice,))
    return Choice(calibration)
