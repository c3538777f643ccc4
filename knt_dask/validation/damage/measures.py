"""What is measured of each row, and the kind of damage that follows from it. Nothing here depends on other rows."""

from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.validation.audit.survey import row_lengths
from knt_dask.validation.damage.chance import ExponentialTail
from knt_dask.validation.damage.scales import LATTICE_VALUES, ColumnScales, bounded, coarse_steps, evenly, is_coarse
from knt_dask.validation.damage.whitening import Precision, Whitening

SOUND = -1
_TILE_VALUES = 2**18
_FEWEST_TILE_ROWS = 512
_TINY = 1e-30
_GAUSSIAN_MEDIAN_SIZE = 0.675
# Wide enough for float16, and so narrow that a length in the tail hardly ever hits it by chance.
_UNIT_TOLERANCE = 2e-4
_RARE_STEPS, _RARE_MARGIN = 2, 0.01
_WIDE_SPREAD = 1.25
_SAFE_LENGTHS = (1e-150, 1e150)


class RowMeasures(NamedTuple):
    blank: Array
    coarse: Array
    """Whether its values lie on a coarse lattice."""
    zeros: Array
    """Its exact zeros, in columns that seldom have one."""
    log_peak: Array
    """Of its largest standardised value, allowing for each column's reach."""
    log_length: Array
    strangeness: Array
    """Its whitened length over its plain length, about the centre: high where trusted rows seldom point."""


class RowLimits(NamedTuple):
    """The healthy tails of the measures. `short` is that of minus the log length."""

    zeros: ExponentialTail
    peak: ExponentialTail
    long: ExponentialTail
    short: ExponentialTail
    strangeness: ExponentialTail
    continuous: bool
    """Whether healthy rows are free of lattices."""
    dense: bool
    """Whether healthy rows have so few zeros that one with nothing else cannot be chance."""

    def stray_units(self, log_lengths: Array) -> Array:
        """Rows of length 1 where few healthy rows are near it. They were normalised, however short of a fence."""
        rare = any(
            tail.applies and tail.start + _RARE_STEPS * tail.scale < -_RARE_MARGIN for tail in (self.long, self.short)
        )
        # Sparse counts and flags have length 1 by nature.
        return (rare and self.dense) & (np.abs(log_lengths) < _UNIT_TOLERANCE)


class RowVerdicts(NamedTuple):
    measures: RowMeasures
    kind: Array
    """A position in `ROW_KINDS`, or `SOUND`."""
    excess: Array
    """How far the row is past the fence of its kind. The larger, the worse."""


class _Rest(NamedTuple):
    """What the other values are like, in rows with a far value."""

    lower: Array
    """Far below that value."""
    strange: Array
    wide: Array
    scaled: Array
    """Too large or too small, by about as much as the whole row."""


class RowModel:
    """Measures rows. `precision` is the relative spacing of their stored values."""

    def __init__(self, scales: ColumnScales, whitening: Whitening, precision: float) -> None:
        self.scales, self.whitening, self.precision = scales, whitening, precision
        self.inverse = Precision(whitening)
        self._whitens = len(whitening.variances) > 0
        self._weights = (1 / scales.reach).astype(np.float32)
        self._lattice_columns = evenly(scales.live, LATTICE_VALUES)

    def measure(self, values: Array) -> RowMeasures:
        step = max(_FEWEST_TILE_ROWS, _TILE_VALUES // values.shape[1])
        tiles = [self._measure(values[start : start + step]) for start in range(0, max(len(values), 1), step)]
        return RowMeasures(*map(np.concatenate, zip(*tiles, strict=True)))

    def judge(self, values: Array, limits: RowLimits) -> RowVerdicts:
        measures = self.measure(values)
        peak = measures.log_peak - limits.peak.limit()
        length = np.maximum(measures.log_length - limits.long.limit(), -measures.log_length - limits.short.limit())
        strangeness = measures.strangeness - limits.strangeness.limit()
        if (far := np.flatnonzero(peak > 0)).size:
            # A far value is only a symptom if the whole row is scaled, or foreign.
            rest = self._rest_of_rows(values[far], limits)
            foreign = rest.strange & (rest.wide | (strangeness[far] > 0)) & (length[far] <= 0)
            strangeness[far] = np.where(foreign, np.maximum(strangeness[far], _TINY), strangeness[far])
            peak[far[~rest.lower | foreign | (rest.scaled & (length[far] > 0))]] = 0
        length = np.where(limits.stray_units(measures.log_length), np.maximum(length, _TINY), length)
        zeros, coarse = measures.zeros - limits.zeros.limit(), measures.coarse & limits.continuous
        if limits.continuous and (padded := np.flatnonzero((zeros > 0) & ~coarse)).size:
            # Rounding makes zeros too, and may leave too few other values among the columns that were looked at.
            coarse[padded] = coarse_steps(values[padded][:, self.scales.live], self.precision) > 0
        excesses = np.array([measures.blank, coarse, zeros, peak, length, strangeness])  # as in ROW_KINDS
        kind = (excesses > 0).argmax(axis=0)
        excess = np.maximum(excesses[kind, np.arange(len(kind))], 0)
        return RowVerdicts(measures, np.where(excess > 0, kind, SOUND), excess)

    def residuals(self, standard: Array) -> Array:
        """What the other columns fail to predict of each column."""
        return self.inverse.times(standard) / self.inverse.diagonal

    def peak_columns(self, values: Array) -> Array:
        return (np.abs(self.scales.standardise(values)) * self._weights).argmax(axis=1)

    def _measure(self, values: Array) -> RowMeasures:
        standard, peaks, has_zero = self.scales.scan(values, self._weights)
        blank, zeros = np.zeros(len(values), bool), np.zeros(len(values))
        is_zero = values[has_zero] == 0
        blank[has_zero], zeros[has_zero] = is_zero.all(axis=1), is_zero[:, self.scales.dense].sum(axis=1)
        return RowMeasures(
            blank=blank,
            coarse=is_coarse(values, self._lattice_columns, self.precision),
            zeros=zeros,
            log_peak=np.log(np.maximum(peaks, _TINY), dtype=np.float64),
            log_length=log_lengths(values),
            strangeness=self._strangeness(standard),
        )

    def _strangeness(self, standard: Array) -> Array:
        if not self._whitens:
            return np.ones(len(standard))
        whitened = self.inverse.squared_lengths(standard)
        return np.sqrt(whitened / np.maximum(np.vecdot(standard, standard), _TINY), dtype=np.float64)

    def _rest_of_rows(self, values: Array, limits: RowLimits) -> _Rest:
        standard = self.scales.standardise(values)
        sizes = np.abs(standard) * self._weights
        spread = np.quantile(sizes, 0.5, axis=1, method="lower") / _GAUSSIAN_MEDIAN_SIZE
        far = np.log(np.maximum(sizes, _TINY)) > limits.peak.limit() + np.log(np.maximum(spread, 1))[:, None]
        standard[far] = 0
        if self._whitens:
            standard -= far * self.residuals(standard)
        usual = np.hypot(self.scales.centre, self.scales.unit)
        whole, rest = (log_lengths(values * kept) - log_lengths(usual * kept) for kept in (np.ones_like(far), ~far))
        return _Rest(
            lower=far.any(axis=1) | (not limits.long.applies),
            strange=(self._strangeness(standard) > limits.strangeness.start) & limits.strangeness.applies,
            wide=spread > _WIDE_SPREAD,
            scaled=np.abs(rest - whole) < np.abs(rest),
        )


def log_lengths(values: Array) -> Array:
    """Finite for any finite row."""
    lengths = row_lengths(values)
    logs = np.log(np.clip(lengths, *_SAFE_LENGTHS))
    if (odd := np.flatnonzero((lengths < _SAFE_LENGTHS[0]) | (lengths > _SAFE_LENGTHS[1]))).size:
        rows = bounded(values[odd])
        largest = np.maximum(np.abs(rows).max(axis=1), np.finfo(np.float64).tiny)
        logs[odd] = np.log(largest) + np.log(np.maximum(row_lengths(rows / largest[:, None]), 1))
    return logs
