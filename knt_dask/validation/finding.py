"""One thing that was found, and how its message names rows and columns."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from knt_dask.core.records import Public
from knt_dask.io.source import RowSource
from knt_dask.validation.measures.bins import RowSet
from knt_dask.wording import listing, percent, plural, printable

LEVEL = 1e-5
"""The chance that Gaussian rows give any one kind of finding, before its size is looked at."""
SHORTEST_RANGE = 5

Ranges = tuple[tuple[int, int], ...]


@dataclass(frozen=True, kw_only=True)
class Finding(metaclass=Public):
    """Damage, or a description of how the rows differ from Gaussian ones or from a baseline.

    Attributes
    ----------
    kind
        A fixed name for programs, such as "zero_rows" or "heavy_tails".
    message
        What was seen and what to check, in plain words.
    count
        How many rows are concerned, or columns for a kind that ends in "columns". None if it is the table as a whole.
    rows
        Up to 20 of those rows, counted from 0 in the source.
    ranges
        The first and the last row of each stretch concerned.
    columns
        The names of the columns concerned, or their positions from 0 if they have none.
    damage
        Whether something is broken. If not, the finding only describes the data.
    allowed
        Whether it is within the share that `allow` gives its kind, and so does not fail the gate.
    ids
        With `id`, the id of each of the `rows`.
    shown
        With `show`, the text of those columns for each of the `rows`, cut to 500 characters.
    """

    kind: str
    message: str
    count: int | None = None
    rows: tuple[int, ...] = ()
    ranges: Ranges = ()
    columns: tuple[str | int, ...] = ()
    damage: bool = False
    allowed: bool = False
    ids: tuple[str | int | None, ...] = ()
    shown: tuple[dict[str, str | None], ...] = field(default=(), hash=False)
    _severity: float = field(default=0.0, repr=False, compare=False)
    _ids_at: int | None = field(default=None, repr=False, compare=False)
    """Where the message begins to list the ids."""

    @property
    def _above_quotes(self) -> str:
        """The message, without the ids if they stand beside the quoted rows."""
        return self.message[: self._ids_at] if self.shown else self.message

    def _quotes(self, most: int) -> list[tuple[str, str]]:
        """For the first rows that are shown: the id or number, and the texts on one line."""
        lines = (" | ".join(" ".join((text or "").split()) for text in texts.values()) for texts in self.shown[:most])
        return list(zip(map(str, self.ids or self.rows), lines, strict=False))

    def to_dict(self) -> dict[str, Any]:
        """The public fields as strict JSON."""
        return {
            "kind": self.kind,
            "message": self.message,
            "count": self.count,
            "rows": list(self.rows),
            "ranges": [list(pair) for pair in self.ranges],
            "columns": list(self.columns),
            "damage": self.damage,
            "allowed": self.allowed,
            "ids": list(self.ids),
            "shown": [dict(row) for row in self.shown],
        }

    def __str__(self) -> str:
        return self.message


def severity_of(share: float) -> float:
    """For damage to this share of the rows: 1 for all, 0.75 for one in a hundred, 0.25 for one in a million."""
    return 1 + math.log10(share) / 8


def rows_of(count: int, n: int, *, exact: bool = True) -> str:
    """Such as "10,000 rows (1%)", to open a sentence."""
    if count == n:
        return f"All {n:,} rows"
    number = f"{count:,}" if exact else f"About {float(f'{count:.2g}'):,.0f}"
    return f"{number} {plural(count, 'row', 'rows')} ({percent(count / n)})"


def column_labels(source: RowSource, positions: Iterable[int]) -> tuple[str | int, ...]:
    return tuple(int(at) if source.columns is None else source.columns[at] for at in positions)


def name_rows(source: RowSource | None, rows: Sequence[int], total: int = 0) -> str:
    numbers = listing((f"{row:,}" for row in rows), total)
    return f"{plural(max(total, len(rows)), 'row', 'rows')} {numbers}{_place(source, rows[0])}"


def name_ranges(source: RowSource, ranges: Ranges, total: int = 0) -> str:
    return f"rows {listing((f'{first:,} to {last:,}' for first, last in ranges), total)}{_place(source, ranges[0][0])}"


def name_set(source: RowSource, rows: RowSet) -> tuple[str, Ranges]:
    """By its ranges if they hold most of it, and else by its first rows."""
    ranges, covered = rows.ranges(SHORTEST_RANGE)
    if 2 * covered < rows.size:
        return name_rows(source, rows.first.tolist(), rows.size), ()
    others = f", and {rows.size - covered:,} elsewhere" if covered < rows.size else ""
    return name_ranges(source, ranges) + others, ranges


def _place(source: RowSource | None, row: int) -> str:
    """Where the source has a better name for a row than its number, such as a line of a file."""
    place = f"row {row}" if source is None else source.locate(row)
    return "" if place.replace(",", "") == f"row {row}" else f" (starting at {printable(place)})"
