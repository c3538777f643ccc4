"""The Nyström engine's second pass: kernel sums at the landmarks, and their multiplier replicates."""

from typing import Any, NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.compiled import signed_sums
from knt_dask.core.embedding import Embedding
from knt_dask.core.kernels import squared_norms
from knt_dask.core.landmarks import LandmarkKernel, QuadraticForm, Standardiser
from knt_dask.core.probes import norm_histogram
from knt_dask.core.scores import Scores, ScoreSums
from knt_dask.core.scratch import scratch
from knt_dask.core.spectrum import Frame
from knt_dask.core.streams import multiplier_bits, signs
from knt_dask.engines.moments import HeldOut
from knt_dask.engines.request import add
from knt_dask.engines.table import Block, Fold

# Residuals wait until there are this many, so that one long product applies the multipliers.
_BATCH_ROWS = 2048
_BATCH_CELLS = 2**19
_REPLICATE_BYTES = 256


class LensSums(NamedTuple):
    kernel: Array
    heights: Array
    """Σ N(x) for each null."""
    norm_histogram: Array
    multiplied: Array
    """Σ z·(k - F): nulls by replicates by basis landmarks."""


class Lens:
    """One kernel view, prepared for tiles of rows.

    Kernel values do not depend on the axes, so rows are turned into the eigenbasis only where several nulls or
    views need that. `basis` takes the rows as they arrive to the eigenbasis, or is None if they are in it.
    """

    def __init__(
        self,
        nulls: list[Embedding],
        standardiser: Standardiser,
        basis: Array | None,
        kernel: LandmarkKernel,
        n_basis: int,
    ) -> None:
        self.nulls, self.standardiser, self.n_basis = nulls, standardiser, n_basis
        dtype = standardiser.dtype
        self.kernel = kernel
        self._log_peaks = np.array([null.log_peak for null in nulls])
        self._sign = -1.0 if nulls[0].decay.min() < 0 else 1.0
        self._form = None if basis is None else QuadraticForm(basis, self._sign * nulls[0].decay, dtype)
        self._decays = np.column_stack([null.decay for null in nulls])
        self._responses: list[_Response] = []

    def add_multipliers(self, basis: Array | None, points: Array, means: list[Array]) -> None:
        """`points` are the basis landmarks in the eigenbasis, and `means` each null's kernel means there."""
        factors, dtype = self.kernel.factors[: self.n_basis], self.standardiser.dtype
        self._responses = [
            _Response(null, basis, points, mean, factors, dtype) for null, mean in zip(self.nulls, means, strict=True)
        ]

    def sums(self, values: Array, bits: Array, n_resamples: int) -> LensSums:
        kernel, buffer = np.zeros(len(self.kernel.points)), self.kernel.buffer(values.shape[1])
        forms, norms = np.empty((len(values), len(self.nulls))), np.empty(len(values))
        residuals = scratch("residuals", (len(self._responses), len(values), self.n_basis), self.standardiser.dtype)
        done = 0
        for tile in self.standardiser.tiles(values, long=not self._responses):
            rows, here = tile[:, :-1], slice(done, done + len(tile))
            kernel += self.kernel.sums(tile, buffer)
            damping = self.kernel.kernel.damping
            norms[here] = tile[:, -1] / -damping if damping else squared_norms(rows)
            forms[here] = rows**2 @ self._decays if self._form is None else self._sign * self._form(rows)[:, None]
            for index, response in enumerate(self._responses):
                response.subtract(buffer[: len(tile), : self.n_basis], tile, forms[here, index], residuals[index, here])
            done = here.stop
        multiplied = np.empty((len(self._responses), n_resamples, self.n_basis), np.float32)
        for sums, residual in zip(multiplied, residuals.astype(np.float32, copy=False), strict=True):
            for byte in range(0, bits.shape[1], _REPLICATE_BYTES):
                group = sums[8 * byte : 8 * (byte + _REPLICATE_BYTES)]
                group[:] = signed_sums(bits[:, byte : byte + _REPLICATE_BYTES], residual, self.kernel.long)[
                    : len(group)
                ]
        heights = np.exp(self._log_peaks - forms).sum(axis=0)
        return LensSums(kernel, heights, norm_histogram(norms), multiplied)


class _Response:
    """F(x, l) for tiles of rows, moved onto the conditional mean, in the units of `LandmarkKernel`'s buffer."""

    def __init__(
        self, null: Embedding, basis: Array | None, points: Array, means: Array, factors: Array, dtype: Any
    ) -> None:
        self.null = null
        heights = null.at(points) / factors
        if not null.fits_covariance:
            self._constant = heights.astype(dtype)
            return
        root = np.sqrt(heights / 2)
        slopes = (points * null.slopes * root[:, None]).T
        slopes = slopes if basis is None else basis @ slopes
        self._inner = np.vstack([slopes, null.fits_mean * root]).astype(dtype)
        constant = heights * (null.base - 1 - null.curvature(points)) + means / factors
        self._separable = np.array([constant, -heights], dtype)
        self._mean_form = null.kernel.damping * float(null.slopes @ null.variances)

    def subtract(self, kernel: Array, tile: Array, forms: Array, out: Array) -> None:
        if not self.null.fits_covariance:
            np.subtract(kernel, self._constant, out=out)
            return
        tile[:, -1] = 1
        np.square(np.matmul(tile, self._inner, out=out), out=out)
        out += np.column_stack([tile[:, -1], self._drag(tile[:, :-1], forms)]).astype(out.dtype) @ self._separable
        np.subtract(kernel, out, out=out)

    def _drag(self, rows: Array, forms: Array) -> Array:
        if self.null.rank is not None:
            return self.null.drag(rows)
        # A damped kernel's drag is the very form that N(x) needs, and an undamped one has none.
        return forms - self._mean_form if self.null.kernel.damping else np.zeros(len(rows))


class SecondPass(NamedTuple):
    lenses: list[LensSums]
    scores: list[ScoreSums]


class LandmarkFold(Fold[SecondPass | None]):
    label = "Kernel sums at the landmarks"

    def __init__(
        self, lenses: list[Lens], scores: list[Scores], frame: Frame | None, held: HeldOut, seed: int, n_resamples: int
    ) -> None:
        """With a `frame`, rows are turned into its coordinates first. Zero `n_resamples` skips the multipliers."""
        self.lenses, self.scores, self.frame, self.held = lenses, scores, frame, held
        self.seed, self.n_resamples = seed, n_resamples

    def chunk(self, block: Block) -> SecondPass | None:
        held, total = self.held.within(block), None
        step = (
            _BATCH_ROWS if self.n_resamples or self.frame else max(_BATCH_ROWS, _BATCH_CELLS // block.values.shape[1])
        )
        for start in range(0, len(block.values), step):
            values = block.values[start : start + step]
            first = block.position + start
            bits = multiplier_bits(self.seed, first, first + len(values), self.n_resamples)
            skipped = held[(start <= held) & (held < start + step)] - start
            if len(skipped):
                kept = np.delete(np.arange(len(values)), skipped)
                others = scratch("rows", (len(kept), values.shape[1]), values.dtype)
                values = values.take(kept, axis=0, out=others, mode="clip")
                bits = bits[kept]
            if len(values):
                total = add(total, self._batch(values, bits))
        return total

    def _batch(self, values: Array, bits: Array) -> SecondPass:
        values = values if self.frame is None else self.frame.coordinates(values)
        # The exponential kernel may overflow. The client sees that in the sums, and explains it.
        with np.errstate(over="ignore", invalid="ignore"):
            lenses = [lens.sums(values, bits, self.n_resamples) for lens in self.lenses]
        if not self.scores:
            return SecondPass(lenses, [])
        multipliers = signs(bits, self.n_resamples, "signs")
        return SecondPass(lenses, [ScoreSums.of(view.features(values), multipliers) for view in self.scores])

    merge = staticmethod(add)
