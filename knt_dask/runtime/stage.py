"""One step of a run: independent jobs, each on one BLAS thread, whose results merge in a tree."""

import sys
import threading
import uuid
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, partial, reduce
from operator import call
from typing import Any, Generic, NamedTuple, Protocol

import dask
import numpy as np
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task, TaskRef
from threadpoolctl import ThreadpoolController

from knt_dask._version import __version__
from knt_dask.core.arrays import Array, task_buffers
from knt_dask.core.folds import State
from knt_dask.errors import InputError
from knt_dask.io.source import PIECE_BYTES
from knt_dask.io.storage.ahead import Budget, Fetches, FetchingAhead
from knt_dask.runtime.allocator import reusing_memory

# About the largest partition. A longer task would hold up a cancellation, and lose more work with its worker.
_MOST_TASK_BYTES = 300e6
_MOST_CLIENT_THREADS = 3  # each holds copies of a sample

Streams = Callable[[int], np.random.Generator]


class _Part(Protocol):
    """A partition, or its reader."""

    @property
    def inputs(self) -> tuple[Any, ...]: ...

    @property
    def fetches(self) -> Fetches | None: ...


class Job(NamedTuple):
    """Runs as `function(shared, *values of inputs)`. `function` must pickle, and should be small."""

    function: Callable[..., Any]
    inputs: tuple[Hashable, ...] = ()
    fetches: Fetches | None = None
    """What it will ask of a remote store, if it reads a partition to its end."""

    @classmethod
    def reading(cls, part: _Part, function: Callable[..., Any], *arguments: Any) -> "Job":
        """One that reads `part` to its end, and so can fetch ahead. `function` gets these arguments first."""
        return cls(partial(function, *arguments), part.inputs, part.fetches)


class Graph(NamedTuple):
    tasks: dict[Any, Any]
    roots: list[Any]
    """The keys of the merged results."""
    job_name: str
    """The task that runs the jobs from i up to j has the key `(job_name, i, j)`."""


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
    fits: Callable[[Any], bool] | None = None
    """Whether a result that a checkpoint holds has the form that this stage gives."""

    def build(self, spans: Sequence[range] | None = None, budget: Budget | None = None, threads: int = 1) -> Graph:
        """The Dask graph, with one tree over all the jobs or one over each of `spans`.

        With a `budget`, jobs fetch ahead. A task then runs a whole subtree of them, so that it can fetch for the next
        job during this one. The merges stay the same, and so does the result.
        """
        token, budget = uuid.uuid4().hex, budget if self.fetches else None
        shared_key, job_name = f"knt-shared-{token}", f"knt-job-{token}"
        tasks = {**self.graph, shared_key: DataNode(shared_key, self.shared)}
        size = self._jobs_in_task(threads) if budget else 1

        def add(key: Any, jobs: Sequence[Job]) -> Any:
            inputs: tuple[Any, ...] = (shared_key, *(name for job in jobs for name in job.inputs))
            function = jobs[0].function if budget is None else _Subtree(jobs, self.merge, self.fan_in, budget)
            # Unless it knows that they read their own data, a cluster sends a few jobs to the one worker with `shared`.
            reads = len(inputs) == 1
            tasks[key] = Task(key, _run_job, __version__, function, *map(TaskRef, inputs), _data_producer=reads)
            return key

        def tree(span: range) -> Any:
            parts, depth = (span[start : start + size] for start in range(0, len(span), size)), 0
            level = [add((job_name, part.start, part.stop), self.jobs[part.start : part.stop]) for part in parts]
            while len(level) > 1:
                groups = [level[start : start + self.fan_in] for start in range(0, len(level), self.fan_in)]
                level = [(f"knt-merge-{token}", span.start, depth, index) for index in range(len(groups))]
                for key, group in zip(level, groups, strict=True):
                    tasks[key] = Task(key, merge_all, self.merge, *map(TaskRef, group))
                depth += 1
            return level[0]

        for key, step in self.steps.items():
            add(key, [step])
        return Graph(tasks, [tree(span) for span in spans or [range(len(self.jobs))]], job_name)

    @property
    def fetches(self) -> bool:
        return any(job.fetches for job in (*self.jobs, *self.steps.values()))

    def _jobs_in_task(self, threads: int) -> int:
        """Each thread still gets about two tasks. Jobs that have inputs run alone, and so do those of a tiny table."""
        n_bytes = sum(fetch.n_bytes for fetch in (self.jobs[0].fetches or tuple)())
        if self.steps or self.graph or n_bytes * len(self.jobs) < PIECE_BYTES:
            return 1
        size, most = 1, min(_MOST_TASK_BYTES / n_bytes, len(self.jobs) / (1.75 * threads))
        while size * self.fan_in <= most:
            size *= self.fan_in
        return size


@dataclass(frozen=True)
class _Subtree:
    jobs: Sequence[Job]
    merge: Callable[[Any, Any], Any]
    fan_in: int
    budget: Budget

    def __call__(self, shared: Any, *inputs: Any) -> Any:
        """Only a single job has inputs."""
        with FetchingAhead([job.fetches for job in self.jobs], self.budget) as ahead:
            return self._merged(self.jobs, ahead, (shared, *inputs))

    def _merged(self, jobs: Sequence[Job], ahead: FetchingAhead, arguments: tuple[Any, ...]) -> Any:
        if len(jobs) == 1:
            state = jobs[0].function(*arguments)
            ahead.next_job()
            return state
        size = 1
        while size * self.fan_in < len(jobs):
            size *= self.fan_in
        return reduce(
            self.merge, (self._merged(jobs[at : at + size], ahead, arguments) for at in range(0, len(jobs), size))
        )


def replicate_stage(label: str, draw: Callable[..., Array], streams: Streams, spans: Sequence[range]) -> Stage[Array]:
    """`draw(streams(i))` for each i of `spans`, side by side. With a stream each, the cut into jobs changes nothing."""
    return Stage(label, [Job(partial(_draw_some, streams, span)) for span in spans], side_by_side, draw)


def _draw_some(streams: Streams, span: range, draw: Callable[..., Array]) -> Array:
    return np.column_stack([draw(streams(index)) for index in span])


def side_by_side(first: Array, second: Array) -> Array:
    return np.hstack([first, second])


def at_once(*functions: Callable[[], Any]) -> list[Any]:
    """For the client's own work between two stages, where sorting and small decompositions would leave cores idle."""
    threads = min(dask.config.get("num_workers", None) or CPU_COUNT, _MOST_CLIENT_THREADS)
    with single_threaded_blas(), ThreadPoolExecutor(threads) as pool:
        return list(pool.map(call, functions))


def merge_all(merge: Callable[[State, State], State], *states: State) -> State:
    with single_threaded_blas():
        return reduce(merge, states)


def _run_job(version: str, function: Callable[..., Any], shared: Any, *inputs: Any) -> Any:
    if version != __version__:
        raise InputError(
            f"A worker that joined during the run has knt-dask {__version__}, and the client has {version}. "
            "Install the same version on both."
        )
    with single_threaded_blas(), reusing_memory(), task_buffers():
        try:
            return function(shared, *inputs)
        except InputError as error:
            # A store's own exception may not survive pickling, and a cluster would then lose the type of ours too.
            error.__context__ = None
            raise


_lock = threading.Lock()
_holders = 0
_original: dict[str, tuple[Any, int]] = {}
"""By its path: each library that is limited, and the threads that it had."""


@cache
def _libraries(with_scipy: bool) -> list[Any]:
    """SciPy ships a second BLAS, which is found only once it is loaded."""
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_threads(library: Any, count: int) -> None:
    # In threadpoolctl 3.8, OpenBLAS obeys only the thread that set it first, until that lets go.
    let_go = getattr(library, "clear_controlling_thread", lambda force: None)
    let_go(force=True)
    library.set_num_threads(count)
    let_go(force=True)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit belongs to the process, so only the last task to leave restores it."""
    global _holders
    with _lock:
        for library in _libraries(hasattr(sys.modules.get("scipy.linalg"), "blas")):
            _original.setdefault(library.filepath, (library, library.num_threads))
            _set_threads(library, 1)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            while _holders == 0 and _original:
                _set_threads(*_original.popitem()[1])
