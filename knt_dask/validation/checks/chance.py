"""The one way to decide that something is too frequent or too far, at `LEVEL` and allowing for related rows."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from knt_dask.core.arrays import Array
from knt_dask.core.tails import most_negative_binomial, most_poisson
from knt_dask.validation.checks.constants import (
    BULK_SHARE,
    BURST_SHARE,
    CONTENT_FACTOR,
    FEWEST_TAIL_ROWS,
    LEVEL,
    RARE,
    SPOILED_SHARE,
    TAIL_ERROR,
    TAIL_SHARE,
)
from knt_dask.validation.measures.relatedness import INDEPENDENT, Relatedness


class Frequency(NamedTuple):
    """How many of n rows are of some sort, and in how many places. Related rows in one place are one event."""

    rows: float
    places: float
    n: float

    @classmethod
    def of(cls, rows: Array, count: float, n: float, related: Relatedness) -> "Frequency":
        """From the numbers of some of the `count` rows."""
        return cls(count, related.places(rows) * count / max(len(rows), 1), n)

    @classmethod
    def scattered(cls, count: float, n: float) -> "Frequency":
        return cls(count, count, n)

    def is_sound(self, d: int) -> bool:
        return min(self) >= 0 and self.n > 0

    @property
    def share(self) -> float:
        return self.rows / self.n

    def exceeds(self, usual: "Frequency", related: Relatedness = INDEPENDENT, tests: int = 1) -> bool:
        """Whether they are in too many places, or are too many for one burst of related rows."""
        level, clump = LEVEL / tests, math.sqrt(max(usual.rows, 1) / max(usual.places, 1))
        most_rows = self._allowed(usual.rows / clump, usual.n, level) * clump + BURST_SHARE * related.span
        return self.rows > most_rows or self._is_spread(self._allowed(usual.places, usual.n, level), related)

    def outweighs(self, usual: "Frequency", related: Relatedness = INDEPENDENT, tests: int = 1) -> bool:
        """The same for a sort that may be common, so that its odds are compared, by Fisher's exact test."""
        count = round(self.rows - BURST_SHARE * (related.span - 1))
        n, usual_count, usual_n = round(self.n), round(usual.rows), round(usual.n)
        if count * (usual_n - usual_count) <= CONTENT_FACTOR * usual_count * (n - count):
            return False
        return bool(scipy.stats.hypergeom.sf(count - 1, n + usual_n, count + usual_count, n) < LEVEL / tests)

    def exceeds_chance(self, chance: float, related: Relatedness = INDEPENDENT, tests: int = 1) -> bool:
        """The same where a model, and no count, says how likely each row is to be of this sort."""
        return self._is_spread(most_poisson(LEVEL / tests, chance * self.n), related)

    def _is_spread(self, allowed: float, related: Relatedness) -> bool:
        """One family of related rows is never enough."""
        return self.places > max(allowed, related.places_in_a_family)

    def _allowed(self, count: float, n: float, level: float) -> float:
        """The predictive law of a Poisson count, given another, is negative binomial."""
        return max(most_negative_binomial(level, count + 1, n / (n + self.n)), CONTENT_FACTOR * count * self.n / n)


def most_spoiled(n: int) -> int:
    """How many of n trusted rows can be damage: `SPOILED_SHARE` of them, and what chance seldom adds to that."""
    return most_poisson(SPOILED_SHARE, SPOILED_SHARE * n)


class Tail(NamedTuple):
    """The upper tail of a score, by peaks over a threshold: `above` of `n` rows pass `start`, by `scale` each."""

    start: float
    scale: float
    above: float
    n: float
    largest: float
    least: float
    """Nothing below this is damage, however rare."""

    @classmethod
    def of_largest(cls, largest: Array, n: int, least: float) -> "Tail":
        """From at least two of the largest values among n trusted rows, in falling order."""
        count = min(max(FEWEST_TAIL_ROWS, int(TAIL_SHARE * n)), len(largest) - 1, n // 2)
        start = float(largest[count])
        return cls(start, float(largest[:count].mean()) - start, count, n, float(largest[0]), least)

    @classmethod
    def of_bulk(cls, values: Array, least: float) -> "Tail":
        """From values of which the largest may be spoiled."""
        ratio = 5
        start, further = np.quantile(values, [1 - ratio * BULK_SHARE, 1 - BULK_SHARE]).tolist()
        above = max(ratio * BULK_SHARE * len(values), 1)
        return cls(start, (further - start) / math.log(ratio), above, len(values), further, least)

    @classmethod
    def fixed(cls, limit: float, usual: float = 0.0) -> "Tail":
        """Of a score that does not vary in healthy rows."""
        return cls(usual, 0.0, 1.0, 1.0, usual, limit)

    def is_sound(self, d: int) -> bool:
        return 1 <= self.above <= self.n

    def limit(self, chance: float = RARE) -> float:
        """The value that a healthy row passes with this chance."""
        # The predictive law, which is wider than the exponential for a scale that was estimated from few rows.
        steps = self.above * ((self.above / self.n / chance) ** (1 / self.above) - 1)
        beyond_largest = max(-math.log(self.n * chance), 1)
        return max(self.least, self.start + self.scale * steps, self.largest + self.scale * beyond_largest)

    def is_too_far(self, excess: float, n: float) -> bool:
        """Whether a row that lies this far past the limit is unlikely even among n rows."""
        return excess > self.limit(LEVEL / n) - self.limit()


def too_many_past_limit(seen: Frequency, related: Relatedness = INDEPENDENT) -> bool:
    """Healthy rows pass the limit of a `Tail` now and then."""
    return seen.exceeds_chance(TAIL_ERROR * RARE, related)
