"""A set of rows of any size, in constant memory."""

from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array

LISTED_ROWS = 20
_LONGEST_RUNS = 10
_POSITION, _LENGTH, _FIRST, _LAST = range(4)


class RowSet(NamedTuple):
    """How many rows there are, the first few, and the longest runs of consecutive ones."""

    size: int
    first: Array
    runs: Array
    """Position, length, first row and last row. The outermost two are kept too, since a merge may lengthen them."""

    @classmethod
    def of(cls, chosen: Array, position: int, rows: Array) -> "RowSet":
        """The `rows` where `chosen` is true. Omitted rows have no position, so they do not break a run."""
        starts, stops = np.flatnonzero(np.diff(chosen, prepend=False, append=False)).reshape(-1, 2).T
        runs = np.column_stack([position + starts, stops - starts, rows[starts], rows[stops - 1]])
        return cls(int(np.count_nonzero(chosen)), rows[chosen][:LISTED_ROWS].copy(), _pruned(runs))

    def merge(self, later: "RowSet") -> "RowSet":
        runs = np.concatenate([self.runs, later.runs])
        seam = len(self.runs)
        if 0 < seam < len(runs) and runs[seam - 1, _POSITION] + runs[seam - 1, _LENGTH] == runs[seam, _POSITION]:
            runs[seam - 1, _LENGTH] += runs[seam, _LENGTH]
            runs[seam - 1, _LAST] = runs[seam, _LAST]
            runs = np.delete(runs, seam, axis=0)
        return RowSet(self.size + later.size, np.concatenate([self.first, later.first])[:LISTED_ROWS], _pruned(runs))

    def ranges(self, shortest: int) -> tuple[tuple[tuple[int, int], ...], int]:
        """The first and last row of the longest runs, in row order, and how many rows they hold."""
        runs = self.runs[np.sort(_longest(self.runs))]
        runs = runs[runs[:, _LENGTH] >= shortest]
        return tuple((int(run[_FIRST]), int(run[_LAST])) for run in runs), int(runs[:, _LENGTH].sum())


def _longest(runs: Array) -> Array:
    return np.argsort(-runs[:, _LENGTH], kind="stable")[:_LONGEST_RUNS]


def _pruned(runs: Array) -> Array:
    return runs[np.union1d(_longest(runs), [0, len(runs) - 1])] if len(runs) else runs
