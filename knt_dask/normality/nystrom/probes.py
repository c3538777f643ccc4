"""The Nyström engine's effect size: the part of Δ² in the span of the basis, and the probes' estimate of the rest."""

from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.effect import EffectSize, influence_moments
from knt_dask.core.kernel_mean import KernelMean
from knt_dask.core.kernels import squared_norms
from knt_dask.core.landmarks import Span

# The change with σ is seen inside the span and scaled up to the whole effect, by at most this.
_MOST_EXTRAPOLATION = 10.0
_MOST_FOURTH_MOMENT = 2.0
_LOG_NORM_RANGE = (-8, 16)
_BINS_PER_LOG = 64
# Rows far from a given null may overflow float32. Any length this great gives a kernel of zero all the same.
_LONGEST = 1e30


def norm_histogram(norms: Array) -> Array:
    """The count and the sum of the rows' squared lengths, in fine bins of their logarithm."""
    low, high = _LOG_NORM_RANGE
    norms = np.fmin(norms, _LONGEST)
    logs = np.log(np.clip(norms, np.exp(low), np.exp(high)))
    bins, size = ((logs - low) * _BINS_PER_LOG).astype(np.intp), (high - low) * _BINS_PER_LOG + 1
    return np.array([np.bincount(bins, minlength=size), np.bincount(bins, norms, size)])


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
        tilted_variances = null.variances / (1 + 2 * null.decay * null.variances)
        under_null = null.squared_norm * (float(null.slopes**2 * tilted_variances @ excess.diagonal()) / 2 - widening)
        at_basis, at_probes = np.split(shifts, [len(self.basis_means)])
        return KernelMeans(
            self.n, self.basis_means - at_basis, self.probe_means - at_probes, self.null_at_rows - under_null
        )


def has_light_tails(histogram: Array, variances: Array) -> bool:
    """Whether the rows' fourth moment is near a Gaussian's. If not, a few far rows decide a sample's moments."""
    counts, totals = histogram[:, histogram[0] > 0]
    gaussian = variances.sum() ** 2 + 2 * variances @ variances
    return bool(totals @ (totals / counts) <= _MOST_FOURTH_MOMENT * gaussian * counts.sum())


class AllRows(NamedTuple):
    n: int
    basis_means: Array
    norm_histogram: Array
    sigma_follows_data: bool


def probed_effect(
    span: Span,
    kernel_mean: KernelMean,
    probes: Array,
    means: AllRows,
    sample: KernelMeans,
    *,
    null_moments: tuple[float, float],
) -> tuple[EffectSize, float]:
    """The effect size, and the part of Δ² inside the span.

    `null_moments` are the statistic's mean and variance under the null. The probes are a uniform sample of rows,
    so they estimate what the span leaves out, without bias. For that a `sample` of the rows will do.
    """
    null_mean, null_variance = null_moments
    n, null_at_basis = means.n, kernel_mean.at(span.points)
    witness = means.basis_means - null_at_basis
    coefficients, of_sample = span.coefficients(witness), span.coefficients(sample.basis_means - null_at_basis)
    leftover = sample.probe_means - kernel_mean.at(probes) - kernel_mean.kernel.gram(probes, span.points) @ of_sample
    inside = float(coefficients @ witness) - null_mean / n
    under_null = sample.null_at_rows - kernel_mean.squared_norm - of_sample @ null_at_basis
    squared = inside + float(leftover.mean() - under_null)

    chosen, rows, weights = _match_lengths(probes, means.norm_histogram)
    influence, stretch = influence_in_span(kernel_mean, rows, span.points, coefficients)
    influence += 2 * leftover[chosen]
    if means.sigma_follows_data:
        slope = bandwidth_slope(float(weights @ stretch), inside, squared)
        influence -= slope * squared_norms(rows) / (means.norm_histogram[1].sum() / n)
    sampling, skew = influence_moments(influence, n, weights)
    fixed = null_variance / n**2 + float(leftover.var(ddof=1)) * (1 / len(probes) + 1 / sample.n - 1 / n)
    return EffectSize.of(squared, fixed, sampling - 2 * null_variance / n**2, skew=skew), inside


def bandwidth_slope(stretch: float, inside: float, squared: float) -> float:
    """dΔ²/d log σ. Raising σ is stretching the rows, so the mean `stretch` of the influence function gives it."""
    return stretch * (float(np.clip(squared / inside, 1, _MOST_EXTRAPOLATION)) if inside > 0 else 1)


def _match_lengths(probes: Array, histogram: Array) -> tuple[Array, Array, Array]:
    """Weighted copies of the probes, rescaled rank by rank to the lengths of all the rows.

    With heavy tails a few long rows carry most of the variance, and the probes hold too few of them.
    """
    counts, totals = histogram[:, histogram[0] > 0]
    norms = squared_norms(probes)
    bin_edges, probe_edges = np.cumsum(counts) / counts.sum(), np.arange(1, len(probes) + 1) / len(probes)
    edges = np.union1d(bin_edges, probe_edges)
    chosen = np.argsort(norms)[np.searchsorted(probe_edges, edges)]
    wanted = (totals / counts)[np.searchsorted(bin_edges, edges)]
    scales = np.sqrt(wanted / np.where(norms > 0, norms, np.inf)[chosen])
    return chosen, probes[chosen] * scales[:, None], np.diff(edges, prepend=0)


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
