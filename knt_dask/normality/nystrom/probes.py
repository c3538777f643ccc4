"""The Nyström engine's effect size: the part of Δ² in the span of the basis, and the probes' estimate of the rest."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.effect import EffectSize, influence_moments
from knt_dask.core.kernel_mean import KernelMean
from knt_dask.core.kernels import squared_norms
from knt_dask.core.landmarks import Span

# The change with σ is seen inside the span and scaled up to the whole effect, by at most this.
_MOST_EXTRAPOLATION = 10.0
# An estimate within this many standard errors of zero may be the probes' error alone.
_CLEAR_ERRORS = 2.5
_LOG_NORM_RANGE = (-8, 16)
_BINS_PER_LOG = 64
# Rows are counted over so many bins. Chance in a thin tail makes no valley of this depth.
_VALLEY_BINS, _VALLEY_DEPTH = 16, 10
# Rows far from a given null may overflow float32. Any length this great gives a kernel of zero all the same.
_LONGEST = 1e30


def norm_histogram(norms: Array) -> Array:
    """The count and the sum of the rows' squared lengths, in fine bins of their logarithm."""
    low, high = _LOG_NORM_RANGE
    norms = np.fmin(norms, _LONGEST)
    bins, size = _length_bins(norms), (high - low) * _BINS_PER_LOG + 1
    return np.array([np.bincount(bins, minlength=size), np.bincount(bins, norms, size)])


def _length_bins(norms: Array) -> Array:
    low, high = _LOG_NORM_RANGE
    return ((np.log(np.clip(norms, np.exp(low), np.exp(high))) - low) * _BINS_PER_LOG).astype(np.intp)


class KernelMeans(NamedTuple):
    """Means over n rows, none of which was held out."""

    n: int
    basis_means: Array
    probe_means: Array
    null_at_rows: float
    """The mean of N(x)."""

    def without_fit_noise(self, null: KernelMean, points: Array, *, mean: Array, second: Array) -> "KernelMeans":
        """Those of a sample, less what its own moments add by differing from the fitted ones.

        That part is the mean of F(x, ·) - N, which is zero over all the rows. Near the null it is most of the
        sample's noise. `points` are the basis and the probes, and `second` is the mean of x·xᵀ.
        """
        excess, sloped = second - np.diag(null.variances), points * null.slopes
        widening = null.kernel.damping * float(null.slopes @ excess.diagonal())
        shifts = null.at(points) * (null.fits_mean * sloped @ mean + np.vecdot(sloped @ excess, sloped) / 2 - widening)
        under_null = float(null.response_under_null(second.diagonal()))
        at_basis, at_probes = np.split(shifts, [len(self.basis_means)])
        return KernelMeans(
            self.n, self.basis_means - at_basis, self.probe_means - at_probes, self.null_at_rows - under_null
        )


class AllRows(NamedTuple):
    n: int
    basis_means: Array
    norm_histogram: Array
    sigma_follows_data: bool


class Outside(NamedTuple):
    """The part of Δ² that the span leaves out. The probes are a uniform sample of rows, so it has no bias."""

    squared: float
    variance: float
    leftover: Array
    """The witness at each probe, less its part in the span."""

    @classmethod
    def of(cls, span: Span, null: KernelMean, probes: Array, sample: KernelMeans, n: int) -> "Outside":
        """From a sample of the n rows, or from all."""
        null_at_basis = null.at(span.points)
        coefficients = span.coefficients(sample.basis_means - null_at_basis)
        leftover = sample.probe_means - null.at(probes) - null.kernel.gram(probes, span.points) @ coefficients
        under_null = sample.null_at_rows - null.squared_norm - coefficients @ null_at_basis
        variance = float(leftover.var(ddof=1)) * (1 / len(probes) + 1 / sample.n - 1 / n)
        return cls(float(leftover.mean() - under_null), variance, leftover)

    def or_steadied(self, steadied: "Outside", null: KernelMean, *, far_share: float) -> "Outside":
        """The more precise of this and the estimate without the fit's noise.

        F is unbounded, so far rows add an error to that one which the probes do not show. `far_share` is their
        `excess_fourth_moment` over the rows of the sample.
        """
        hidden = null.squared_norm * far_share * max(self.squared, steadied.squared, 0)
        return min(self, steadied._replace(variance=steadied.variance + hidden), key=lambda one: one.variance)


def excess_fourth_moment(histogram: Array, variances: Array) -> float:
    """How far the mean of ‖x‖⁴ is above that of a Gaussian with these variances."""
    counts, totals = histogram[:, histogram[0] > 0]
    return max(float(totals @ (totals / counts) / counts.sum() - variances.sum() ** 2 - 2 * variances @ variances), 0)


def probed_effect(
    span: Span,
    kernel_mean: KernelMean,
    probes: Array,
    means: AllRows,
    outside: Outside,
    *,
    null_moments: tuple[float, float],
) -> tuple[EffectSize, float, Array]:
    """The effect size, the part of Δ² inside the span, and the witness at the probes.

    `null_moments` are the statistic's mean and variance under the null.
    """
    (null_mean, null_variance), n = null_moments, means.n
    witness = means.basis_means - kernel_mean.at(span.points)
    coefficients = span.coefficients(witness)
    inside = float(coefficients @ witness) - null_mean / n
    squared = inside + outside.squared

    chosen, rows, weights = _match_lengths(probes, means.norm_histogram)
    influence, stretch = influence_in_span(kernel_mean, rows, span.points, coefficients)
    response = response_outside(span, kernel_mean, probes, outside, rows=rows, weights=weights)
    influence += 2 * (outside.leftover[chosen] - response)
    if means.sigma_follows_data:
        slope = bandwidth_slope(float(weights @ stretch), inside, squared)
        influence -= slope * squared_norms(rows) / (means.norm_histogram[1].sum() / n)
    sampling, skew = influence_moments(influence, n, weights)
    fixed = null_variance / n**2 + outside.variance
    effect = EffectSize.of(squared, fixed, sampling - 2 * null_variance / n**2, skew=skew)
    return effect, inside, kernel_mean.kernel.gram(probes, span.points) @ coefficients + outside.leftover


def response_outside(
    span: Span, null: KernelMean, probes: Array, outside: Outside, *, rows: Array, weights: Array
) -> Array:
    """How far each row moves the fitted null along the part of the witness that the span leaves out.

    It is large where the null has mass and the rows have none, as between clusters, since no landmark lies there.
    Elsewhere the probes' estimate of it is mostly their own error, so it is shrunk to zero.
    """
    least_outside = outside.squared - _CLEAR_ERRORS * np.sqrt(outside.variance)
    if not (null.fits_covariance and least_outside > 0):
        return np.zeros(len(rows))
    features = null.response(rows, span.points) @ span.root
    coefficients = features @ span.root.T
    at_probes = null.response(rows, probes) - coefficients @ null.kernel.gram(span.points, probes)
    under_null = null.response_under_null(rows**2) - coefficients @ null.at(span.points)
    gaps = at_probes - under_null[:, None]
    gaps -= weights @ gaps
    response = gaps.mean(axis=1)
    signal, noise = weights @ response**2, _CLEAR_ERRORS**2 * weights @ gaps.var(axis=1, ddof=1) / len(probes)
    if not signal > noise:
        return np.zeros(len(rows))
    # Cauchy and Schwarz's bound. In few columns the probes miss the tails, and their spread does not show it.
    most = least_outside * weights @ squared_norms(features - weights @ features)
    return response * np.sqrt(min(1 - (noise / signal) ** 2, most / signal))


def bandwidth_slope(stretch: float, inside: float, squared: float) -> float:
    """dΔ²/d log σ. Raising σ is stretching the rows, so the mean `stretch` of the influence function gives it."""
    return stretch * (float(np.clip(squared / inside, 1, _MOST_EXTRAPOLATION)) if inside > 0 else 1)


def _match_lengths(probes: Array, histogram: Array) -> tuple[Array, Array, Array]:
    """Weighted copies of the probes, rescaled rank by rank to the lengths of all the rows.

    A few long rows may carry most of the variance, and the probes hold too few or too many of them. No probe is
    rescaled across a valley in the lengths, where it would stand in for the rows of another cluster.
    """
    norms = squared_norms(probes)
    order = np.argsort(norms)
    own = _length_bins(norms[order])
    cuts = _valleys(histogram[0], own)
    sides = zip(np.split(order, np.searchsorted(own, cuts)), np.split(histogram, cuts, axis=1), strict=True)
    paired = [_pair_by_rank(members, *part[:, part[0] > 0]) for members, part in sides if part[0].any()]
    chosen, wanted, counts = map(np.concatenate, zip(*paired, strict=True))
    scales = np.sqrt(wanted / np.where(norms > 0, norms, np.inf)[chosen])
    return chosen, probes[chosen] * scales[:, None], counts / counts.sum()


def _pair_by_rank(members: Array, counts: Array, totals: Array) -> tuple[Array, Array, Array]:
    """For probes from short to long: each pair's probe, its squared length, and how many rows it stands for."""
    bin_edges, probe_edges = np.cumsum(counts) / counts.sum(), np.arange(1, len(members) + 1) / len(members)
    edges = np.union1d(bin_edges, probe_edges)
    wanted = (totals / counts)[np.searchsorted(bin_edges, edges)]
    return members[np.searchsorted(probe_edges, edges)], wanted, np.diff(edges, prepend=0) * counts.sum()


def _valleys(counts: Array, probe_bins: Array) -> list[int]:
    """The emptiest bin between each two neighbouring probes, if it is far emptier than some bin on either side.

    Only the longer half of the probes count, since the direction of a short row hardly matters.
    """
    density = np.convolve(counts, np.ones(_VALLEY_BINS), "same")
    walls = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    cuts = []
    for below, above in pairwise(np.unique(probe_bins[len(probe_bins) // 2 :])):
        between = density[below + 1 : above + 1]
        emptiest = below + 1 + np.flatnonzero(between == between.min())
        cut = int(emptiest[len(emptiest) // 2])
        if _VALLEY_DEPTH * (density[cut] + 1) < walls[cut]:
            cuts.append(cut)
    return cuts


def influence_in_span(kernel_mean: KernelMean, rows: Array, points: Array, coefficients: Array) -> tuple[Array, Array]:
    """ψ(x) = 2·Σ αₗ·(k - F)(x, l), and half its derivative along x."""
    damping = kernel_mean.kernel.damping
    log_kernel = kernel_mean.kernel.log_gram(rows, points)
    kernel = np.exp(log_kernel)
    influence = 2 * (kernel - kernel_mean.response(rows, points)) @ coefficients
    stretched = kernel * (log_kernel + damping * (squared_norms(points) - squared_norms(rows)[:, None]))
    return influence, (stretched - response_stretch(kernel_mean, rows, points)) @ coefficients


def response_stretch(kernel_mean: KernelMean, rows: Array, points: Array) -> Array:
    """The derivative of F(x, l) along x: rows by points."""
    inner = rows @ (points * kernel_mean.slopes).T
    scale_response = 2 * kernel_mean.kernel.damping * (rows**2 @ kernel_mean.slopes)
    return kernel_mean.at(points) * (inner * (inner + kernel_mean.fits_mean) - scale_response[:, None])
