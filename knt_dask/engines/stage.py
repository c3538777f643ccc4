"""One step of a run: independent jobs whose results merge in a tree."""

import uuid
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, Generic, NamedTuple, TypeVar

from dask.task_spec import DataNode, Task, TaskRef

from knt_dask._version import __version__
from knt_dask.engines.blas import single_threaded_blas
from knt_dask.errors import InputError

State = TypeVar("State")


class Job(NamedTuple):
    """Runs as `function(shared, *values of inputs)`. `function` must pickle, and should be small."""

    function: Callable[..., Any]
    inputs: tuple[Hashable, ...] = ()


class Graph(NamedTuple):
    tasks: dict[Any, Any]
    roots: list[Any]
    """The keys of the merged results."""
    job_name: str
    """The key of job i is `(job_name, i)`."""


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

    def build(self, spans: Sequence[range] | None = None) -> Graph:
        """The Dask graph, with one tree over all the jobs or one over each of `spans`."""
        token = uuid.uuid4().hex
        shared_key, job_name = f"knt-shared-{token}", f"knt-job-{token}"
        tasks = {**self.graph, shared_key: DataNode(shared_key, self.shared)}

        def add(key: Any, job: Job) -> Any:
            inputs = map(_reference, (shared_key, *job.inputs))
            tasks[key] = Task(key, _run_job, __version__, job.function, *inputs)
            return key

        def tree(span: range) -> Any:
            level, depth = [add((job_name, index), self.jobs[index]) for index in span], 0
            while len(level) > 1:
                groups = [level[start : start + self.fan_in] for start in range(0, len(level), self.fan_in)]
                level = [(f"knt-merge-{token}", span.start, depth, index) for index in range(len(groups))]
                for key, group in zip(level, groups, strict=True):
                    tasks[key] = Task(key, merge_all, self.merge, *map(_reference, group))
                depth += 1
            return level[0]

        for key, step in self.steps.items():
            add(key, step)
        return Graph(tasks, [tree(span) for span in spans or [range(len(self.jobs))]], job_name)


def merge_all(merge: Callable[[State, State], State], *states: State) -> State:
    with single_threaded_blas():
        return reduce(merge, states)


def _reference(key: Any) -> TaskRef:
    return TaskRef(key)


def _run_job(version: str, function: Callable[..., Any], shared: Any, *inputs: Any) -> Any:
    if version != __version__:
        raise InputError(
            f"A worker that joined during the run has knt-dask {__version__}, and the client has {version}. "
            "Install the same version on both."
        )
    with single_threaded_blas():
        return function(shared, *inputs)
