"""The Nyström engine's second pass: kernel sums at the landmarks, and their multiplier replicates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array, Buffer
from knt_dask.core.compiled import REPLICATE_BYTES, signed_sums
from knt_dask.core.folds import Block, Fold, HeldOut, add
from knt_dask.core.kernel_mean import KernelMean
from knt_dask.core.kernels import squared_norms
from knt_dask.core.landmarks import LandmarkKernel, QuadraticForm, Standardiser
from knt_dask.core.spectrum import Frame
from knt_dask.core.streams import Multipliers, signs
from knt_dask.normality.nystrom.probes import norm_histogram
from knt_dask.normality.views import ScoreSums, ScoreView

# Residuals wait until there are this many, so that one long product applies the multipliers.
BATCH_ROWS = 2048
_BATCH_CELLS = 2**19
_SCORED_ROWS = 1024
_RESIDUALS, _ROWS = Buffer(), Buffer()


class ViewSums(NamedTuple):
    kernel: Array
    null_means: Array
    """Σ N(x) for each null."""
    norm_histogram: Array
    multiplied: Array
    """Σ z·(k - F): nulls by replicates by basis landmarks."""

    @property
    def n(self) -> int:
        return int(self.norm_histogram[0].sum())


class TileMeasures(NamedTuple):
    kernel: Array
    """Summed over the rows."""
    forms: Array
    """-log N(x), up to a constant: rows by nulls."""
    norms: Array
    residuals: Array
    """k - F over the landmarks' factors, in a `Buffer`: nulls by rows by basis landmarks."""


class TileView:
    """One kernel view, prepared for tiles of rows.

    Kernel values do not depend on the axes, so rows are turned into the eigenbasis only where several nulls or
    views need that. `basis` takes the rows as they arrive to the eigenbasis, or is None if they are in it.
    Without `nulls`, N(x) is left out, which costs d² operations a row.
    """

    def __init__(
        self,
        nulls: list[KernelMean],
        standardiser: Standardiser,
        kernel: LandmarkKernel,
        *,
        basis: Array | None,
        n_basis: int,
    ) -> None:
        self.nulls, self.standardiser, self.kernel, self.n_basis = nulls, standardiser, kernel, n_basis
        self._log_peaks = np.array([null.log_peak for null in nulls])
        self._responses: list[_Response] = []
        self.with_fourth_powers = False
        """Whether the kernel sums are followed by those at four times the σ, which then need no product."""
        if nulls:
            self._sign = -1.0 if nulls[0].decay.min() < 0 else 1.0
            self._form = None if basis is None else QuadraticForm(basis, self._sign * nulls[0].decay, kernel.dtype)
            self._decays = np.column_stack([null.decay for null in nulls])

    def add_multipliers(self, basis: Array | None, points: Array, means: list[Array]) -> None:
        """`points` are the basis landmarks in the eigenbasis, and `means` each null's kernel means there."""
        pairs = zip(self.nulls, means, strict=True)
        self._responses = [_Response(null, self.kernel, points, basis=basis, means=mean) for null, mean in pairs]

    def measure(self, values: Array) -> TileMeasures:
        kernel, buffer = np.zeros(len(self.kernel.points)), self.kernel.buffer(values.shape[1])
        forms, norms = np.empty((len(values), len(self.nulls))), np.empty(len(values))
        residuals = _RESIDUALS((len(self._responses), len(values), self.n_basis), self.standardiser.dtype)
        done, fourth_powers = 0, np.zeros_like(kernel) if self.with_fourth_powers else None
        for tile in self.standardiser.tiles(values, long=not self._responses):
            rows, here = tile[:, :-1], slice(done, done + len(tile))
            kernel += self.kernel.sums(tile, buffer, fourth_powers=fourth_powers)
            damping = self.kernel.kernel.damping
            norms[here] = tile[:, -1] / -damping if damping else squared_norms(rows)
            if self.nulls:
                forms[here] = rows**2 @ self._decays if self._form is None else self._sign * self._form(rows)[:, None]
            for index, response in enumerate(self._responses):
                response.subtract(buffer[: len(tile), : self.n_basis], tile, forms[here, index], residuals[index, here])
            done = here.stop
        kernel = kernel if fourth_powers is None else np.concatenate([kernel, fourth_powers])
        return TileMeasures(kernel, forms, norms, residuals)

    def sums(self, values: Array, bits: Array, n_resamples: int) -> ViewSums:
        kernel, forms, norms, residuals = self.measure(values)
        multiplied, long = np.empty((len(self._responses), n_resamples, self.n_basis), np.float32), self.kernel.long
        for sums, residual in zip(multiplied, residuals.astype(np.float32, copy=False), strict=True):
            for byte in range(0, bits.shape[1], REPLICATE_BYTES):
                group = sums[8 * byte : 8 * (byte + REPLICATE_BYTES)]
                group[:] = signed_sums(bits[:, byte : byte + REPLICATE_BYTES], residual, long)[: len(group)]
        null_means = np.exp(self._log_peaks - forms).sum(axis=0)
        return ViewSums(kernel, null_means, norm_histogram(norms), multiplied)


class _Response:
    """F(x, l) for tiles of rows, moved onto the conditional mean, in the units of `LandmarkKernel`'s buffer."""

    def __init__(
        self, null: KernelMean, kernel: LandmarkKernel, points: Array, *, basis: Array | None, means: Array
    ) -> None:
        self.null, factors, dtype = null, kernel.factors[: len(points)], kernel.dtype
        null_means = null.at(points) / factors
        if not null.fits_covariance:
            self._constant = null_means.astype(dtype)
            return
        root = np.sqrt(null_means / 2)
        slopes = (points * null.slopes * root[:, None]).T
        slopes = slopes if basis is None else basis @ slopes
        self._inner = np.vstack([slopes, null.fits_mean * root]).astype(dtype)
        constant = null_means * (null.base - 1 - null.curvature(points)) + means / factors
        self._separable = np.array([constant, -null_means], dtype)
        self._mean_form = null.kernel.damping * float(null.slopes @ null.variances)

    def subtract(self, kernel: Array, tile: Array, forms: Array, out: Array) -> None:
        if not self.null.fits_covariance:
            np.subtract(kernel, self._constant, out=out)
            return
        tile[:, -1] = 1
        np.square(np.matmul(tile, self._inner, out=out), out=out)
        separable = np.column_stack([tile[:, -1], self._scale_response(tile[:, :-1], forms)])
        out += separable.astype(out.dtype) @ self._separable
        np.subtract(kernel, out, out=out)

    def _scale_response(self, rows: Array, forms: Array) -> Array:
        if self.null.rank is not None:
            return self.null.scale_response(rows)
        # For a damped kernel it is the very form that N(x) needs, and an undamped one has none.
        return forms - self._mean_form if self.null.kernel.damping else np.zeros(len(rows))


class SecondPass(NamedTuple):
    views: list[ViewSums]
    scores: list[ScoreSums]


@dataclass(frozen=True)
class LandmarkFold(Fold[SecondPass | None]):
    views: list[TileView]
    scores: list[ScoreView]
    frame: Frame | None
    """If set, rows are turned into its coordinates first."""
    held: HeldOut
    multipliers: Multipliers
    label = "Kernel sums at the landmarks"

    def chunk(self, block: Block) -> SecondPass | None:
        held, total, plain = self.held.within(block), None, not (self.multipliers.n_resamples or self.frame)
        step = max(BATCH_ROWS, plain * _BATCH_CELLS // block.values.shape[1])
        for start in range(0, len(block.values), step):
            values = block.values[start : start + step]
            bits = self.multipliers.bits(block.position + start, len(values))
            skipped = held[(start <= held) & (held < start + step)] - start
            if len(skipped):
                kept = np.delete(np.arange(len(values)), skipped)
                others = _ROWS((len(kept), values.shape[1]), values.dtype)
                values, bits = values.take(kept, axis=0, out=others, mode="clip"), bits[kept]
            if len(values):
                total = add(total, self._batch(values, bits))
        return total

    def _batch(self, values: Array, bits: Array) -> SecondPass:
        values = values if self.frame is None else self.frame.coordinates(values)
        # The exponential kernel may overflow. The client sees that in the sums, and explains it.
        with np.errstate(over="ignore", invalid="ignore"):
            views = [view.sums(values, bits, self.multipliers.n_resamples) for view in self.views]
        if not self.scores:
            return SecondPass(views, [])
        multipliers = signs(bits, self.multipliers.n_resamples)
        return SecondPass(views, [ScoreSums.of(view.features(values), multipliers) for view in self.scores])


@dataclass(frozen=True)
class ScoreTotalsFold(Fold[list[Array]]):
    """The totals of the adaptive test's features, with no multipliers."""

    views: list[Callable[[Array], Array]]
    held: HeldOut
    label = "Totals of each view"

    def chunk(self, block: Block) -> list[Array]:
        tiles, held = np.array_split(block.values, 1 + len(block.values) // _SCORED_ROWS), self.held.within(block)
        return [sum(map(view, tiles), -view(block.values[held]) if len(held) else np.zeros(1)) for view in self.views]
