"""What a check judges, and what it gives back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.folds import Analysis
from knt_dask.core.row_bits import RowBits
from knt_dask.io.source import RowSource
from knt_dask.validation.checks.chance import Frequency
from knt_dask.validation.checks.diagnosis import Fault
from knt_dask.validation.finding import Finding
from knt_dask.validation.measures.bins import LISTED_ROWS, RowSet
from knt_dask.validation.measures.facts import SurveyFacts
from knt_dask.validation.measures.relatedness import Relatedness
from knt_dask.validation.measures.rows import MeasuredRows

_KEPT_ROWS, _KEPT_VALUES = 2**10, 2**19

Marker = Callable[[MeasuredRows], Array]
"""Tells, of any rows of the table, which of them a finding counts. It is sent to workers."""


def marker_of(bits: RowBits) -> Marker:
    return partial(_is_among, bits)


def _is_among(bits: RowBits, rows: MeasuredRows) -> Array:
    return bits.has(rows.numbers)


class Ruling(NamedTuple):
    finding: Finding
    marker: Marker | None = None
    """None if the finding concerns the table as a whole, or if its rows must first be located."""
    locate: Callable[[], Analysis[Marker]] | None = None
    """Gives the marker, where that may take further reads."""
    columns: Array | None = None
    """The positions of columns whose other faults are symptoms of this one."""
    by_label: Callable[[], Mapping[str | None, int]] | None = None
    """Counts its rows for each label, where some were left out and so reach no marker."""


class MarkedRows(NamedTuple):
    """The rows that one check marked. The worst are kept whole, worst first, for a second look."""

    every: RowSet
    rows: Array
    excess: Array
    values: Array

    @staticmethod
    def worst(excess: Array, d: int) -> Array:
        """The indices of those to keep. Ties go to the earlier row."""
        return np.argsort(-excess, kind="stable")[: min(_KEPT_ROWS, max(1, _KEPT_VALUES // d))]

    def merge(self, later: "MarkedRows") -> "MarkedRows":
        if not later.every.size:
            return self
        rows, excess, values = map(np.concatenate, zip(self[1:], later[1:], strict=True))
        kept = self.worst(excess, values.shape[1])
        return MarkedRows(self.every.merge(later.every), rows[kept], excess[kept], values[kept])

    def joined(self, others: "MarkedRows") -> "MarkedRows":
        """With a few more rows, from anywhere in the table."""
        first = np.sort(np.append(self.every.first, others.rows))[:LISTED_ROWS]
        every = self.every._replace(size=self.every.size + others.every.size, first=first)
        return self.merge(others._replace(every=others.every._replace(runs=self.every.runs[:0])))._replace(every=every)

    def only(self, chosen: Array) -> "MarkedRows":
        """Those of the kept rows that are chosen. Rows that were not kept are taken to go the same way."""
        if chosen.all():
            return self
        every = RowSet.of(np.zeros(0, bool), 0, self.rows[:0])._replace(size=round(self.every.size * chosen.mean()))
        return MarkedRows(every, self.rows[chosen], self.excess[chosen], self.values[chosen])


@dataclass(kw_only=True)
class Batch:
    """All that the reads found of the rows that are being judged."""

    facts: SurveyFacts
    drawn: MeasuredRows
    """Rows drawn uniformly."""
    sample: MeasuredRows
    """The distinct ones among them."""
    related: Relatedness
    trusted: bool
    """Whether the checks learnt from a baseline, and not from these rows."""
    trusted_rows: Array | None
    """A uniform sample of the baseline's."""
    states: Mapping[str, Any]
    """Those of each check's own folds."""
    among: int
    """How many rows a single far one must be unlikely among. For a batch of a stream that is more than its own."""
    marked: dict[str, MarkedRows] = field(default_factory=dict)
    """For each kind, the rows that nothing else explains."""
    markers: dict[str, Marker] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)

    @property
    def source(self) -> RowSource:
        return self.facts.source

    @property
    def n(self) -> int:
        return self.facts.n

    @property
    def drawn_share(self) -> float:
        return len(self.drawn) / self.n

    @property
    def standard(self) -> str:
        """What messages compare the rows with."""
        return "the baseline" if self.trusted else "the bulk of the table"

    def measured(self, marked: MarkedRows) -> MeasuredRows:
        return MeasuredRows(marked.values, marked.rows, self.sample.model, self.sample.precision)

    def frequency(self, marked: MarkedRows) -> Frequency:
        return Frequency.of(marked.rows, marked.every.size, self.n, self.related)

    def had(self, usual: Frequency, otherwise: str) -> str:
        """A sentence on how many such rows the baseline had."""
        if not self.trusted:
            return otherwise
        return f"The baseline had {f'{usual.rows:,.0f}' if usual.rows else 'none'} among its {usual.n:,.0f} rows."
