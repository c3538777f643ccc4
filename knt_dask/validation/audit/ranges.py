"""Stretches of rows that differ from the rest, located to the row."""

import math
from typing import Any, NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.audit.bins import Bins
from knt_dask.core.audit.scan import BinScores, Stretch, find_stretches, sharpen
from knt_dask.engines.audit.scoring import Scanned, ScoreFold, Scores, Window, read_windows
from knt_dask.engines.table import Table
from knt_dask.validation.audit.finding import LEVEL

# In standard deviations of a row's score.
_LEAST_GAP = 0.5
_EDGE_ROWS = 256
_PLAIN_SHARE = 0.97
# A score at which one row outweighs the preference for round edges.
_CERTAIN = 10


class RowRange(NamedTuple):
    first: int
    last: int
    size: int
    shifted: bool
    """Whether its mean differs. If not, its distance from the centre does."""
    gap: float
    """The difference, in standard deviations of a row's score."""
    bins: slice


def locate_ranges(table: Table, fold: ScoreFold, scores: Scores, redundancy: float) -> list[RowRange]:
    """Strongest first. Reads the rows near their edges again."""
    counts, normal, squares, _ = scores.sums.dense(fold.bins).T
    binned = BinScores(counts, normal, squares, scores.directions.dense(fold.bins), fold.gauge.direction_freedom)
    stretches = find_stretches(binned, LEVEL, redundancy)
    if not stretches:
        return []
    cuts = [_cuts(stretch, fold.bins) for stretch in stretches]
    windows = [
        Window(fold.bins.start(start), fold.bins.start(stop), stretch.direction)
        for stretch, cut in zip(stretches, cuts, strict=True)
        for start, stop in (cut[:2], cut[2:])
    ]
    edges = read_windows(table, fold, windows)
    ranges: list[RowRange] = []
    for index, (stretch, cut) in enumerate(zip(stretches, cuts, strict=True)):
        items = _items(stretch, binned, fold, slice(*cut[1:3]), edges[2 * index : 2 * index + 2])
        found = _sharpened(stretch, items, fold.bins, binned.freedom)
        if found.gap >= _LEAST_GAP and (clear := _clear_of(found, ranges)):
            ranges.append(clear)
    return ranges


def _cuts(stretch: Stretch, bins: Bins) -> tuple[int, int, int, int]:
    """The bins at which the window round each edge starts and stops. The two never overlap."""
    margin = -(-_EDGE_ROWS // bins.width)
    inner = min(stretch.start + margin, stretch.stop)
    return stretch.start - margin, inner, max(inner, stretch.stop - margin), stretch.stop + margin


class _Items(NamedTuple):
    """The rows of two windows one by one, and the bins between the windows as one item."""

    first: Array
    last: Array
    counts: Array
    scores: Array
    """Summed, less their mean outside stronger stretches."""
    raw: Array
    """A row's log distance or projection. NaN for the bins."""


def _items(stretch: Stretch, binned: BinScores, fold: ScoreFold, middle: slice, windows: list[Scanned]) -> _Items:
    def single(rows: Array, raw: Array) -> _Items:
        scores = fold.gauge.normal_scores(raw) if stretch.direction is None else raw
        return _Items(rows, rows, np.ones(len(rows)), scores - stretch.mean, raw)

    sums = binned.scores if stretch.direction is None else binned.directions @ stretch.direction
    count, total = binned.counts[middle].sum(), sums[middle].sum()
    first, last = fold.bins.start(middle.start), fold.bins.start(middle.stop) - 1
    between = ([first], [last], [count], [total - count * stretch.mean], [np.nan])
    parts: list[Any] = list(zip(single(*windows[0]), between, single(*windows[1]), strict=True))
    items = _Items(*(np.concatenate(part) for part in parts))
    return _Items(*(values[items.counts > 0] for values in items))


def _sharpened(stretch: Stretch, items: _Items, bins: Bins, freedom: float) -> RowRange:
    counts, scores, edges = items.counts, items.scores.copy(), np.append(items.first, items.last[-1] + 1)
    start, stop = np.searchsorted(items.first, [bins.start(stretch.start), bins.start(stretch.stop)]).tolist()
    if stretch.direction is not None:
        # The direction was taken from these very rows, so each leans towards it a little.
        lean = stretch.spread**2 * freedom * (1 - counts[start:stop].sum() / stretch.n)
        scores[start:stop] -= counts[start:stop] * lean / scores[start:stop].sum()
    scores /= stretch.spread
    start, stop = sharpen(edges, counts, scores, start, stop, stretch.n)
    if (inside := _plain_split(items.raw, start, stop)) is not None:
        start, stop = sharpen(edges, counts, _CERTAIN * counts * inside, start, stop, math.inf)
    first, last, size = int(items.first[start]), int(items.last[stop - 1]), int(counts[start:stop].sum())
    gap = scores[start:stop].sum() / max(size * (1 - size / stretch.n), 1)
    covered = slice(first // bins.width, last // bins.width + 1)
    return RowRange(first, last, size, stretch.direction is not None, float(gap), covered)


def _plain_split(raw: Array, start: int, stop: int) -> Array | None:
    """Which items are inside, if one threshold tells. Bounded scores would blur so plain an edge by a row or two."""
    inside, known = np.zeros(len(raw), bool), ~np.isnan(raw)
    inside[start:stop] = True
    if not (inside & known).any() or not (~inside & known).any():
        return None
    within, without = np.median(raw[inside & known]), np.median(raw[~inside & known])
    told = np.where(known, np.abs(raw - within) < np.abs(raw - without), inside)
    agrees = min(told[inside & known].mean(), 1 - told[~inside & known].mean())
    return told if agrees >= _PLAIN_SHARE else None


def _clear_of(found: RowRange, stronger: list[RowRange]) -> RowRange | None:
    """Without the rows that stronger ranges hold, or None if it is mostly their remnant."""
    first, last = found.first, found.last
    for other in stronger:
        if other.first <= last and first <= other.last:
            first, last = (
                (other.last + 1, last) if last - other.last > other.first - first else (first, other.first - 1)
            )
    share = (last + 1 - first) / (found.last + 1 - found.first)
    return found._replace(first=first, last=last, size=round(found.size * share)) if share > 0.5 else None
