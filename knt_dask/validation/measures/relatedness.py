"""How rows are related, as the passages of a document are: one description, fitted on a sample."""

from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.sampling import DrawnRows, Related
from knt_dask.validation.measures.columns import evenly
from knt_dask.validation.measures.scales import ColumnScales

LONGEST_SPAN = 256
"""The farthest apart that two rows of a sample are compared."""
# In standard errors. Independent rows pass it about once in 10,000 samples.
_SIGNIFICANT = 3.7
# Standardised values are cut off here, so that no few rows decide.
_LIMIT = 3.0
_MOST_COLUMNS = 256
_FEWEST_PAIRS = 16
_PLACES_PER_SPAN = 4


class RowFamilies(NamedTuple):
    """The family of every row of one table, from its labels."""

    rows: Array
    keys: Array

    def count_among(self, rows: Array) -> int:
        return len(np.unique(self.keys[np.searchsorted(self.rows, rows)]))


class Relatedness(NamedTuple):
    span: int
    """About how many rows form one family: 1 if they are independent."""
    families: RowFamilies | None = None
    """Of the rows that are being judged. Without them, relatives are taken to lie side by side."""

    @classmethod
    def fit(cls, sample: DrawnRows, scales: ColumnScales, *, n: int, related: Related = "auto") -> "Relatedness":
        """From a sample of the n rows, in row order, unless `related` says it."""
        if related == "labels":
            return cls(family_size(sample.families, n))
        if related != "auto":
            return cls(max(int(related), 1))
        scores = evenly(scales.standardise(sample.values, _LIMIT).T, _MOST_COLUMNS).T
        return cls(_span(np.ascontiguousarray(scores - scores.mean(axis=0)), sample.positions))

    def with_labels(self, every_row: DrawnRows | None = None) -> "Relatedness":
        """They are needed only if the families are scattered. Otherwise stretches are finer places."""
        if every_row is None:
            return self
        keys = every_row.families
        is_scattered = np.count_nonzero(keys[1:] != keys[:-1]) >= len(np.unique(keys))
        return self._replace(families=RowFamilies(every_row.rows, keys)) if is_scattered else self

    def is_sound(self, d: int) -> bool:
        return self.span >= 1

    def places(self, rows: Array) -> int:
        """In how many places these rows lie: families, or else stretches so short that strangers seldom share one."""
        if self.families is not None:
            return self.families.count_among(rows)
        return len(np.unique(rows // max(1, self.span // _PLACES_PER_SPAN)))

    @property
    def places_in_a_family(self) -> int:
        """The most that one family covers. It is 0 for independent rows, of which a single one can be damage."""
        if self.span == 1:
            return 0
        return min(self.span, _PLACES_PER_SPAN + 1) if self.families is None else 1


INDEPENDENT = Relatedness(1)


def family_size(keys: Array, n: int) -> int:
    """The mean size of a row's family among n rows, from how often the keys of a sample coincide."""
    counts = np.unique(keys, return_counts=True)[1]
    return 1 + round((n - 1) * float(counts @ (counts - 1)) / max(len(keys) * (len(keys) - 1), 1))


def _span(scores: Array, positions: Array) -> int:
    """Three times the mean distance between rows, weighted by their covariance.

    For equal documents that is their length. Among unequal ones the long count most, as they make the longest bursts.
    """
    lags = [lag for lag in 2 ** np.arange(LONGEST_SPAN.bit_length()) if lag < len(scores)]
    if not lags:
        return 1
    products = np.concatenate([np.vecdot(scores[lag:], scores[:-lag]) for lag in lags]).astype(np.float64)
    distances = np.concatenate([positions[lag:] - positions[:-lag] for lag in lags])
    octaves, curve = np.log2(distances).astype(int), list[tuple[float, float]]()
    for octave in range(LONGEST_SPAN.bit_length()):
        if len(some := products[octaves == octave]) < _FEWEST_PAIRS:
            continue
        curve.append((float(distances[octaves == octave].mean()), max(float(some.mean()), 0)))
        if some.sum() <= _SIGNIFICANT * np.linalg.norm(some):
            break
    if len(curve) < 2:
        return 1
    apart, covariance = np.array(curve).T
    weights = np.gradient(apart) * covariance
    return round(3 * float(apart @ weights / weights.sum()))
