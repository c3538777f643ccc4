"""One thing that the audit found."""

import math
from dataclasses import dataclass, field
from typing import Any

Ranges = tuple[tuple[int, int], ...]
LEVEL = 1e-5
"""The chance that Gaussian rows give any one kind of finding, before its size is looked at."""


@dataclass(frozen=True, kw_only=True)
class Finding:
    """Something in the data that a Gaussian sample would not show.

    Attributes
    ----------
    kind
        A fixed name for programs, such as "zero_rows" or "heavy_tails".
    message
        What was seen and what to check, in plain words.
    count
        How many rows are concerned, or columns for "constant_columns". None if it is the table as a whole.
    rows
        Up to 20 of those rows, counted from 0 in the source.
    ranges
        The first and the last row of each stretch concerned.
    columns
        The names of the columns concerned, or their positions from 0 if they have none.
    """

    kind: str
    message: str
    count: int | None = None
    rows: tuple[int, ...] = ()
    ranges: Ranges = ()
    columns: tuple[str | int, ...] = ()
    _severity: float = field(default=0.0, repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """The public fields as strict JSON."""
        return {
            "kind": self.kind,
            "message": self.message,
            "count": self.count,
            "rows": list(self.rows),
            "ranges": [list(pair) for pair in self.ranges],
            "columns": list(self.columns),
        }

    def __str__(self) -> str:
        return self.message


def severity_of(share: float) -> float:
    """For damage to this share of the rows: 1 for all, 0.75 for one in a hundred, 0.25 for one in a million."""
    return 1 + math.log10(share) / 8
