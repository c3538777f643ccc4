"""A batch against a baseline, in one pass."""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

from knt_dask.core.arrays import Array
from knt_dask.core.drift import KERNEL, Side, permutation_test, span_test
from knt_dask.core.streams import generator, sample_positions
from knt_dask.engines.drift import BatchFold, BatchSums
from knt_dask.engines.moments import HeldOut
from knt_dask.engines.table import Fold
from knt_dask.options import Options
from knt_dask.result import Measurement
from knt_dask.validation.baseline import Baseline

SAMPLE_ROWS = 1024
_FEWEST_ROWS_FOR_TAIL = 400
_OVERLAP_OVER_CHANCE = 3


@dataclass(frozen=True, kw_only=True, eq=False)
class DriftResult(Measurement):
    """The verdict on whether a batch has the law of a baseline, and the distance between the two.

    Attributes
    ----------
    statistic, pvalue, log_pvalue, critical_value, reject, alpha, null_distribution
        As in `NormalityResult`.
    mmd, mmd_interval
        The estimated distance Δ between the two laws at the baseline's `sigma`, and its 95% interval.
    n, d, n_omitted, n_baseline
        The batch's rows and columns, rows left out as missing, and the trusted batch's rows.
    method, calibration
        "nystrom" and "asymptotic" where both batches are large, else "exact" and "permutation".
    """

    n_baseline: int
    kernel: str = KERNEL.name

    def __repr__(self) -> str:
        low, high = self.mmd_interval
        return (
            f"DriftResult(reject={self.reject}, pvalue={self.pvalue:.3g}, mmd={self.mmd:.3g}, "
            f"mmd_interval=({low:.3g}, {high:.3g}), "
            f"n={self.n}, n_baseline={self.n_baseline}, d={self.d}, calibration={self.calibration!r})"
        )


def uses_tail(baseline: Baseline, n: int) -> bool:
    return n >= _FEWEST_ROWS_FOR_TAIL and len(baseline._summary.means) > 0


def drift_steps(baseline: Baseline, n: int, options: Options) -> Generator[Fold[Any], Any, DriftResult]:
    """Yields the one pass and is sent its result."""
    tail = uses_tail(baseline, n)
    sampled = HeldOut(sample_positions(options.rng, "drift sample", n, min(n, SAMPLE_ROWS)))
    sums: BatchSums = yield BatchFold(baseline._landmarks(n) if tail else None, sampled)
    sample, kept = baseline._units.points(sums.sample), baseline._units.points(baseline._rows)
    calibrating = generator(options.rng, "drift"), options.n_resamples, options.alpha
    batch = _batch_side(baseline, n, sums, sample) if tail else None
    if batch is None:
        verdict, distance = permutation_test(sample, kept, *calibrating)
    else:
        means, weights, _ = baseline._summary
        trusted = Side(baseline.n - len(means), means, kept[len(means) :])
        verdict, distance = span_test(baseline._span, weights, batch, trusted, *calibrating)
    return DriftResult(
        **verdict._asdict(),
        alpha=options.alpha,
        n=n,
        d=baseline.d,
        n_baseline=baseline.n,
        sigma=baseline.sigma,
        method="nystrom" if batch else "exact",
        calibration="asymptotic" if batch else "permutation",
        n_resamples=options.n_resamples,
        seed=options.rng,
        _effect=distance,
    )


def _batch_side(baseline: Baseline, n: int, sums: BatchSums, sample: Array) -> Side | None:
    """None if too few rows are left once the landmarks are.

    A batch that overlaps the trusted one holds landmarks, whose pull on their own kernel means would pass for
    drift. One copy of each is left out, as it was from the baseline, unless rows recur that often by chance.
    """
    copies = baseline._summary.copies
    own = (sums.copies > 0) & (copies == 0)
    # Good and Turing's estimate of how many landmarks with no trusted copy would turn up in a fresh batch.
    by_chance = (copies == 1).sum() * n / (baseline.n - len(copies))
    own &= own.sum() > _OVERLAP_OVER_CHANCE * by_chance
    points, n = baseline._span.points, n - int(own.sum())
    if n < _FEWEST_ROWS_FOR_TAIL // 2:
        return None
    return Side(n, (sums.kernel - KERNEL.gram(points[own], points).sum(axis=0)) / n, sample)
