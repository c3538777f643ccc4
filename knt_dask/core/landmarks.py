"""Kernel values at fixed landmarks, tile by tile, and the test in their span."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from knt_dask.core.arrays import Array, Buffer
from knt_dask.core.calibration import Verdict, WeightedChiSquare
from knt_dask.core.compiled import exp_and_sum, is_long, row_loops
from knt_dask.core.kernels import Kernel, squared_norms
from knt_dask.core.triangular import lower_root

# Past this half squared length, a landmark's exponents come near the limit of float32.
_FAR = 40.0
_LONG_TILE_CELLS = 2**19
_CUTOFF = 1e-8
_STANDARDISED, _CENTRED, _KERNEL_VALUES = Buffer(), Buffer(), Buffer()


def tile_rows(n_columns: int) -> int:
    """Short tiles stay in cache between the product and exp. Wide rows need longer ones to keep BLAS busy."""
    return 256 if n_columns <= 128 else 512 if n_columns <= 512 else 1024


class Standardiser:
    """Centres and scales rows into a reused buffer whose last column is left to `LandmarkKernel`."""

    def __init__(self, centre: Array, scale: Array | float, dtype: Any) -> None:
        """`scale` is one for all the columns, or one for each."""
        self.centre, self.scale, self.dtype = centre, scale, np.dtype(dtype)
        with np.errstate(over="ignore"):
            self._coarse = centre.astype(np.float32)
        # float32 cannot hold the centre of data that lies far from zero, so the rest is subtracted apart.
        fine = (centre - self._coarse) * scale
        self._fine = fine.astype(np.float32) if np.linalg.norm(fine) > 3e-8 else None
        self._single = self.dtype == np.float32 and bool(np.all((scale == 0) | ((scale > 1e-30) & (scale < 1e30))))

    def tiles(self, values: Array, *, long: bool = False) -> Iterator[Array]:
        """`long` tiles take fewer turns at the GIL, but do not fit `LandmarkKernel.buffer`."""
        n, d = values.shape
        step = max(tile_rows(d), long * _LONG_TILE_CELLS // d)
        buffer = _STANDARDISED((min(n, step), d + 1), self.dtype)
        for start in range(0, n, step):
            rows = values[start : start + step]
            yield self.into(buffer[: len(rows)], rows)

    def into(self, tile: Array, rows: Array) -> Array:
        """Fill the first columns of a tile of `dtype`."""
        d, single = rows.shape[1], self._single and rows.dtype == np.float32
        if single and (loops := row_loops(rows)):
            fine = np.zeros(d, np.float32) if self._fine is None else self._fine
            loops.standardise(rows, self._coarse, np.full(d, self.scale, np.float32), fine, tile)
            return tile
        centred = _CENTRED(rows.shape, np.float32 if single else np.float64)
        np.subtract(rows, self._coarse if single else self.centre, out=centred)
        np.multiply(centred, np.float32(self.scale) if single else self.scale, out=tile[:, :d])
        if single and self._fine is not None:
            tile[:, :d] -= self._fine
        return tile


def quickly_standardised(rows: Array, centre: Array, scale: Array | float) -> Array | None:
    """(rows - centre)·scale as float32, perhaps infinite. None unless the compiled loop can make it."""
    if not row_loops(rows) or np.abs(centre).max() > 1e30:
        return None
    with np.errstate(over="ignore"):
        return Standardiser(centre, scale, np.float32).into(np.empty_like(rows), rows)


class LandmarkKernel:
    """k(x, l) for tiles of rows x, as exp(⟨x, l⟩ - damping·‖x‖²) times a float64 factor for each landmark.

    Rounding in a row averages out over the rows; rounding in a landmark does not. So `points` are the
    rounded landmarks that the product uses, and all that is computed from them elsewhere is float64.
    """

    def __init__(self, kernel: Kernel, points: Array, dtype: Any = np.float32, n_rows: int = 0) -> None:
        """`n_rows` is how many rows are expected in all."""
        self.kernel, self.dtype = kernel, np.dtype(dtype)
        self.long = is_long(n_rows * len(points))
        self.far = np.flatnonzero(squared_norms(points) / 2 > _FAR)
        near = points.copy()
        near[self.far] = 0
        self._weights = np.vstack([near.T, np.ones(len(points))]).astype(self.dtype)
        self.points = self._weights[:-1].T.astype(np.float64, order="C")
        self.factors = np.exp(-kernel.damping * squared_norms(self.points))
        self.points[self.far] = points[self.far]

    def buffer(self, n_columns: int) -> Array:
        """For `sums`. A task has one at a time."""
        return _KERNEL_VALUES((tile_rows(n_columns), len(self.points)), self.dtype)

    def is_fourth_root_of(self, other: "LandmarkKernel") -> bool:
        """Whether the other has four times this σ and the same landmarks, none of them too far for its product."""
        alike = self.dtype == other.dtype and self.kernel.damping > 0 and not len(other.far)
        return alike and np.array_equal(2 * self.points, other.points)

    def sums(self, tile: Array, buffer: Array, *, fourth_powers: Array | None = None) -> Array:
        """Σ k(x, l) over a tile from `Standardiser`. Leaves -damping·‖x‖² in the tile's last column.

        Σ k⁴ is added to `fourth_powers`. Without them, a buffer as long as the tile is left with k/`factors`.
        """
        np.multiply(squared_norms(tile[:, :-1]), -self.kernel.damping, out=tile[:, -1])
        totals = np.zeros(len(self.points))
        for start in range(0, len(tile), len(buffer)):
            part = tile[start : start + len(buffer)]
            values = np.matmul(part, self._weights, out=buffer[: len(part)])
            sums = exp_and_sum(values, self.long and self.kernel.damping > 0)
            if len(self.far):
                exact = self.kernel.gram(part[:, :-1].astype(np.float64), self.points[self.far])
                values[:, self.far], sums[self.far] = exact, exact.sum(axis=0)
            totals += sums
            if fourth_powers is not None:
                np.square(np.square(values, out=values), out=values)
                fourth_powers += np.ones(len(part), self.dtype) @ values * self.factors**4
        return totals * self.factors


class QuadraticForm:
    """xᵀAx for a positive semi-definite A, through a triangular factor."""

    def __init__(self, basis: Array | None, weights: Array, dtype: Any) -> None:
        self._diagonal: Array | None = None
        self._strips: list[tuple[int, Array]] = []
        if basis is None or np.ptp(weights) == 0:
            self._diagonal = weights.astype(dtype)
            return
        lower, width = lower_root(basis * np.sqrt(weights)), max(64, len(weights) // 6)
        self._strips = [
            (start, lower[start:, start : start + width].astype(dtype, order="C"))
            for start in range(0, len(weights), width)
        ]

    def __call__(self, rows: Array) -> Array:
        if self._diagonal is not None:
            return ((rows * rows) @ self._diagonal).astype(np.float64)
        return sum((squared_norms(rows[:, start:] @ strip) for start, strip in self._strips), np.zeros(len(rows)))


class Span:
    """An orthonormal basis for the functions k(l, ·) of some points l."""

    def __init__(self, kernel: Kernel, points: Array) -> None:
        self.points = points
        # On a unit diagonal, one long landmark cannot push the others under the cutoff.
        own = (0.5 - kernel.damping) * squared_norms(points)
        eigenvalues, vectors = np.linalg.eigh(np.exp(kernel.log_gram(points, points) - own[:, None] - own))
        kept = eigenvalues > _CUTOFF * eigenvalues[-1]
        self.root = vectors[:, kept] / np.sqrt(eigenvalues[kept]) * np.exp(-own)[:, None]

    def squared_norm(self, values: Array) -> Array:
        """vᵀK⁺v, for one vector of values at the points or for rows of them."""
        return squared_norms(values @ self.root)

    def coefficients(self, values: Array) -> Array:
        """K⁺v."""
        return self.root @ (values @ self.root)

    def null_law(self, covariance: Array) -> WeightedChiSquare:
        """The law of vᵀK⁺v for a centred Gaussian v."""
        return WeightedChiSquare(np.linalg.eigvalsh(self.root.T @ covariance @ self.root))


class LandmarkTest(NamedTuple):
    """Whether the gaps between two kernel means, taken at the points of a span, are more than chance."""

    span: Span
    gaps: Array
    n: float
    """The rows behind the gaps, or 1/(1/n₁ + 1/n₂) where both means come from samples."""

    @property
    def statistic(self) -> float:
        return float(self.n * self.span.squared_norm(self.gaps))

    def by_tail(self, law: WeightedChiSquare, rng: np.random.Generator, *, alpha: float, n_draws: int) -> Verdict:
        return Verdict.from_tail(self.statistic, law, alpha, law.draw(rng, n_draws))

    def by_multipliers(self, residual_sums: Array, alpha: float) -> Verdict:
        return Verdict.from_replicates(self.statistic, self.span.squared_norm(residual_sums) / self.n, alpha)
