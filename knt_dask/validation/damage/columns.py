"""How the columns of a set of rows lie and spread, and how much that varies between healthy stretches."""

import math
from typing import NamedTuple

import numpy as np
from scipy.stats import t as student

from knt_dask.core.arrays import Array
from knt_dask.validation.damage.chance import LEVEL
from knt_dask.validation.damage.scales import MANY_COLUMNS, bounded, least_gaps, modal_shares, sorted_columns
from knt_dask.validation.damage.whitening import BOUNDED_RANK, Whitening

FEWEST_COLUMN_ROWS = 16
"""With fewer rows, on either side, the columns are not judged."""
_FEWEST_STRETCH_ROWS = 8
_WANTED_STRETCHES = 20
# Variation is also measured between this few parts, in case rows are related over more than a stretch.
_LONG_PARTS = 8
_WINSOR_SHARE = 0.02
_LEAST_SPREAD = 1e-6
# A column whose commonest value is commoner than this is a flag or a count: its spread follows its mean.
_MOST_MODAL_SHARE = 0.25
# Rows with more than this many times the median energy are left out of the centre.
_MOST_ENERGY = 9
_QUIET_SHARE = 0.05
_QUIET_FLOOR = 1e-3
_MIDDLE_SHARES = (0.3, 0.6)


class RowViews(NamedTuple):
    """Rows as the column tests see them."""

    standard: Array
    residuals: Array
    """What the other columns fail to predict of each column."""
    overall: Array
    """Two columns: the log length, and `quiet_ratios`."""

    def take(self, rows: Array) -> "RowViews":
        return RowViews(*(field[rows] for field in self))


class ColumnFigures(NamedTuple):
    """Spreads are logarithms. Among many columns they are relative to the median one, which a topic moves too."""

    mean: Array
    spread: Array
    residual: Array
    overall: Array
    """The median log length, the median quiet ratio, and the median column's spread."""

    @classmethod
    def of(cls, views: RowViews, continuous: Array) -> "ColumnFigures":
        (mean, spread), (_, residual) = winsorised(views.standard), winsorised(views.residuals)
        common = float(np.median(spread[continuous])) if len(continuous) else 0.0
        if len(continuous) >= MANY_COLUMNS:
            spread, residual = spread - common, residual - np.median(residual[continuous])
        return cls(mean, spread, residual, np.append(np.median(views.overall, axis=0), common))


class ColumnNorms(NamedTuple):
    """The columns of healthy rows."""

    usual: ColumnFigures
    variance: ColumnFigures
    """That of the figures of m rows, times m."""
    continuous: Array
    """The positions of the columns whose spread means something."""
    modal_share: Array
    stretch_modal_share: Array
    """The highest in any stretch."""
    constant_share: Array
    """That of the stretches in which the column has one value."""
    least_gap: Array
    n: int
    stretch: int

    @classmethod
    def of(cls, values: Array, views: RowViews, *, live: Array, stretch: int) -> "ColumnNorms":
        """From distinct rows, with related ones next to each other, and their views out of fold."""
        n = len(values)
        wanted = min(stretch, n // _WANTED_STRETCHES) if stretch > 1 else n // (2 * _WANTED_STRETCHES)
        stretches = np.array_split(np.arange(n), max(1, n // max(wanted, _FEWEST_STRETCH_ROWS)))
        modal = modal_shares(values)
        continuous = live[modal[live] <= _MOST_MODAL_SHARE]
        usual = ColumnFigures.of(views, continuous)

        def variance(parts: list[Array]) -> list[Array]:
            figures = zip(*(ColumnFigures.of(views.take(part), continuous) for part in parts), strict=True)
            weight = n / len(parts) / max(len(parts) - 1, 1)
            return [weight * ((np.array(some) - all_) ** 2).sum(0) for some, all_ in zip(figures, usual, strict=True)]

        long_parts = np.array_split(np.arange(n), min(_LONG_PARTS, len(stretches)))
        local_modal = np.array([modal_shares(values[part]) for part in stretches])
        gaps = least_gaps(bounded(sorted_columns(values)))
        return cls(
            usual=usual,
            variance=ColumnFigures(*map(np.maximum, variance(stretches), variance(long_parts))),
            continuous=continuous,
            modal_share=modal,
            stretch_modal_share=local_modal.max(axis=0),
            constant_share=(local_modal == 1).mean(axis=0),
            least_gap=np.where(np.isfinite(gaps), gaps, 0),
            n=n,
            stretch=n // len(stretches),
        )

    def allowance(self, m: int) -> ColumnFigures:
        """How far the figures of m healthy rows may be from the usual."""
        freedom = max(self.n // self.stretch - 1, 1)
        factors = (float(student.isf(LEVEL / (2 * len(figure)), freedom)) for figure in self.usual)
        # A batch of a stretch or two is not averaged enough to have a Gaussian's tails.
        widening = 1 + self.stretch / m
        errors = (widening * np.sqrt(variance * (1 / m + 1 / self.n)) for variance in self.variance)
        return ColumnFigures(*(factor * error for factor, error in zip(factors, errors, strict=True)))


def quiet_ratios(standard: Array, whitening: Whitening) -> Array:
    """The log of each row's energy along the quietest axes over that along middling ones.

    A new topic raises both alike, while noise that is equal in all directions shows in the quiet ones first.
    """
    d, rank = whitening.axes.shape
    if rank < (MANY_COLUMNS if whitening.is_full else BOUNDED_RANK):
        return np.zeros(len(standard))
    # A mean, since the error of the columns' medians would itself lie along the quiet axes.
    energies = np.vecdot(standard, standard)
    centred = standard - standard[energies <= _MOST_ENERGY * np.median(energies)].mean(axis=0)

    def energy(axes: Array) -> Array:
        return np.square(centred @ axes, dtype=np.float64).sum(axis=1)

    if whitening.is_full:
        first, last = (int(share * d) for share in _MIDDLE_SHARES)
        quiet, middle = energy(whitening.axes[:, -math.ceil(_QUIET_SHARE * d) :]), energy(whitening.axes[:, first:last])
    else:
        middle = energy(whitening.axes[:, rank // 2 :])
        quiet = np.square(centred, dtype=np.float64).sum(axis=1) - middle - energy(whitening.axes[:, : rank // 2])
    # Along the axes of constant or sparse columns most rows have no energy, and a ratio of nothings is arbitrary.
    floor = _QUIET_FLOOR * float(whitening.variances.mean()) * math.ceil(_QUIET_SHARE * d)
    return np.log((np.maximum(quiet, 0) + floor) / np.maximum(middle, _LEAST_SPREAD))


def winsorised(values: Array) -> tuple[Array, Array]:
    """Each column's mean and the log of its mean absolute deviation, with the extremes pulled in."""
    ordered = sorted_columns(values)
    cut = int(_WINSOR_SHARE * len(values))
    ordered = np.clip(ordered, ordered[:, [cut]], ordered[:, [-1 - cut]], out=ordered)
    mean = ordered.mean(axis=1, dtype=np.float64)
    ordered -= mean[:, None].astype(ordered.dtype)
    return mean, np.log(np.abs(ordered, out=ordered).mean(axis=1, dtype=np.float64) + _LEAST_SPREAD)
