"""The test that a sketch's sums give."""

from dataclasses import dataclass

import numpy as np

from knt_dask import limits
from knt_dask.core import conditional
from knt_dask.core.arrays import Array
from knt_dask.core.calibration import Verdict
from knt_dask.core.drift import KERNEL, Units
from knt_dask.core.effect import EffectSize, TypeTwoBound
from knt_dask.core.embedding import Embedding
from knt_dask.core.moments import Moments
from knt_dask.core.span import Span
from knt_dask.core.spectrum import effective_dimension
from knt_dask.core.streams import generator
from knt_dask.engines.choice import nystrom_calibration
from knt_dask.engines.sketch import StreamSums
from knt_dask.errors import InputError
from knt_dask.options import Options
from knt_dask.result import NormalityResult

# The kernel sum at a typical landmark must rest on so many rows, and vary by more than float64's rounding.
_FEWEST_EFFECTIVE_ROWS = 50
_LEAST_SHARE = 1e-18


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SketchResult(NormalityResult):
    """A `NormalityResult` whose `mmd` and `mmd_interval` are for the part of the distance that the landmarks span."""

    mmd_is_lower_bound: bool = True

    def __repr__(self) -> str:
        return super().__repr__().replace("mmd=", "mmd>=")


def sketch_result(units: Units, spent: Array, sums: StreamSums, options: Options) -> SketchResult:
    moments, kernel_totals = _with_further_copies(units, spent, sums)
    n, d = moments.n, spent.shape[1]
    if n < limits.FEWEST_NYSTROM_ROWS:
        raise InputError(
            f"Too few rows: the sketch needs {limits.FEWEST_NYSTROM_ROWS} beyond those of its first sample, and has "
            f"{n}. Add more with update, or use normality_test (knt test)."
        )
    request = options.request(d, precision=0.0)
    frame = request.null.frame(moments, whiten=False, precision=0.0)
    null = Embedding(KERNEL, frame.variances * units.scale**2)
    landmarks = (units.points(spent) + (units.centre - frame.centre) * units.scale) @ frame.basis
    points, probes = np.split(landmarks, [len(kernel_totals)])
    covariance = _residual_covariance(null, points, n)
    span = Span(KERNEL, points)
    law = span.null_law(covariance)
    gaps = kernel_totals / n - conditional.kernel_means(null, n, points)
    statistic = float(n * span.squared_norm(gaps))
    draws = law.draw(generator(request.seed, "tail"), request.n_resamples)
    verdict = Verdict.from_tail(statistic, law, request.alpha, draws)

    # The probes may be unlike the stream, so the variance is never taken below the null's.
    coefficients, inside = span.coefficients(gaps), (statistic - law.mean) / n
    influence = (KERNEL.gram(probes, points) - null.response(probes, points)) @ coefficients
    variance = 4 * max(float(influence.var(ddof=1)), float(coefficients @ covariance @ coefficients))
    return SketchResult(
        **verdict._asdict(),
        alpha=request.alpha,
        n=n + len(spent),
        d=d,
        sigma=units.sigma,
        kernel=KERNEL.name,
        null=request.null.name,
        method="sketch",
        calibration="asymptotic",
        n_resamples=request.n_resamples,
        seed=request.seed,
        effective_dimension=effective_dimension(frame.variances),
        notices=(
            "The MMD of a sketch is a lower bound: it is the part of the distance that the landmarks span.",
            *nystrom_calibration(request, null, n).notices,
        ),
        _effect=EffectSize.of(inside, law.variance / n**2, variance / n),
        _bound=TypeTwoBound(inside, verdict.critical_value, law.mean, 1.0),
        _spectrum=frame.variances,
    )


def _with_further_copies(units: Units, spent: Array, sums: StreamSums) -> tuple[Moments, Array]:
    """The first copy of a spent row is that row, streamed again. Any further copy is data."""
    further = np.maximum(sums.copies - 1, 0)
    if not further.any():
        return sums.moments, sums.kernel
    rows, points = spent.astype(np.float64), units.points(spent)
    mean = np.average(rows, axis=0, weights=further)
    moments = Moments(int(further.sum()), mean, (rows - mean).T * further @ (rows - mean))
    return sums.moments.merge(moments), sums.kernel + further @ KERNEL.gram(points, points[: len(sums.kernel)])


def _residual_covariance(null: Embedding, points: Array, n: int) -> Array:
    """Refuses landmarks and a bandwidth at which the sums of n rows are far from normal."""
    with np.errstate(all="ignore"):
        covariance = null.residual_covariance(points)
        share = np.median(covariance.diagonal() / null.at(points) ** 2 if null.at(points).any() else np.inf)
    if not (_LEAST_SHARE <= share <= n / _FEWEST_EFFECTIVE_ROWS and np.isfinite(covariance).all()):
        raise InputError(
            "The sketch's landmarks or sigma do not suit the stream, whose centre or spread is far from that of the "
            "first sample, so no p-value would be valid. Sketch it from a typical sample, or use validate."
        )
    return covariance
