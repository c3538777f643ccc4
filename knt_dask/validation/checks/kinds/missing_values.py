"""Missing values, in more rows or in other columns than the baseline had."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial, reduce
from typing import Self

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.row_bits import RowBits
from knt_dask.io.source import RowSource
from knt_dask.runtime.missing import MissingCells, count_missing
from knt_dask.validation.checks.base import Check, Needs
from knt_dask.validation.checks.batch import Batch, Ruling, marker_of
from knt_dask.validation.checks.chance import Frequency
from knt_dask.validation.checks.examples import Examples
from knt_dask.validation.finding import Finding, column_labels, name_set, rows_of, severity_of
from knt_dask.validation.measures.bins import RowSet
from knt_dask.validation.records import PerColumn
from knt_dask.wording import name_columns, percent, plural


@dataclass(frozen=True, eq=False)
class MissingRates:
    incomplete: Frequency
    empty: Frequency
    by_column: PerColumn
    """The counts among the rows that are not empty."""

    @classmethod
    def of(cls, cells: MissingCells | None, n: int, d: int) -> "MissingRates":
        if cells is None:
            return cls(Frequency.scattered(0, n), Frequency.scattered(0, n), np.zeros(d))
        incomplete, empty = (Frequency.scattered(count, n) for count in (cells.n_incomplete, cells.n_empty))
        return cls(incomplete, empty, cells.by_column.astype(np.float64))

    def column(self, at: int) -> Frequency:
        return Frequency.scattered(self.by_column[at], max(self.empty.n - self.empty.rows, 1))


@dataclass(frozen=True, eq=False)
class MissingValues(Check):
    kind, needs, counts_rows = "missing_values", Needs.NOTHING, True
    seen = 'NaN, infinity or nothing, more often than in the baseline. Without one, any under `nan_policy="flag"`'
    cause = "a step that failed, a join that found no match, or a column that is no longer filled"

    usual: MissingRates | None
    """None if it is not known."""
    never: bool
    """Whether the rows are vectors that come whole, so that one missing value cannot be chance."""

    @classmethod
    def learn(cls, examples: Examples) -> Self:
        if not examples.trusted:
            return cls(None, never=False)
        n, cells = examples.missing
        usual = MissingRates.of(cells, n, examples.sample.values.shape[1])
        return cls(usual, never=bool(examples.length_has_meaning and not usual.incomplete.rows))

    def judge(self, batch: Batch) -> Iterator[Ruling]:
        if (cells := batch.facts.table.missing()) is None:
            return
        source, lacking = batch.source, np.flatnonzero(cells.by_column)
        seen, columns, damage = MissingRates.of(cells, *source.shape), lacking, self.never
        if self.usual is None:
            damage = batch.facts.table.nan_policy == "flag"
        elif not self.never:
            columns, damage = self._unusual(seen, self.usual, batch)
            if not (damage or len(columns) or (cells.n_empty and not self.usual.empty.rows)):
                return
        counted = cells if len(columns) == len(lacking) else count_missing(source, columns)
        columns = columns[np.argsort(-cells.by_column[columns], kind="stable")]
        rows = reduce(RowSet.merge, map(_as_set, counted.incomplete_rows()))
        (where, ranges), labels = name_set(source, rows), column_labels(source, columns)
        what = f"missing values in {name_columns(labels)}" if labels else "no values at all"
        finding = Finding(
            kind=self.kind,
            message=f"{rows_of(rows.size, source.n_rows)} {plural(rows.size, 'has', 'have')} {what}: {where}. "
            f"{self._compared(seen, columns, source)}Check for {self.cause}.",
            count=rows.size,
            rows=tuple(rows.first.tolist()),
            ranges=ranges,
            columns=labels,
            damage=damage,
            _severity=severity_of(rows.size / source.n_rows),
        )
        marker = marker_of(RowBits.of(counted.incomplete_rows(), source.n_rows))
        yield Ruling(finding, marker, columns=columns, by_label=partial(_by_label, source, columns))

    @staticmethod
    def _unusual(seen: MissingRates, usual: MissingRates, batch: Batch) -> tuple[Array, bool]:
        """The columns concerned, and whether it is damage. If not, they are those that trusted rows never lacked."""
        lacking, d = np.flatnonzero(seen.by_column), len(seen.by_column)
        too_many = [seen.column(at).outweighs(usual.column(at), batch.related, d) for at in lacking.tolist()]
        if any(too_many) or seen.empty.outweighs(usual.empty, batch.related):
            return lacking[np.array(too_many, bool)], True
        if seen.incomplete.outweighs(usual.incomplete, batch.related):
            return lacking, True
        return lacking[usual.by_column[lacking] == 0], False

    def _compared(self, seen: MissingRates, columns: Array, source: RowSource) -> str:
        if self.usual is None:
            return ""
        if not self.usual.incomplete.rows:
            return f"The baseline had none among its {self.usual.incomplete.n:,.0f} rows. "
        what, now, before = "The rows are empty in", seen.empty, self.usual.empty
        if len(columns):
            what = f"C{name_columns(column_labels(source, columns[:1]))[1:]} is missing in"
            now, before = seen.column(columns[0]), self.usual.column(columns[0])
        usual = percent(before.share) if before.rows else "none"
        return f"{what} {percent(now.share)} of the batch, against {usual} of the baseline. "


def _as_set(rows: Array) -> RowSet:
    span = np.arange(rows[0], rows[-1] + 1)
    return RowSet.of(np.isin(span, rows, kind="table"), int(rows[0]), span)


def _by_label(source: RowSource, columns: Array) -> dict[str | None, int]:
    return count_missing(source, columns, labels=True).labels
