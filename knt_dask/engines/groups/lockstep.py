"""Large groups stay where they are: each read of the table serves one pass of every group."""

from collections.abc import Generator, Mapping
from functools import partial
from typing import Any

from knt_dask.core.arrays import Array
from knt_dask.engines.groups.census import Census, GroupReader, group_readers
from knt_dask.engines.stage import Job, Stage
from knt_dask.engines.table import Fold, Table
from knt_dask.errors import InputError

Steps = Generator[Fold[Any], Any, Any]


def run_in_lockstep(table: Table, census: Census, steps: Mapping[int, Steps]) -> dict[int, Any]:
    """What each group's generator returns, or the message of the InputError that it raises.

    The generators must yield folds of the same kinds in the same order.
    """
    finished: dict[int, Any] = {}
    states: dict[int, Any] = dict.fromkeys(steps)
    while states:
        folds = {}
        for group in sorted(states):
            try:
                folds[group] = steps[group].send(states.pop(group))
            except StopIteration as stop:
                finished[group] = stop.value
            except InputError as error:
                finished[group] = str(error)
        if folds:
            states = _reduce(table, census, folds)
    return finished


def _reduce(table: Table, census: Census, folds: dict[int, Fold[Any]]) -> dict[int, Any]:
    readers, some = group_readers(table, census, list(folds)), next(iter(folds.values()))
    jobs = [Job(partial(_fold_groups, reader), reader.reader.inputs) for reader in readers]
    merge, shared = partial(_merge_groups, some.merge), (census.labels, folds)
    return table.run(Stage(f"{some.label}, by group", jobs, merge, shared, graph=table.source.graph(), fan_in=2))


def _fold_groups(reader: GroupReader, shared: tuple[Array, dict[int, Fold[Any]]], *inputs: Any) -> dict[int, Any]:
    labels, folds = shared
    states: dict[int, Any] = {}
    for group, block in reader(labels, *inputs):
        state = folds[group].chunk(block)
        states[group] = folds[group].merge(states[group], state) if group in states else state
    return states


def _merge_groups(merge: Any, first: dict[int, Any], second: dict[int, Any]) -> dict[int, Any]:
    return first | second | {group: merge(first[group], second[group]) for group in first.keys() & second.keys()}
