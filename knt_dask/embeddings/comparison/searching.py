"""The neighbours of a sample of the items, in each table and in an index that mixes the two."""

from typing import Any, NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.folds import Block, Fold, only
from knt_dask.core.hashing import mix
from knt_dask.core.row_bits import RowBits
from knt_dask.embeddings.comparison import movement
from knt_dask.embeddings.comparison.movement import STRETCH_ROWS, Movement
from knt_dask.embeddings.comparison.pairing import Pairing, RowNotes
from knt_dask.neighbours.directions import with_lengths
from knt_dask.neighbours.nearest import NOBODY, NearestFold, Neighbours
from knt_dask.neighbours.samples import overlaps
from knt_dask.runtime.driver import analyse
from knt_dask.runtime.table import Table, changed_while_read

_QUERIES = 1024
# So many items that seem to have changed most are searched too, by each way of guessing that.
_SUSPECTS = 128
_MOST_STRETCHES, _STRETCH_VALUES = 256, 2**24
# Of so many times k neighbours, k are all but sure to be in a given half of the items.
_DEPTH = 4


class Searched(NamedTuple):
    items: Array
    """Places among the paired items. The first `n_drawn` are a uniform sample."""
    n_drawn: int
    recalls: Array
    similarities: Array | None
    mixed_recalls: Array | None
    stretches: Array
    shifts: Array


def search(
    tables: tuple[Table, Table], notes: RowNotes, pairing: Pairing, moves: Movement | None, k: int, seed: int
) -> Searched:
    """`notes` are the first table's. It takes two reads of each table."""
    n, widths = len(pairing.first), [table.n_columns for table in tables]
    lots = mix(mix(notes.keys[pairing.first]) + np.uint64(seed % 2**64))
    drawn, stretches = _lowest(lots, _QUERIES), _stretches(n, max(widths))
    suspects = np.zeros(0, int) if moves is None else _lowest(-moves.bits, _SUSPECTS)
    read = np.unique(np.concatenate([drawn, suspects, stretches.ravel()]))
    values = [_rows_at(table, rows[read]) for table, rows in zip(tables, (pairing.first, pairing.second), strict=True)]
    units = [one / lengths[:, None] for one, lengths in map(with_lengths, values)]
    centred = list(map(movement.centred, units))
    suspects = np.append(suspects, read[_lowest(movement.agreements(*centred), _SUSPECTS)])
    items = np.append(drawn, np.setdiff1d(suspects, drawn))
    at = np.searchsorted(read, items)

    def fold(queries: int, among: int, k: int, some: Any = slice(None), n_queries: int | None = None) -> NearestFold:
        rows = (pairing.first, pairing.second)[among]
        mask = RowBits.of([rows[some]], tables[among].source.n_rows)
        return NearestFold.of(values[queries][at[:n_queries]], rows[items[:n_queries]], k, among=mask)

    # The mixed index takes half of the items from each table, and is asked with the first table's vectors.
    from_second = lots % np.uint64(2) == 1
    crossing = () if moves is None else (fold(0, 1, k, from_second, len(drawn)),)
    first = analyse(tables[0], lambda _: only(fold(0, 0, _DEPTH * k if crossing else k)))
    second, *crossed = analyse(tables[1], lambda _: only((fold(1, 1, k), *crossing)))

    def recalls(rows: Array) -> Array:
        """Rows that are equal in the first table are equally good neighbours."""
        return overlaps(notes.contents[first.rows[: len(rows), :k]], notes.contents[rows])

    def in_first(found: Neighbours) -> Neighbours:
        return found._replace(rows=pairing.first[np.searchsorted(pairing.second, found.rows)])

    mixed = None
    if crossed:
        own = Neighbours(*(field[: len(drawn)] for field in first))
        is_gone = RowBits.of([pairing.first[from_second]], len(notes.keys)).has(own.rows) | (own.rows == NOBODY)
        kept = own._replace(similarities=np.where(is_gone, -np.inf, own.similarities))
        mixed = recalls(in_first(crossed[0]).merge(kept).rows)
    similarities = None if moves is None else np.vecdot(units[0][at], units[1][at]).clip(-1, 1)
    shifts = (
        movement.shifts(*(one[np.searchsorted(read, stretches)] for one in centred))
        if len(stretches)
        else stretches[:, 0]
    )
    return Searched(items, len(drawn), recalls(in_first(second).rows), similarities, mixed, stretches, shifts)


def _lowest(values: Array, count: int) -> Array:
    """Their places. Ties go to the earlier."""
    limit = np.partition(values, last := min(count, len(values)) - 1)[last]
    low = np.flatnonzero(values <= limit)
    return low[np.argsort(values[low], kind="stable")[:count]]


def _stretches(n: int, d: int) -> Array:
    """Runs of items, spread evenly from the first to the last."""
    length = min(n, STRETCH_ROWS)
    count = min(n // length, _MOST_STRETCHES, _STRETCH_VALUES // (d * length)) if 2 * n >= STRETCH_ROWS else 0
    return np.linspace(0, n - length, count).astype(int)[:, None] + np.arange(length)


def _rows_at(table: Table, rows: Array) -> Array:
    wanted = np.sort(rows)
    values = np.concatenate(analyse(table, lambda _: only(_RowsFold(wanted))))
    if len(values) != len(rows):
        raise changed_while_read()
    return values[np.searchsorted(wanted, rows)]


class _RowsFold(Fold[list[Array]]):
    label = "Drawing the queries"

    def __init__(self, rows: Array) -> None:
        self.rows = rows

    def chunk(self, block: Block) -> list[Array]:
        return [block.values[np.isin(block.rows, self.rows)]]

    @staticmethod
    def merge(first: list[Array], second: list[Array]) -> list[Array]:
        return first + second
