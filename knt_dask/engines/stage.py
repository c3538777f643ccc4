"""One step of a run: independent jobs whose results merge in a tree."""

import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, Generic, NamedTuple, TypeVar

from dask.task_spec import DataNode, Task, TaskRef

from knt_dask.engines.blas import single_threaded_blas

State = TypeVar("State")


class Job(NamedTuple):
    """Runs as `function(shared, *values of inputs)`. `function` must pickle, and should be small."""

    function: Callable[..., Any]
    inputs: tuple[Hashable, ...] = ()


@dataclass(frozen=True)
class Stage(Generic[State]):
    """Jobs, the constant that they share, and how their results merge.

    `merge` is associative, gets its arguments in job order and changes neither, since Dask may run a task
    twice. Results hold only arrays, numbers, strings, None, tuples, lists, dicts and this package's
    NamedTuples, so that a checkpoint can store them without pickle.
    """

    label: str
    jobs: Sequence[Job]
    merge: Callable[[State, State], State]
    shared: Any = None
    """Large constants go here: a worker receives them once."""
    steps: Mapping[Hashable, Job] = field(default_factory=dict)
    """Intermediate results that jobs, or other steps, name as inputs."""
    graph: Mapping[Any, Any] = field(default_factory=dict)
    """The source's own Dask graph."""
    fan_in: int = 4

    def build(self) -> tuple[dict[Any, Any], Hashable]:
        """The Dask graph and the key of the merged result."""
        token = uuid.uuid4().hex
        shared_key = f"knt-shared-{token}"
        graph = {**self.graph, shared_key: DataNode(shared_key, self.shared)}

        def add(key: Any, job: Job) -> Any:
            graph[key] = Task(key, _run_job, job.function, TaskRef(shared_key), *map(_reference, job.inputs))
            return key

        for key, step in self.steps.items():
            add(key, step)
        level = [add((f"knt-job-{token}", index), job) for index, job in enumerate(self.jobs)]
        depth = 0
        while len(level) > 1:
            groups = [level[start : start + self.fan_in] for start in range(0, len(level), self.fan_in)]
            level = [(f"knt-merge-{token}", depth, index) for index in range(len(groups))]
            for key, group in zip(level, groups, strict=True):
                graph[key] = Task(key, _merge_all, self.merge, *map(_reference, group))
            depth += 1
        return graph, level[0]


def _reference(key: Any) -> TaskRef:
    return TaskRef(key)


def _run_job(function: Callable[..., Any], shared: Any, *inputs: Any) -> Any:
    with single_threaded_blas():
        return function(shared, *inputs)


def _merge_all(merge: Callable[[State, State], State], *states: State) -> State:
    with single_threaded_blas():
        return reduce(merge, states)
