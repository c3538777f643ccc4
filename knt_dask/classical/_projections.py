"""Kolmogorov-Smirnov tests of random projections, after Cuesta-Albertos and others."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple, Unpack

import numpy as np
from scipy.special import ndtr

from knt_dask import checks
from knt_dask.checks import NanPolicy
from knt_dask.classical._run import CONSTANT_ROWS, ClassicalResult, ClassicalRun, simulate
from knt_dask.core.arrays import Array
from knt_dask.core.folds import Analysis, Block, Fold
from knt_dask.core.moments import Moments
from knt_dask.core.nulls import check_finite
from knt_dask.core.streams import generator, haar_frame
from knt_dask.core.triangular import lower_root_by_qr
from knt_dask.errors import InputError
from knt_dask.reading import ReadingOptions

MOST_PROJECTIONS = 256
_MOST_DIRECTION_CELLS = 50_000_000
STAND_IN_ROWS = 1_000
"""From this many rows `carry_distances` gives the null at any larger n."""
# A distance read at these many quantiles is low by about half a percent, at any n.
_BINS = 2**14
# Up to this many projected values are sorted in one place. More are counted in bins.
_MOST_SORTED_VALUES = 4_000_000
_TILE_ROWS = 16_384


def directions(seed: int, d: int, count: int) -> Array:
    """Columns from N(0, I). Asking for more leaves the first ones as they were."""
    return generator(seed, "projections").standard_normal((count, d)).T


def largest_distance(standardised: Array) -> float:
    """The largest Kolmogorov-Smirnov distance of a column from N(0, 1)."""
    n = len(standardised)
    gaps = ndtr(np.sort(standardised.T, axis=1)) - (np.arange(n) + 0.5) / n
    return float(np.abs(gaps).max() + 0.5 / n)


def quantile_counts(standardised: Array) -> Array:
    """For each column, its counts in bins of equal Gaussian probability. They add over blocks of rows."""
    bins = np.minimum(ndtr(standardised.T) * _BINS, _BINS - 1).astype(np.intp)
    return np.array([np.bincount(column, minlength=_BINS) for column in bins])


def largest_binned_distance(counts: Array) -> float:
    shares = counts.cumsum(axis=1) / counts[0].sum()
    return float(np.abs(shares - np.arange(1, _BINS + 1) / _BINS).max())


def correlation_factor(covariance: Array, rank: int) -> Array:
    """F in at most `rank` rows, such that FᵀF is the projections' correlation matrix.

    Given their sample correlation, standardised projections of Gaussian rows are whitened rows times F.
    This F is triangular: eigenvectors would change sign with rounding, and the replicates with them.
    """
    spread = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / spread / spread[:, None])
    factor = lower_root_by_qr(vectors * np.sqrt(np.maximum(values, 0))).T[:rank]
    return factor * np.where(factor.diagonal() < 0, -1, 1)[:, None]


def null_distance(factor: Array, n: int, rng: np.random.Generator) -> float:
    """The statistic of n Gaussian rows whose projections have this `correlation_factor`."""
    return largest_distance(haar_frame(rng, n, len(factor)) @ (factor * math.sqrt(n)))


def carry_distances(distances: Array, from_rows: int, to_rows: int) -> Array:
    """Null distances at another sample size: √n·D + 1/(6√n) has nearly the same law at every n."""
    return (distances + 1 / (6 * from_rows)) * math.sqrt(from_rows / to_rows) - 1 / (6 * to_rows)


class Projected(NamedTuple):
    """Moments of projections, taken from one of the rows so that a large offset costs no digits."""

    origin: Array
    directions: Array
    moments: Moments

    def tiles(self, rows: Array) -> Iterator[Array]:
        """The projections of these rows, a few at a time: they may be many more than the columns."""
        for start in range(0, len(rows), _TILE_ROWS):
            yield (rows[start : start + _TILE_ROWS] - self.origin) @ self.directions

    def standardised(self, rows: Array) -> Iterator[Array]:
        spread = np.sqrt(self.moments.covariance().diagonal())
        return ((tile - self.moments.mean) / spread for tile in self.tiles(rows))


@dataclass(frozen=True)
class _Fit(Fold[Projected]):
    directions: Array
    label = "Mean and covariance of the projections"

    def chunk(self, block: Block) -> Projected:
        moments = Moments.of(self.directions[:0])
        fit = Projected(block.values[0].astype(np.float64), self.directions, moments)
        for tile in fit.tiles(block.values):
            moments = moments.merge(Moments.of(tile))
        return fit._replace(moments=moments)

    @staticmethod
    def merge(first: Projected, second: Projected) -> Projected:
        mean = second.moments.mean + (second.origin - first.origin) @ first.directions
        return first._replace(moments=first.moments.merge(second.moments._replace(mean=mean)))


@dataclass(frozen=True)
class _Collect(Fold[list[Array]]):
    fit: Projected
    label = "Projections"

    def chunk(self, block: Block) -> list[Array]:
        return list(self.fit.standardised(block.values))

    @staticmethod
    def merge(first: list[Array], second: list[Array]) -> list[Array]:
        return first + second


@dataclass(frozen=True)
class _Count(Fold[Array]):
    fit: Projected
    label = "Quantiles of the projections"

    def chunk(self, block: Block) -> Array:
        return np.asarray(sum(map(quantile_counts, self.fit.standardised(block.values))))


def _random_projection(count: int, run: ClassicalRun) -> Analysis[ClassicalResult]:
    """Two passes, of which neither forms the covariance of the columns."""
    n, d = run.table.n_rows, run.table.n_columns
    if d * count > _MOST_DIRECTION_CELLS:
        raise InputError(
            f"{count} directions in {d:,} columns are more than {_MOST_DIRECTION_CELLS:,} numbers. "
            "Lower n_projections, or test fewer columns."
        )
    fit = yield _Fit(directions(run.seed, d, count))
    check_finite(covariance := fit.moments.covariance())
    if not covariance.diagonal().all():
        raise InputError(CONSTANT_ROWS)
    rows = n if run.choose(d, {"asymptotic": n > STAND_IN_ROWS}, formulas=False) == "simulation" else STAND_IN_ROWS
    if n * count <= _MOST_SORTED_VALUES:
        statistic = largest_distance(np.concatenate((yield _Collect(fit))))
    else:
        statistic = largest_binned_distance((yield _Count(fit)))
    draw = partial(null_distance, correlation_factor(covariance, min(d, rows - 1)), rows)
    replicates = carry_distances(simulate(draw, run.n_resamples, run.seed)[:, 0], rows, n)
    return run.result("random_projection", statistic, run.upper_tail(statistic, replicates), None)


def random_projection(
    data: Any,
    *,
    n_projections: int = 15,
    calibration: Literal["auto", "asymptotic", "simulation"] = "auto",
    n_resamples: int = 999,
    alpha: float = 0.05,
    nan_policy: NanPolicy = "raise",
    rng: Any = 0,
    **read_options: Unpack[ReadingOptions],
) -> ClassicalResult:
    """The largest Kolmogorov-Smirnov distance of a random projection from its fitted Gaussian, in time n·d.

    Parameters
    ----------
    data
        A path, URL, array or table, as for `knt.open_data`, of any shape. It is not whitened, so the
        columns with most variance count most.
    n_projections
        How many directions to draw from N(0, I).
    calibration
        "simulation" draws the exact null, given the projections' correlations. "asymptotic" draws it at
        1,000 rows and carries it to n. "auto" does so past 1,000 rows.
    n_resamples, alpha, nan_policy, rng, **read_options
        As for `knt.normality_test`. `rng` also decides the directions.

    Returns
    -------
    ClassicalResult
        The statistic, the p-value and the verdict.

    Notes
    -----
    It takes up to 256 projections, and 5e7 numbers in their directions. It forms no d x d matrix, and its memory does
    not grow with n. Past 4 million projected values it counts them in 16,384 bins instead of sorting them, which lowers
    the statistic slightly.

    Examples
    --------
    >>> random_projection(np.random.default_rng(0).standard_cauchy(size=(50, 400))).reject
    True
    """
    count = checks.count("n_projections", n_projections, 1, MOST_PROJECTIONS)
    return ClassicalRun(random_projection, locals()).finish(partial(_random_projection, count))
