"""From the sums over clusters to a verdict and an effect size. Only unrelated clusters are compared."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from knt_dask.core import conditional
from knt_dask.core.arrays import Array
from knt_dask.core.calibration import Verdict
from knt_dask.core.clusters import Clusters
from knt_dask.core.effect import EffectSize
from knt_dask.core.kernels import squared_norms
from knt_dask.core.streams import Multipliers, signs
from knt_dask.normality.nystrom.probes import bandwidth_slope, influence_in_span, response_stretch
from knt_dask.normality.related.sums import FamilySums, Residuals
from knt_dask.normality.result import require_finite

_MOST_LEVERAGE = 0.5
# What chance may add to the part that a cluster of equal rows would have.
_MOST_OVER_COPIES = 4
# A squared length, over the mean one.
_FAR = 10
# Few clusters seldom include a far one. They understate the skewness by about this over their number.
_UNSEEN_SKEWNESS = 8
# In standard deviations of the statistic.
_TAIL_WEIGHT = 0.3
_SIGN_BYTES = 512
# The share by which the first-order formula for the null's bias can be off.
_BIAS_ERROR = 0.05


class Beyond(NamedTuple):
    """What the landmarks leave out of H, summed over the pairs of some rows, by their clusters."""

    sums: Array
    sizes: Array


class ClusterTest:
    def __init__(self, residuals: Residuals, sums: FamilySums, clusters: Clusters) -> None:
        self.residuals, self.null, self.span, self.clusters = residuals, residuals.null, residuals.span(), clusters
        self.views, self.sizes, self.n = sums.clusters.views, clusters.sizes, round(clusters.n_rows)
        require_finite(sums.kernel, *self.views.values())
        self.unrelated = clusters.apart()
        self.null_means = self.null.at(residuals.points)
        total = sums.kernel - self.n * self.null_means
        self.raw = clusters.centred(self.views["residuals"]) + np.outer(self.sizes, total / self.n)

    def _scatter(self, view: str) -> tuple[Array, float]:
        """Each cluster's part in the variance of a view's mean, and their sum over that of independent rows."""
        sums = self.views[view]
        centred, alone = self.clusters.centred(sums), self.views["squares"][:, int(view == "products")].sum()
        alone -= squared_norms(sums.sum(axis=0)) / self.n
        own = squared_norms(centred) / max(alone, 1e-300)
        total = max(float(np.vdot(centred, self.clusters.near(centred))) / max(alone, 1e-300), own.sum())
        parts = own * (total / max(own.sum(), 1e-300))
        # No relation explains more than this. A cluster that holds a far row would otherwise excuse its own departure.
        parts = np.minimum(parts, _MOST_OVER_COPIES * self.sizes * self.clusters.near(self.sizes) / self.n)
        return parts + (total - parts.sum()) * self.sizes / self.n, max(1.0, total / (1 - self.clusters.related_share))

    @cached_property
    def effective_rows(self) -> float:
        """So many independent rows would estimate the covariance as well."""
        return self.n / self._scatter("products")[1]

    @cached_property
    def leverages(self) -> Array:
        """The share of the fitted mean's error that each cluster brings to its own rows."""
        return np.minimum(self._scatter("rows")[0] / self.sizes, _MOST_LEVERAGE) * self.null.fits_mean

    @cached_property
    def _bias(self) -> Array:
        """What fitting the covariance adds to the kernel means of independent rows. It looks like light tails."""
        return conditional.kernel_means(self.null, self.n, self.residuals.points) - self.null_means

    @cached_property
    def features(self) -> Array:
        """Each cluster's residuals in the span, less what fitting the covariance to related rows gives them."""
        parts, design_effect = self._scatter("products")
        # A cluster bears twice its own part of that bias, less an even share.
        shares = 2 * self.n * parts / parts.sum() - self.sizes if parts.any() else self.sizes
        return (self.raw - np.outer(shares * design_effect, self._bias)) @ self.span.root

    @cached_property
    def _corrected(self) -> Array:
        """The features, as they would be about the true mean."""
        features = self.features
        if self.null.fits_mean:
            # Centred rows sum to zero, so the part along them moves the replicates and not the statistic.
            rows = self.residuals.turned(self.clusters.centred(self.views["rows"])) * self.null.slopes
            along = (rows @ self.residuals.points.T * self.null_means) @ self.span.root
            features = features - along * (np.vdot(features, along) / max(float(np.vdot(along, along)), 1e-300))
        # The residuals are cubic in the rows, so centring shrinks their squares three times over.
        return features / (1 - self.leverages[:, None]) ** 1.5

    @cached_property
    def _gram(self) -> Array:
        return self._corrected @ self._corrected.T

    def _tails(self) -> Array:
        """The direction of heavy tails, at the length that gives it `_TAIL_WEIGHT`.

        It is one direction among hundreds, and would be lost in their noise.
        """
        direction = self._bias @ self.span.root
        direction /= max(float(np.linalg.norm(direction)), 1e-300)
        along = self.clusters.centred(self._corrected @ direction[:, None])
        variance, spread = float(np.vdot(along, along)), np.sqrt(2) * np.linalg.norm(self._gram[self.unrelated])
        return direction * np.sqrt(max(_TAIL_WEIGHT * spread / variance - 1, 0)) if variance else direction

    @cached_property
    def _in_span(self) -> float:
        return float(squared_norms(self.features.sum(axis=0))) / self.n

    @cached_property
    def related_part(self) -> float:
        """What related pairs add to the statistic, whatever the rows' law."""
        return float(self._gram[~self.unrelated].sum()) / self.n

    @cached_property
    def _across_edges(self) -> float:
        """Adjacent stretches vary together, which signs of their own would hide."""
        centred = self.clusters.centred(self.features)
        return max(
            1.0, float(np.vdot(centred, self.clusters.near(centred)) / max(float(np.vdot(centred, centred)), 1e-300))
        )

    def verdict(self, multipliers: Multipliers, alpha: float) -> Verdict:
        """All rows of a cluster share one sign."""
        tails = self._tails()
        gram = self._gram + np.outer(*[self._corrected @ tails] * 2)
        statistic = self._in_span + float(self.features.sum(axis=0) @ tails) ** 2 / self.n
        fixed = float(gram[~self.unrelated].sum()) / self.n
        bits, gram, forms = multipliers.bits(0, len(self.sizes)), gram * self.unrelated, []
        for byte in range(0, bits.shape[1], _SIGN_BYTES):
            some = signs(bits[:, byte : byte + _SIGN_BYTES], 8 * _SIGN_BYTES).astype(np.float64)
            forms.append(np.sum(gram @ some * some, axis=0))
        spread = np.concatenate(forms)[: multipliers.n_resamples] * self._across_edges / self.n
        return Verdict.from_replicates(statistic, fixed + spread, alpha)

    @cached_property
    def coefficients(self) -> Array:
        """Of the witness function, on the kernels at the landmarks."""
        return self.span.root @ self.features.sum(axis=0) / self.n

    @cached_property
    def inside(self) -> float:
        """The part of Δ² in the span."""
        return (self._in_span - self.related_part) / (self.n * (1 - self.clusters.related_share))

    def effect(self, beyond: Beyond, sample: Array | None) -> EffectSize:
        """`sample` holds some rows in the null's coordinates, if σ follows the data."""
        pairs = self._pairs(self.features @ self.features.T, self.sizes)[1]
        outside, outer_pairs = self._pairs(*beyond)
        pairs += outer_pairs
        bias, leverage = self._bias_beyond(), float(self.sizes @ self.leverages) / self.n
        squared = self.inside + outside - bias
        influence = 2 * pairs.sum(axis=1)
        if sample is not None:
            lengths = self.views["squares"][:, 0]
            influence -= bandwidth_slope(self._stretch(sample), self.inside, squared) * (
                lengths / lengths.sum() - self.sizes / self.n
            )
        around = self.clusters.near(influence)
        around = around if influence @ around > influence @ influence else influence
        second = float(influence @ around)
        variance = second / (1 - self.clusters.related_share) ** 2
        fixed = 2 * float(np.vdot(pairs, pairs)) * self._across_edges**2
        # Centring shrinks a departure's third cumulants, and its fourth ones by up to twice as much.
        shrunk = 6 * leverage * max(squared, 0)
        sampling = max(variance - 2 * fixed, 0) * self._allowance(influence * around) + (shrunk / 2) ** 2
        unseen = _UNSEEN_SKEWNESS * self.clusters.related_share * variance**0.5
        skew = float(influence @ around**2) / max(second, 1e-300) + unseen
        return EffectSize.of(squared + shrunk, fixed + (_BIAS_ERROR * bias) ** 2, sampling, skew=skew)

    def _stretch(self, sample: Array) -> float:
        """The mean derivative of the influence along the rows. Far rows weigh on it, and a sample misjudges them."""
        null, points, trace = self.null, self.residuals.points, self.null.variances.sum()
        lengths = squared_norms(sample)
        sample = sample[lengths <= max(_FAR * trace, np.median(lengths))]
        fitted = response_stretch(null, sample, points) @ self.coefficients
        # Over all the rows, the fit's part follows from their covariance.
        of_all = 2 * self.null_means * (null.curvature(points) - null.kernel.damping * (null.slopes @ null.variances))
        gap, chance = fitted.mean() - of_all @ self.coefficients, 3 * fitted.std() / np.sqrt(len(sample))
        stretch = influence_in_span(null, sample, points, self.coefficients)[1].mean()
        return float(stretch + gap - np.clip(gap, -chance, chance))

    def _pairs(self, sums: Array, sizes: Array) -> tuple[float, Array]:
        """The mean over unrelated pairs of rows, and each pair of clusters' part in its error."""
        counts = np.outer(sizes, sizes) * self.unrelated
        total = max(float(counts.sum()), 1)
        mean = float(sums[self.unrelated].sum()) / total
        return mean, (sums * self.unrelated - mean * counts) / total

    def _bias_beyond(self) -> float:
        """The null mean of H over unrelated pairs. Of its seven parts in many dimensions, one lies in the span."""
        weights = self.sizes / self.n
        first, second = (
            parts * (total / max(parts.sum(), 1e-300)) / weights
            for parts, total in map(self._scatter, ("rows", "products"))
        )

        def joint(left: Array, right: Array) -> float:
            """Large families count for more than their share of the rows."""
            return float(2 * weights @ (left * right) - (weights @ left) * (weights @ right))

        multiple = (4 * joint(first, second) * self.null.fits_mean + 2 * joint(second, second)) / 7
        return conditional.multiplier_shift(self.null, self.n) / self.n * multiple

    def _allowance(self, squares: Array) -> float:
        """For a variance that few clusters, or a few large ones, have to show: Student's t over the normal law."""
        freedom = 2 * squares.sum() ** 2 / max(len(squares) * squares.var(), 1e-300)
        return (
            float(
                scipy.special.stdtrit(np.clip(freedom, 2, 1 / self.clusters.related_share), 0.975)
                / scipy.special.ndtri(0.975)
            )
            ** 2
        )
