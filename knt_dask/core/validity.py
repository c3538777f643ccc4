"""How many rows each approximate calibration needs to hold its level. The constants come from simulation."""

from knt_dask.core.embedding import Embedding
from knt_dask.core.spectrum import effective_dimension

FEWEST_MULTIPLIER_ROWS = 201
_TAIL_ROWS_PER_COLUMN = 200


def narrowing(embedding: Embedding) -> float:
    """σ as a multiple of the default."""
    kernel = embedding.kernel
    return float(embedding.variances.sum()) / (kernel.gain * kernel.default_spread)


def multiplier_rows(embedding: Embedding) -> float:
    """For the exact engine. With fewer it rejects too seldom at the default σ, and too often at a larger one."""
    if not embedding.fits_covariance:
        return FEWEST_MULTIPLIER_ROWS
    per_dimension = max(2, 4 * narrowing(embedding) - 2)
    return max(FEWEST_MULTIPLIER_ROWS, per_dimension * effective_dimension(embedding.variances))


def tail_rows(rank: int) -> int:
    """With fewer, the asymptotic tail of a fitted null is too heavy, by a share of about rank/n."""
    return _TAIL_ROWS_PER_COLUMN * rank
