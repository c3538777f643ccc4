"""The inverse covariance of standardised rows, with a floor under the eigenvalues and a bounded rank."""

from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.kernels import squared_norms
from knt_dask.core.streams import generator
from knt_dask.core.triangular import lower_root, times_lower

MOST_FULL_COLUMNS = 1024
"""Beyond this a d x d matrix is too heavy, in the file and for each row."""
BOUNDED_RANK = 256
# As shares of the mean eigenvalue. Small eigenvalues come out too small when rows are few, so the floor then rises.
_FLOOR = 0.003
_FLOOR_PER_ASPECT = 0.03
# Rows are cut to this many median lengths, or a few far ones would set the axes.
_LONGEST_ROW = 3
_POWER_STEPS = 2
# Keeps the rounding errors of a column that was peeled off from passing for a residual.
_LEAST_LEFT = 1e-3


class Whitening(NamedTuple):
    axes: Array
    """Orthonormal columns, by falling variance. Perhaps none."""
    variances: Array
    rest: float
    """The variance in every other direction."""

    @classmethod
    def none(cls, d: int) -> "Whitening":
        return cls(np.zeros((d, 0), np.float32), np.zeros(0), 1.0)

    @classmethod
    def of(cls, standard: Array) -> "Whitening":
        n, d = standard.shape
        lengths = np.linalg.norm(standard, axis=1)
        if not lengths.any():
            return cls.none(d)
        longest = _LONGEST_ROW * np.median(lengths[lengths > 0])
        rows = standard * (longest / np.maximum(lengths, longest))[:, None]
        mean = float(np.einsum("ij,ij->", rows, rows, dtype=np.float64)) / (n * d)
        basis = None if d <= MOST_FULL_COLUMNS else _leading_span(rows)
        inside = rows if basis is None else rows @ basis
        variances, axes = np.linalg.eigh((inside.T @ inside).astype(np.float64) / n)
        variances, axes = np.maximum(variances[::-1], 0), axes[:, ::-1].astype(np.float32)
        floor = mean * max(_FLOOR, _FLOOR_PER_ASPECT * d / n)
        if basis is None:
            return cls(axes, variances + floor, mean)
        return cls(basis @ axes, variances + floor, max(mean * d - variances.sum(), 0) / (d - len(variances)) + floor)

    @property
    def is_full(self) -> bool:
        return self.axes.shape[0] == self.axes.shape[1]

    @property
    def mean_precision(self) -> float:
        """The squared whitened length of a random unit vector."""
        d, rank = self.axes.shape
        return float((1 / self.variances).sum() + (d - rank) / self.rest) / d


class Precision:
    """The inverse covariance, ready to multiply by."""

    def __init__(self, whitening: Whitening) -> None:
        self._axes, self._rest = whitening.axes, np.float32(1 / whitening.rest)
        self._gains = (1 / whitening.variances - 1 / whitening.rest).astype(np.float32)
        self._weighted = (self._axes * self._gains).T
        self.diagonal = np.einsum("ij,ji->i", self._axes, self._weighted) + self._rest
        self._dense = self.among(np.arange(len(self._axes))) if whitening.is_full else None
        self._lower = (
            lower_root(self._axes / np.sqrt(whitening.variances)).astype(np.float32) if whitening.is_full else None
        )

    def squared_lengths(self, standard: Array) -> Array:
        """Of the whitened rows."""
        if self._lower is not None:
            return squared_norms(times_lower(standard, self._lower))
        along = standard @ self._axes
        return np.maximum(np.square(along) @ self._gains + self._rest * squared_norms(standard), 0)

    def times(self, standard: Array) -> Array:
        """Each entry, over `diagonal`, is what the row's other columns fail to predict of that column."""
        if self._dense is not None:
            return standard @ self._dense
        return (standard @ self._axes) @ self._weighted + self._rest * standard

    def among(self, columns: Array) -> Array:
        return self._axes[columns] @ self._weighted[:, columns] + self._rest * np.eye(len(columns), dtype=np.float32)

    def peel(self, residuals: Array, usual: Array, count: int) -> Array:
        """The residuals once `count` columns, those most above their `usual` size, no longer help to predict.

        A fault in one column leaks into the residuals of all. These are free of that, and keep their usual sizes.
        """
        slopes, left = residuals * self.diagonal, self.diagonal.copy()
        taken: list[Array] = []
        for _ in range(count):
            at = int(np.argmax(np.abs(slopes).mean(axis=0) / np.sqrt(left * self.diagonal) / usual))
            column = self.times(np.eye(1, len(left), at, np.float32))[0] - sum(one * one[at] for one in taken)
            taken.append(column / np.sqrt(left[at]))
            slopes -= np.outer(slopes[:, at], column / left[at])
            left = np.maximum(left - taken[-1] ** 2, _LEAST_LEFT * self.diagonal)
        return slopes / np.sqrt(left * self.diagonal)

    def impute(self, standard: Array, columns: Array) -> Array:
        """The values of these columns that the other columns predict."""
        known = standard.copy()
        known[:, columns] = 0
        return -np.linalg.solve(self.among(columns).astype(np.float64), self.times(known)[:, columns].T).T


def _leading_span(rows: Array) -> Array:
    """The randomised range finder of Halko, Martinsson and Tropp."""
    basis = generator(0, "damage axes").standard_normal((rows.shape[1], min(BOUNDED_RANK, len(rows))), np.float32)
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(rows.T @ (rows @ basis))[0]
    return basis
