"""Each column's centre and unit, found robustly, and the lattices that rounded values lie on."""

from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.compiled import row_loops

MANY_COLUMNS = 16
"""From here a row has a shape of its own, and the columns can be held against each other."""
FARTHEST = 1e8
"""Standardised values are cut off here, so that their products stay finite in float32."""
LATTICE_VALUES = 64
_QUANTILE_ROWS = 4096
_STRIP_ROWS = 64
# Quantiles of the absolute deviation, and their values for a standard Gaussian.
_BODY, _GAUSSIAN_BODY = 0.75, 1.15
_TAIL, _GAUSSIAN_TAIL = 0.975, 2.24
_MOST_HEAVINESS = 10
_FAR_SHARE, _GAUSSIAN_FAR, _EXTREME_SHARE = 0.005, 2.81, 1e-7
# Between its last 5% and 0.5%, a Gaussian's tail grows like a power of 0.16, and an exponential's like one of 0.3.
_LIGHT_EXPONENT = 0.25
_FEWEST_POWER_ROWS = 200
# The unit of a column that has varied in only a few rows is taken to be up to this many times too small.
_UNSEEN_REACH = 6
_WINSOR_UNITS = 6
# Among columns of one scale, a column this much smaller holds only rounding errors.
_NEGLIGIBLE = 1e-4
_ALIKE_RATIO = 3
_MOST_ZERO_SHARE = 0.25
# Among m continuous values, the least gap exceeds 16 / m² of the range less than once in ten million times.
_GAP_ODDS = 16
_FEWEST_LATTICE_VALUES = 12
# Twice the spacing of float16, since rounding to that is not damage.
_HARMLESS_SPACING = 2.0**-9
# Differences of values within these bounds cannot overflow.
_LARGEST_VALUE = 1e300
_SINGLE_RANGE = 1e30


class ColumnScales(NamedTuple):
    centre: Array
    unit: Array
    """The standard deviation, if the column is Gaussian. Constant columns borrow that of the others."""
    reach: Array
    """At least 1: how much farther than a Gaussian's, in units, its extreme values are expected to lie."""
    live: Array
    """The positions of the columns that vary."""
    dense: Array
    """The positions of those that are seldom zero, too."""

    @classmethod
    def of(cls, values: Array, *, trusted: bool = False) -> "ColumnScales":
        """The farthest values tell of a column's tail only if they are `trusted`."""
        columns = bounded(transposed(evenly(values, _QUANTILE_ROWS)))
        d, n = columns.shape
        median = np.sort(columns)[:, n // 2]
        deviations = columns - median[:, None]
        sizes = np.sort(np.abs(deviations))
        # Only rows off the median count, so a sparse column's unit is the size of its entries.
        count = np.count_nonzero(sizes, axis=1)
        body, tail = (sizes[np.arange(d), n - 1 - ((1 - share) * count).astype(int)] for share in (_BODY, _TAIL))
        unit = body / _GAUSSIAN_BODY
        live = _live(unit)
        unit = np.where(live, unit, np.maximum(np.abs(median), np.median(unit[live]) if live.any() else 1))
        heaviness = np.clip(tail / _GAUSSIAN_TAIL, unit, _MOST_HEAVINESS * unit) / unit
        cut = _WINSOR_UNITS * (unit * heaviness)[:, None]
        reach = np.maximum(heaviness**2, _power_reach(sizes, count) / unit if trusted else 0)
        return cls(
            centre=median + np.clip(deviations, -cut, cut).mean(axis=1),
            unit=unit,
            reach=reach * (1 + _UNSEEN_REACH / np.sqrt(1 + count * live)),
            live=np.flatnonzero(live),
            dense=np.flatnonzero(live & ((columns == 0).mean(axis=1) <= _MOST_ZERO_SHARE)),
        )

    @property
    def _fit_single(self) -> bool:
        return self.unit.min() > 1 / _SINGLE_RANGE and max(self.unit.max(), np.abs(self.centre).max()) < _SINGLE_RANGE

    def scan(self, values: Array, weights: Array) -> tuple[Array, Array, Array]:
        """The standardised rows, the largest weighted size in each, and whether each holds a zero."""
        if self._fit_single and (loops := row_loops(values)):
            standard, centre, unit = np.empty_like(values), self.centre.astype(np.float32), self.unit.astype(np.float32)
            peaks, zeros = loops.standard_peaks(values, centre, unit, weights, FARTHEST, standard)
            return standard, peaks, zeros > 0
        standard = self.standardise(values)
        return standard, (np.abs(standard) * weights).max(axis=1), (values == 0).any(axis=1)

    def standardise(self, values: Array) -> Array:
        dtype = values.dtype if self._fit_single else np.float64
        with np.errstate(over="ignore"):
            standard = values - self.centre.astype(dtype)
            standard /= self.unit.astype(dtype)
        return np.clip(standard, -FARTHEST, FARTHEST, out=standard).astype(np.float32, copy=False)


def _power_reach(sizes: Array, count: Array) -> Array:
    """For columns whose sorted `sizes` fall off like a power: the unit of a Gaussian with the same extremes.

    One such column among many is lost in the tail that is fitted to the rows, and would cross its fence by chance.
    """
    d, n = sizes.shape
    far_rows = np.maximum((_FAR_SHARE * count).astype(int), 2)
    far, near = (sizes[np.arange(d), np.maximum(n - rows, 0)] for rows in (far_rows, 10 * far_rows))
    known = count >= _FEWEST_POWER_ROWS
    exponent = np.minimum(np.log10(np.where(known, far, 1)) - np.log10(np.where(known, near, 1)), 1) - _LIGHT_EXPONENT
    return np.where(exponent > 0, far / _GAUSSIAN_FAR * (_FAR_SHARE / _EXTREME_SHARE) ** exponent, 0)


def _live(unit: Array) -> Array:
    varying = unit[unit > 0]
    if len(varying) < MANY_COLUMNS:
        return unit > 0
    low, high = np.quantile(varying, [0.25, 0.75])
    return unit > (_NEGLIGIBLE * low if high < _ALIKE_RATIO * low else 0)


def bounded(values: Array) -> Array:
    """A float64 copy in which sums and differences are finite."""
    return np.clip(values.astype(np.float64, order="C"), -_LARGEST_VALUE, _LARGEST_VALUE)


def evenly(items: Array, most: int) -> Array:
    return items if len(items) <= most else items[np.arange(most) * len(items) // most]


def transposed(values: Array) -> Array:
    """A copy, made in strips that stay in cache, which is several times faster than NumPy's."""
    columns = np.empty(values.shape[::-1], values.dtype)
    for start in range(0, len(values), _STRIP_ROWS):
        columns[:, start : start + _STRIP_ROWS] = values[start : start + _STRIP_ROWS].T
    return columns


def sorted_columns(values: Array) -> Array:
    """One row for each column."""
    columns = transposed(values)
    columns.sort()
    return columns


def modal_shares(values: Array) -> Array:
    """For each column, the share of the rows that hold its commonest value."""
    ordered, longest = sorted_columns(values), np.ones(values.shape[1])
    columns, places = np.nonzero(ordered[:, 1:] == ordered[:, :-1])
    starts = np.flatnonzero(np.diff(columns * len(values) + places, prepend=-2) > 1)
    np.maximum.at(longest, columns[starts], np.diff(starts, append=len(places)) + 1)
    return longest / len(values)


def least_gaps(ordered: Array) -> Array:
    """For each sorted row, the least distance between two different values. Infinite if there are none."""
    with np.errstate(over="ignore"):
        gaps = np.diff(ordered, axis=1)
    gaps[gaps == 0] = np.inf
    return gaps.min(axis=1, initial=np.inf)


def is_coarse(values: Array, columns: Array, precision: float) -> Array:
    """Whether each row has `coarse_steps` in these columns. Most rows are cleared without being sorted."""
    if len(columns) < _FEWEST_LATTICE_VALUES or not (loops := row_loops(values)):
        return coarse_steps(values.take(columns, axis=1), precision) > 0
    coarse = ~loops.has_close_pair(values, columns, _GAP_ODDS / len(columns) ** 2)
    coarse[coarse] = coarse_steps(values[coarse].take(columns, axis=1), precision) > 0
    return coarse


def coarse_steps(values: Array, precision: float) -> Array:
    """For each row, the step between its values if they are too evenly apart to be continuous, and else zero."""
    if values.shape[1] < _FEWEST_LATTICE_VALUES:
        return np.zeros(len(values))
    ordered = np.sort(values)
    gaps, (low, high) = least_gaps(ordered).astype(np.float64), bounded(ordered[:, [0, -1]].T)
    # Zeros tell nothing, since sparse and padded rows have them too.
    count = (ordered != 0).sum(axis=1)
    coarse = (count >= _FEWEST_LATTICE_VALUES) & (gaps >= (high - low) * _GAP_ODDS / np.maximum(count, 1) ** 2)
    coarse &= np.isfinite(gaps) & (gaps > max(_HARMLESS_SPACING, precision) * np.maximum(-low, high))
    return np.where(coarse, gaps, 0)
