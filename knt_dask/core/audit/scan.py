"""The search for stretches of rows that differ from the rest: first among bins, then row by row at the edges."""

import math
from typing import NamedTuple

import numpy as np
from scipy.stats import chi2

from knt_dask.core.arrays import Array

_MOST_STRETCHES = 8
_FEWEST_ROWS = 8
# Where nearly all rows score alike, one odd row would otherwise pass for a stretch.
_LEAST_VARIANCE = 0.5
# Batches tend to end at round row numbers. Such an edge wins over one up to this much likelier, on the log scale.
_ROUND_EDGE_PRIOR = 7.0
_ROUND_NUMBERS = np.array(sorted([10**power for power in range(1, 4)] + [2**power for power in range(5, 12)]))


class Stretch(NamedTuple):
    """The bins `start` to `stop`, whose rows differ in distance from the centre or, given one, along a direction."""

    start: int
    stop: int
    direction: Array | None
    mean: float
    spread: float
    """That of a row's score, negative if the stretch's scores are low."""
    n: float
    """With `mean` and `spread`: of the rows that no stronger stretch has taken."""


class BinScores(NamedTuple):
    counts: Array
    scores: Array
    """Sums of normal scores of the distance."""
    squares: Array
    directions: Array
    """Sums of unit vectors."""
    freedom: float


def find_stretches(bins: BinScores, level: float, redundancy: float) -> list[Stretch]:
    """Strongest first. Each is significant at `level` among all stretches, with its stronger ones taken out."""
    active = np.ones(len(bins.counts), bool)
    level /= len(active) ** 2
    found: list[Stretch] = []
    while len(found) < _MOST_STRETCHES and bins.counts[active].sum() >= 2 * _FEWEST_ROWS:
        stretch = _strongest(bins, active, level, redundancy)
        if stretch is None:
            break
        found.append(stretch)
        active[stretch.start : stretch.stop] = False
    return found


def _strongest(bins: BinScores, active: Array, level: float, redundancy: float) -> Stretch | None:
    counts = bins.counts * active
    n, weights = counts.sum(), _weights(counts, active)
    mean, centre = bins.scores[active].sum() / n, bins.directions[active].sum(axis=0) / n

    def strongest(sums: Array, variance: float, freedom: float) -> tuple[float, int, int, Array]:
        """The statistic's excess over its null mean, or zero if it is not significant; where; and the sum there."""
        sums = sums * active[:, None]
        statistic, start, stop = _best_interval(sums, weights)
        statistic /= variance * redundancy
        excess = statistic - freedom if statistic > chi2.isf(level, freedom) else 0
        return excess, start, stop, sums[start:stop].sum(axis=0)

    variance = max(bins.squares[active].sum() / n - mean**2, _LEAST_VARIANCE)
    sideways = max(1 - centre @ centre, _LEAST_VARIANCE) / bins.freedom
    radial, start, stop, total = strongest((bins.scores - counts * mean)[:, None], variance, 1)
    shifted, first, last, shift = strongest(bins.directions - np.outer(counts, centre), sideways, bins.freedom)
    if shifted > radial:
        direction = shift / np.linalg.norm(shift)
        return Stretch(first, last, direction, centre @ direction, math.sqrt(sideways), n)
    return Stretch(start, stop, None, mean, math.copysign(math.sqrt(variance), total[0]), n) if radial else None


def _weights(counts: Array, active: Array) -> Array:
    """One over the variance of a centred sum from each bin edge to each, and zero where there is no such stretch."""
    ends = np.concatenate([[0], np.cumsum(counts)])
    sizes = ends - ends[:, None]
    taken = np.concatenate([[0], np.cumsum(~active)])
    allowed = (sizes >= _FEWEST_ROWS) & (sizes <= ends[-1] / 2) & (taken == taken[:, None])
    weights = np.divide(ends[-1], sizes * (ends[-1] - sizes), out=np.zeros(sizes.shape), where=allowed)
    # Two halves differ from each other equally. The later one is named, whatever the rounding.
    return weights * (1 + 1e-9 * np.arange(len(ends)))


def _best_interval(sums: Array, weights: Array) -> tuple[float, int, int]:
    running = np.concatenate([np.zeros((1, sums.shape[1])), np.cumsum(sums, axis=0)])
    statistics = running @ running.T
    lengths = statistics.diagonal().copy()
    statistics *= -2
    statistics += lengths
    statistics += lengths[:, None]
    statistics *= weights
    start, stop = np.unravel_index(statistics.argmax(), statistics.shape)
    return float(statistics[start, stop]), int(start), int(stop)


def sharpen(rows: Array, counts: Array, sums: Array, start: int, stop: int, n: float) -> tuple[int, int]:
    """The likeliest slice of items to have a raised mean, found from `start` and `stop` one edge at a time.

    An item begins at one of `rows`, and has a count and a sum of standardised scores. `rows` ends with one more.
    """
    sizes, totals = (np.concatenate([[0], np.cumsum(values)]) for values in (counts, sums))
    roundness = np.max(np.where(rows[:, None] % _ROUND_NUMBERS == 0, _ROUND_NUMBERS, 1), axis=1)
    prior = np.minimum(np.log(roundness), _ROUND_EDGE_PRIOR)

    def likelihood(size: Array, total: Array) -> Array:
        possible = (size > 0) & (size < n) & (total > 0)
        return np.divide(total**2 / 2, size * (1 - size / n), out=np.full(len(size), -np.inf), where=possible)

    for _ in range(3):
        start = int(np.argmax(likelihood(sizes[stop] - sizes, totals[stop] - totals) + prior))
        stop = int(np.argmax(likelihood(sizes - sizes[start], totals - totals[start]) + prior))
    return start, stop
