"""Eigendecompositions of a covariance or a Gram matrix. Nothing here needs either to be invertible."""

from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.streams import generator

# Relative to the largest eigenvalue, what a float64 decomposition cannot tell from zero.
_NOISE = 1e-13
# Whitening magnifies what it keeps, so it leaves a margin above that noise.
WHITENING_CUTOFF = 1e-11
_LANCZOS_STEPS = 80


class Frame(NamedTuple):
    """Coordinates in which the null has mean zero and a diagonal covariance."""

    centre: Array
    basis: Array | None
    """Columns of the data by coordinates. None keeps the columns as they are."""
    variances: Array
    rigid: bool = True
    """Whether the basis preserves distances."""
    gains: Array | None = None
    """What each centred column is multiplied by, before the basis applies."""

    @property
    def axes(self) -> Array:
        """The matrix that takes centred rows to their coordinates."""
        basis = np.eye(len(self.centre)) if self.basis is None else self.basis
        return basis if self.gains is None else basis * self.gains[:, None]

    def coordinates(self, rows: Array) -> Array:
        centred = np.subtract(rows, self.centre, dtype=np.float64)
        if self.gains is not None:
            centred *= self.gains
        return centred if self.basis is None else centred @ self.basis


def decompose(covariance: Array) -> tuple[Array, Array]:
    """Eigenvalues, largest first and never negative, and eigenvectors as columns."""
    variances, basis = np.linalg.eigh(covariance)
    basis = basis[:, ::-1]
    # LAPACK's signs change with rounding, and pictures of the components should not.
    largest = basis[np.abs(basis).argmax(axis=0), np.arange(len(basis))]
    return np.maximum(variances[::-1], 0), basis * np.sign(largest)


def leading_eigenpair(matrix: Array) -> tuple[float, Array]:
    """Of a symmetric matrix and in its precision, by Lanczos's method: ten times LAPACK's speed at 1,000 rows."""
    basis, vector = np.empty((0, len(matrix))), generator(0, "Lanczos").standard_normal(len(matrix))
    images = []
    for _ in range(min(len(matrix), _LANCZOS_STEPS)):
        before = np.linalg.norm(vector)
        for _ in range(2):  # once leaves rounding errors that grow
            vector = vector - basis @ vector @ basis
        if np.linalg.norm(vector) <= _NOISE * before:
            break
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
        images.append(vector := matrix @ basis[-1].astype(matrix.dtype))
    values, vectors = np.linalg.eigh(basis @ np.transpose(images))
    return float(values[-1]), vectors[:, -1] @ basis


def gram_coordinates(centred_gram: Array) -> tuple[Array, Array]:
    """The covariance's nonzero eigenvalues, and the rows in its eigenbasis, from the rows' inner products."""
    eigenvalues, vectors = decompose(centred_gram)
    rank = numerical_rank(eigenvalues)
    return eigenvalues[:rank] / len(vectors), vectors[:, :rank] * np.sqrt(eigenvalues[:rank])


def numerical_rank(variances: Array, cutoff: float = _NOISE) -> int:
    return int(np.count_nonzero(variances > cutoff * variances.max()))


def effective_dimension(variances: Array) -> float:
    shares = variances / variances.sum()
    return float(1 / (shares @ shares))


def _rounding(variances: Array, mean: Array, precision: float) -> Array:
    """The most variance that storing each column at this precision can have given it."""
    return (precision / 2) ** 2 * (variances + mean**2)


def column_gains(variances: Array, mean: Array, precision: float) -> Array:
    """One over each column's standard deviation, or zero for a column that holds no more than rounding."""
    live = variances > np.maximum(_rounding(variances, mean, precision), np.finfo(np.float64).tiny)
    return np.divide(1, np.sqrt(np.abs(variances)), out=np.zeros(len(variances)), where=live)


def whitener(covariance: Array, mean: Array, precision: float) -> Array:
    """A d x r matrix that takes centred rows to unit covariance, and drops directions with no variance.

    Columns are brought to one scale first, so a column in tiny units is kept. A direction whose variance
    could be the rounding of values stored at `precision` is dropped: rounding errors are not Gaussian.
    """
    variances = covariance.diagonal()
    rounding = _rounding(variances, mean, precision)
    live = np.flatnonzero(variances > rounding)
    if not len(live):
        return np.zeros((len(covariance), 0))
    spread = np.sqrt(variances[live])
    eigenvalues, vectors = decompose(covariance[np.ix_(live, live)] / np.outer(spread, spread))
    noise = (rounding[live] / variances[live]) @ vectors**2
    kept = eigenvalues > np.maximum(noise, WHITENING_CUTOFF * eigenvalues[0])
    matrix = np.zeros((len(covariance), np.count_nonzero(kept)))
    matrix[live] = vectors[:, kept] / np.sqrt(eigenvalues[kept]) / spread[:, None]
    return matrix
