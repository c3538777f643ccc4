"""Models of the trusted rows that each leave one part out, so that every row can be scored as a new one would be."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.hashing import mix
from knt_dask.core.sampling import DrawnRows, Related
from knt_dask.runtime.stage import at_once
from knt_dask.validation.measures.rows import MeasuredRows
from knt_dask.validation.measures.whitening import ShrunkWhitening

PARTS = 5


@dataclass(frozen=True)
class CrossFit:
    sample: DrawnRows
    """Distinct rows, with related ones next to each other."""
    n: int
    by_family: bool
    at_random: bool
    """Whether the order of the rows is said to mean nothing."""
    precision: float
    models: tuple[ShrunkWhitening, ...] = ()

    @classmethod
    def of(cls, sample: DrawnRows, *, n: int, precision: float, related: Related) -> "CrossFit":
        fit = cls(sample, n, len(np.unique(sample.families)) >= 2 * PARTS, not related, precision)
        return replace(fit, models=tuple(at_once(*(partial(fit._without, part) for part in range(PARTS)))))

    def _without(self, part: int) -> ShrunkWhitening:
        others = self.sample.values[self.sample_parts != part]
        return ShrunkWhitening.fit(others if len(others) else self.sample.values)

    def without_sample(self) -> "CrossFit":
        """All that a worker needs."""
        return replace(self, sample=self.sample.take(np.zeros(0, int)))

    def parts(self, positions: Array, families: Array) -> Array:
        """Whole families, or else long runs of rows, which part few relatives."""
        if not (self.by_family or self.at_random):
            return positions * PARTS // self.n
        return ((families if self.by_family else mix(positions + 1)) % np.uint64(PARTS)).astype(np.int64)

    @property
    def sample_parts(self) -> Array:
        return self.parts(self.sample.positions, self.sample.families)

    def measured(self, values: Array, numbers: Array, parts: Array) -> Iterator[MeasuredRows]:
        """The rows of each part in turn, under the model that left it out."""
        for part in np.unique(parts):
            rows = MeasuredRows(values, numbers, self.models[part], self.precision)
            yield rows if (parts == part).all() else rows.take(parts == part)


def in_row_order(by_part: Sequence[Array], parts: Array) -> Array:
    """Joins what was computed part by part."""
    return np.concatenate(by_part)[np.argsort(np.argsort(parts, kind="stable"))]
