"""Runs graphs on the Dask schedulers that live on this machine."""

from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from typing import Any, NamedTuple

import dask
import dask.local
from dask.base import named_schedulers
from dask.callbacks import Callback
from dask.system import CPU_COUNT
from dask.task_spec import Task, TaskRef

from knt_dask.errors import InputError, TemporaryError
from knt_dask.runtime.progress import Progress
from knt_dask.runtime.stage import Graph

Receiver = Callable[[int, Any], None]


class Worker(NamedTuple):
    threads: int
    memory: int | None
    """Its limit in bytes, if it has one of its own."""


class Scheduler:
    """Threads, processes, the calling thread, or any other function that computes a Dask graph."""

    remote = False
    """Whether the workers may be on other machines."""

    def __init__(self, get: Callable[..., Any]) -> None:
        self._get = get
        self._function = getattr(get, "func", get)

    def workers(self) -> list[Worker]:
        threads = 1 if self._get is dask.local.get_sync else dask.config.get("num_workers", None) or CPU_COUNT
        return [Worker(threads, None)]

    def preflight(self, paths: tuple[str, ...]) -> None:
        """Refuse workers that cannot run this package or see these paths. Local ones share the client's."""

    def check_disks(self, n_bytes: float, purpose: str) -> None:
        """Refuse workers that lack the room to hold so much between them. Local ones use a `scratch_folder`."""

    def compute(self, graph: Graph, progress: Progress, receive: Receiver) -> None:
        """Call `receive(index, value)` in this thread as each root is done, and keep none of them."""
        has_callbacks = self._function is dask.local.get_async or self._function in named_schedulers.values()
        try:
            if has_callbacks and (progress.observed or len(graph.roots) > 1):
                self._stream(graph, progress, receive)
                return
            values = self._get(graph.tasks, graph.roots)
        except BrokenExecutor:
            raise InputError(
                "A worker process died, most often for lack of memory. Run fewer at once (DASK_NUM_WORKERS)."
            ) from None
        for index, value in enumerate(values):
            receive(index, value)

    def _stream(self, graph: Graph, progress: Progress, receive: Receiver) -> None:
        indices = {root: index for index, root in enumerate(graph.roots)}

        def after_task(key: Any, value: Any, *_: Any) -> None:
            if key in indices:
                receive(indices[key], value)
            if isinstance(key, tuple) and key[0] == graph.job_name:
                progress.count(*key[1:])

        # Dask holds on to what it is asked for, so it is asked for tasks that drop the roots.
        sinks = [Task((f"{graph.job_name}-sink", index), _drop, TaskRef(root)) for root, index in indices.items()]
        self._get(
            graph.tasks | {sink.key: sink for sink in sinks},
            [sink.key for sink in sinks],
            callbacks=[*Callback.active, (None, None, None, after_task, None)],
            optimize_graph=False,
        )


def lost_scheduler() -> TemporaryError:
    return TemporaryError(
        "The connection to the scheduler was lost, or it cancelled the work. Run the same command again: "
        "with `checkpoint`, finished work is kept."
    )


def _drop(_: Any) -> None:
    return None
