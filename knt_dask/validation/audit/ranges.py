"""Stretches of rows that differ from the rest, located to the row."""

import math
from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.audit.bins import Bins
from knt_dask.core.audit.scan import BinScores, Stretch, find_stretches, sharpen
from knt_dask.engines.audit.scoring import ScoreFold, Scores, Window, read_windows
from knt_dask.engines.table import Table
from knt_dask.validation.audit.finding import LEVEL

# In standard deviations of a row's score.
_LEAST_GAP = 0.5
_EDGE_ROWS = 256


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
        found = _sharpened(stretch, binned, fold.bins, slice(*cut[1:3]), *edges[2 * index : 2 * index + 2])
        if found.gap >= _LEAST_GAP and (clear := _clear_of(found, ranges)):
            ranges.append(clear)
    return ranges


def _cuts(stretch: Stretch, bins: Bins) -> tuple[int, int, int, int]:
    """The bins at which the window round each edge starts and stops. The two never overlap."""
    margin = -(-_EDGE_ROWS // bins.width)
    inner = min(stretch.start + margin, stretch.stop)
    return stretch.start - margin, inner, max(inner, stretch.stop - margin), stretch.stop + margin


def _sharpened(
    stretch: Stretch,
    binned: BinScores,
    bins: Bins,
    middle: slice,
    left: tuple[Array, Array],
    right: tuple[Array, Array],
) -> RowRange:
    """Between the windows `left` and `right`, the bins in `middle` stand as one item."""
    sums = binned.scores if stretch.direction is None else binned.directions @ stretch.direction
    rows = np.concatenate([left[0], [bins.start(middle.start)], right[0]])
    counts = np.concatenate([np.ones(len(left[0])), [binned.counts[middle].sum()], np.ones(len(right[0]))])
    scores = np.concatenate([left[1], [sums[middle].sum()], right[1]]) - counts * stretch.mean
    lasts = np.concatenate([left[0], [bins.start(middle.stop) - 1], right[0]])
    rows, lasts, scores, counts = (values[counts > 0] for values in (rows, lasts, scores, counts))
    start, stop = np.searchsorted(rows, [bins.start(stretch.start), bins.start(stretch.stop)]).tolist()
    if stretch.direction is not None:
        # The direction was taken from these very rows, so each leans towards it a little.
        lean = stretch.spread**2 * binned.freedom * (1 - counts[start:stop].sum() / stretch.n)
        scores[start:stop] -= counts[start:stop] * lean / scores[start:stop].sum()
    scores /= stretch.spread
    start, stop = sharpen(np.append(rows, lasts[-1] + 1), counts, scores, start, stop, stretch.n)
    first, last, size = int(rows[start]), int(lasts[stop - 1]), int(counts[start:stop].sum())
    gap = scores[start:stop].sum() / max(size * (1 - size / stretch.n), 1)
    covered = slice(first // bins.width, math.ceil((last + 1) / bins.width))
    return RowRange(first, last, size, stretch.direction is not None, float(gap), covered)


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
