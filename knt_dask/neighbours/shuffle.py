"""Brings the rows of each cell together with Dask's shuffle, and searches the cells, for tables beyond memory."""

import math
import operator
import os
import uuid
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
import partd
import pyarrow as pa
from dask.task_spec import Task

from knt_dask.core.arrays import Array
from knt_dask.io.partitioning import even_spans
from knt_dask.neighbours.cells import TRIAL_ROWS, SphereCells
from knt_dask.neighbours.directions import Directions
from knt_dask.neighbours.links import FoundPairs, Links
from knt_dask.neighbours.pairs import PairSearch
from knt_dask.neighbours.sieve import Sieve
from knt_dask.runtime.frames import lazy_frame
from knt_dask.runtime.memory import machine_bytes
from knt_dask.runtime.runner import current_scheduler
from knt_dask.runtime.schedulers import Worker
from knt_dask.runtime.scratch import scratch_folder
from knt_dask.runtime.stage import Job, Stage
from knt_dask.runtime.table import BlockReader, Table

_CELL_ROWS = 1024
_CELL_BYTES = 2**24
_FEWEST_BUCKETS = 16
# A load is what one task sends into the shuffle or takes from it. Dask copies it several times over, and keeps a few
# under way for each thread. Every load is cut for every bucket, so a very long table takes larger ones if they fit.
_USUAL_LOAD, _LARGEST_LOAD, _WANTED_LOADS = 2**25, 2**28, 1024
_LOADS_IN_MEMORY = 40
_PORTION_BYTES = 2**27
"""Of directions, which is all of a usual partition. Only a longer one is read more than once."""
_LINK = np.dtype([("later", "<i8"), ("earlier", "<i8")])


class _Route(NamedTuple):
    search: PairSearch
    cells: SphereCells
    buckets: Array
    """For each cell, the task that searches it. They rise."""


def cell_count(n: int, d: int) -> int:
    """With √n cells, finding a row's cells costs about as much as comparing it with the rows there."""
    return max(min(n // _CELL_ROWS, math.isqrt(n)), 2 * n * d // _CELL_BYTES, 2)


def search_cells(tables: Sequence[Table], sample: Directions, search: PairSearch) -> FoundPairs:
    """In one read. The tables' rows are numbered in turn, and `sample` is of them all, in random order."""
    n, d = sum(table.n_rows for table in tables), tables[0].n_columns
    distinct = sample.distinct()
    cells = SphereCells.fit(distinct, cell_count(n * len(distinct.rows) // len(sample.rows), d), search.threshold)
    seen = distinct.take(slice(8 * TRIAL_ROWS))
    sizes = np.bincount(cells.places(seen).cell, minlength=len(cells.centres)) + 0.5
    row_bytes = _record(d).itemsize * sizes.sum() / len(seen.rows)
    total = row_bytes * n * len(distinct.rows) / len(sample.rows)
    load = _load_bytes(total)
    shares = sizes / sizes.sum() * max(total / load, _FEWEST_BUCKETS)
    search = search._replace(sieve=Sieve.fit(seen.units(), search.threshold))
    route = _Route(search, cells, np.unique((np.cumsum(shares) - shares).astype(int), return_inverse=True)[1])
    packed = lazy_frame(_packing(tables, route, math.ceil(load / row_bytes)), _parcels([]), "knt-cells")
    with _shuffle_method(total) as method:
        divisions = list(range(route.buckets[-1] + 2))
        sorted_ = packed.set_index("bucket", divisions=divisions, shuffle_method=method).optimize(fuse=False)
        jobs = [Job(partial(_search_bucket, d), (key,)) for key in sorted_.__dask_keys__()]
        graph = {key: _unbuffered(key, task) for key, task in sorted_.__dask_graph__().items()}
        return tables[-1].run(Stage("Searching the cells", jobs, FoundPairs.merge, search, graph=graph))


def _load_bytes(total: float) -> float:
    workers = current_scheduler().workers() or [Worker(1, None)]
    memory = min((worker.memory or machine_bytes()) / worker.threads for worker in workers)
    return min(max(total / _WANTED_LOADS, _USUAL_LOAD), _LARGEST_LOAD, memory / _LOADS_IN_MEMORY)


def _packing(tables: Sequence[Table], route: _Route, load_rows: int) -> Stage[pd.DataFrame]:
    """A row is sent to several cells, so what one step reads is packed by several jobs."""
    steps: dict[Hashable, Job] = {}
    jobs, first, name = [], 0, f"knt-directions-{uuid.uuid4().hex}"
    for table in tables:
        for reader in table.readers():
            for span in even_spans(reader.count, _PORTION_BYTES // (2 * table.n_columns)):
                key = (name, len(steps))
                steps[key] = Job.reading(reader, _read, reader, first, span)
                jobs += [Job(partial(_pack, slice(*part)), (key,)) for part in even_spans(span[1] - span[0], load_rows)]
        first += table.source.n_rows
    sources = {key: task for table in tables for key, task in table.source.graph().items()}
    return Stage("Sorting the rows", jobs, operator.add, route, steps, sources)


class _ScratchFiles(partd.File):
    def append(self, data: Any, lock: bool = True, **_: Any) -> None:
        super().append(data, lock=lock)


def _unbuffered(key: Any, task: Any) -> Any:
    """Dask's own store on one machine keeps gigabytes in memory, and then waits for the disk after every write."""
    if not (isinstance(key, tuple) and key[0].startswith("zpartd-")):
        return task
    return Task(key, _store_in, os.path.join(dask.config.get("temporary-directory"), "cells"))


def _store_in(folder: str) -> Any:
    return partd.PandasBlocks(_ScratchFiles(folder))


@contextmanager
def _shuffle_method(n_bytes: float) -> Iterator[str]:
    """On one machine the rows wait in a folder, which Dask itself would keep until the process ends."""
    scheduler, purpose = current_scheduler(), "Sorting the rows into cells"
    if scheduler.remote:
        scheduler.check_disks(n_bytes, purpose)
        yield "p2p"
        return
    with scratch_folder(n_bytes, purpose) as folder, dask.config.set({"temporary-directory": str(folder)}):
        yield "disk"


def _record(d: int) -> np.dtype[Any]:
    return np.dtype([("row", "<i8"), ("cell", "<i4"), ("values", "<i2", (d,))], align=True)


def _parcels(parcels: list[tuple[int, bool, Array]]) -> pd.DataFrame:
    """A line for each array of records, since a shuffle moves a few large cells much faster than many small ones."""
    # As bytes, since Arrow never lets go of a memory view.
    contents = pa.array([records.tobytes() for _, _, records in parcels], pa.large_binary())
    return pd.DataFrame(
        {
            "bucket": np.array([bucket for bucket, _, _ in parcels], np.int64),
            "are_links": np.array([are_links for _, are_links, _ in parcels], bool),
            "records": pd.arrays.ArrowExtensionArray(contents),
        }
    )


def _read(reader: BlockReader, first: int, span: tuple[int, int], _: _Route, *inputs: Any) -> Directions:
    """This span of the partition's usable rows. The last span reads to the end, where the reader checks for changes."""
    start, stop = (reader.position + edge for edge in span)
    numbers, values = np.empty(stop - start, np.int64), np.empty((stop - start, reader.n_columns), np.int16)
    held = 0
    for block in reader(*inputs):
        if block.position >= stop and span[1] < reader.count:
            break
        at = slice(max(start - block.position, 0), max(stop - block.position, 0))
        rows = Directions.of(first + block.rows[at], block.values[at])
        place = slice(held, held := held + len(rows.rows))
        numbers[place], values[place] = rows
    return Directions(numbers[:held], values[:held])


def _pack(part: slice, route: _Route, portion: Directions) -> pd.DataFrame:
    rows, parcels = portion.take(part), []
    firsts, same = route.search.without_copies(rows)
    if len(same.later):
        links, rows = np.empty(len(same.later), _LINK), rows.take(firsts)
        links["later"], links["earlier"] = same[:2]
        parcels.append((int(rows.rows[0] % (route.buckets[-1] + 1)), True, links))
    places = route.cells.places(rows)
    records = np.zeros(len(places.at), _record(rows.values.shape[1]))
    records["row"], records["values"] = rows.take(places.at)
    records["cell"] = places.cell
    buckets, starts = np.unique(route.buckets[places.cell], return_index=True)
    parcels += [(bucket, False, some) for bucket, some in zip(buckets, np.split(records, starts[1:]), strict=False)]
    return _parcels(parcels)


def _search_bucket(d: int, search: PairSearch, parcels: pd.DataFrame) -> FoundPairs:
    def unpacked(are_links: bool, dtype: np.dtype[Any]) -> Array:
        cells = zip(pa.array(parcels["records"]), parcels["are_links"], strict=True)
        parts = [np.frombuffer(cell.as_buffer(), np.uint8) for cell, kind in cells if kind == are_links]
        return np.concatenate([np.zeros(0, np.uint8), *parts]).view(dtype)

    links, records = unpacked(True, _LINK), unpacked(False, _record(d))
    found = [FoundPairs(same=Links(links["later"], links["earlier"], np.ones(len(links))))]
    order = np.lexsort((records["row"], records["cell"]))
    edges = np.flatnonzero(np.diff(records["cell"][order], prepend=-1, append=-1))
    for at in (order[start:stop] for start, stop in pairwise(edges)):
        found.append(search.in_cell(Directions(records["row"][at], records["values"][at])))
    return FoundPairs(*map(Links.joined, zip(*found, strict=True)))
