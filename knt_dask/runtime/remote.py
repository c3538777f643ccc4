"""Runs graphs on a `distributed` cluster. Imported only when a Client is in use."""

import os
import pkgutil
import shutil
import threading
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any

import dask
from dask.task_spec import Task
from distributed import Client, KilledWorker, get_worker, worker_client
from distributed.comm import CommClosedError
from distributed.worker import thread_state

from knt_dask._version import __version__
from knt_dask.errors import InputError
from knt_dask.io.storage.logger import logger
from knt_dask.io.storage.spool_files import SPOOL_ADVICE, spool_paths
from knt_dask.runtime.memory import size_text
from knt_dask.runtime.progress import Progress
from knt_dask.runtime.schedulers import Receiver, Scheduler, Worker, lost_scheduler
from knt_dask.runtime.stage import Graph

# A scheduler keeps every topic for ever, so all stages share one.
_TOPIC = "knt-progress"
_LARGEST_CONSTANTS = "1GB"
# The standard library looks this up, since a function of ours cannot arrive where the package is missing.
_VERSION = "knt_dask:__version__"

_listeners: dict[str, Callable[..., None]] = {}
# Dask's settings belong to the process. Two threads that each set and restore one could leave it changed.
_settings_lock = threading.Lock()


class RemoteScheduler(Scheduler):
    remote = True

    def __init__(self, client: Client) -> None:
        self._client = client

    def workers(self) -> list[Worker]:
        with explained_failures(self._client):
            found = self._client.scheduler_info(n_workers=-1).get("workers", {})
        return [Worker(worker["nthreads"], worker["memory_limit"] or None) for worker in found.values()]

    def preflight(self, paths: tuple[str, ...]) -> None:
        with explained_failures(self._client):
            with _unless_blocked("its scheduler"):
                check_scheduler(self._client)
            if not self.workers():
                # An adaptive cluster starts its first worker only once there is a task for it.
                self._client.submit(int, key=f"knt-wake-{uuid.uuid4().hex}").result()
            with _unless_blocked("its workers"):
                check_workers(self._client, paths)

    def check_disks(self, n_bytes: float, purpose: str) -> None:
        with explained_failures(self._client), _unless_blocked("its disks"):
            found = _ask(self._client, _scratch_disk)
            sharing = Counter(disk for disk, _, _ in found.values())
            for address, (disk, folder, free) in found.items():
                # Dask's shuffle gives each worker an equal part.
                if free < (needed := n_bytes * sharing[disk] / len(found)):
                    raise InputError(
                        f"{purpose} needs {size_text(needed)} of scratch space, which {folder} on the worker at "
                        f"{address} does not have. Give the workers another folder (--local-directory), or more disks."
                    )

    def compute(self, graph: Graph, progress: Progress, receive: Receiver) -> None:
        # Other threads post what is to be done, so that observers and checkpoints run in this one.
        inbox: SimpleQueue[Callable[[], None]] = SimpleQueue()
        pending: dict[int, Any] = {}

        def collect(index: int) -> None:
            value = pending[index].result()
            pending.pop(index).release()
            receive(index, value)

        def post(index: int, _: Any) -> None:
            inbox.put(partial(collect, index))

        with explained_failures(self._client), _off_the_thread_pool():
            try:
                tasks = graph.tasks
                if progress.observed:
                    _listeners[graph.job_name] = lambda *jobs: inbox.put(partial(progress.count, *jobs))
                    self._client.subscribe_topic(_TOPIC, _dispatch)
                    tasks = _announcing(graph)
                # The eigenvectors of a few hundred columns would set off advice to keep data out of the graph.
                with (
                    _settings_lock,
                    dask.config.set({"distributed.admin.large-graph-warning-threshold": _LARGEST_CONSTANTS}),
                ):
                    pending.update(enumerate(self._client.get(tasks, graph.roots, sync=False)))
                for index, future in pending.items():
                    future.add_done_callback(partial(post, index))
                while pending:
                    # Without a timeout, Ctrl-C would not interrupt the wait on every platform.
                    with suppress(Empty):
                        inbox.get(timeout=1)()
            finally:
                _listeners.pop(graph.job_name, None)
                for future in pending.values():
                    future.release()


def _announcing(graph: Graph) -> dict[Any, Any]:
    """Jobs report through the event log, since a future for each would pin its state in memory."""
    tasks = dict(graph.tasks)
    for key, task in graph.tasks.items():
        if isinstance(key, tuple) and key[0] == graph.job_name:
            tasks[key] = Task(key, _announce, *key, task, _data_producer=task.data_producer)
    return tasks


def _announce(job_name: str, start: int, stop: int, state: Any) -> Any:
    get_worker().log_event(_TOPIC, [job_name, start, stop])
    return state


def _dispatch(event: tuple[float, Any]) -> None:
    _, (job_name, *jobs) = event
    if listener := _listeners.get(job_name):
        listener(*jobs)


@contextmanager
def _off_the_thread_pool() -> Iterator[None]:
    """A test that is itself a task gives up its thread while it waits, or its jobs might never get one."""
    if not getattr(thread_state, "key", None):
        yield
        return
    with worker_client():
        yield


@contextmanager
def explained_failures(client: Client) -> Iterator[None]:
    try:
        yield
    except KilledWorker:
        raise InputError(
            "Workers keep dying on the same task, most often for lack of memory. Give each "
            "more memory (--memory-limit) or fewer threads (--nthreads), and see their logs."
        ) from None
    except InputError:
        raise
    except Exception as error:
        # Dask has no one exception for this: it depends on how far the client has come in giving up.
        is_lost = isinstance(error, CancelledError | CommClosedError) or isinstance(error.__cause__, CommClosedError)
        if is_lost or client.status != "running":
            raise lost_scheduler() from None
        raise


@contextmanager
def _unless_blocked(whom: str) -> Iterator[None]:
    """A cluster's `blocked-handlers` may forbid running a function outside a task. Each job checks its version too."""
    try:
        yield
    except Exception as error:  # a ValueError, or its text if a worker raised it
        if not _is_blocked(error):
            raise
        logger.info("The cluster blocks the check of %s, so it is skipped.", whom)


def _is_blocked(answer: Any) -> bool:
    return isinstance(answer, Exception) and "handler has been explicitly disallowed" in str(answer)


def check_scheduler(client: Any) -> None:
    """The scheduler unpickles the graph, so it needs the package too."""
    try:
        found = client.run_on_scheduler(pkgutil.resolve_name, _VERSION)
    except (ImportError, AttributeError) as error:
        found = error
    _check_version("The scheduler", found)


def check_workers(client: Any, paths: tuple[str, ...]) -> None:
    for address, found in _ask(client, pkgutil.resolve_name, _VERSION).items():
        _check_version(f"The worker at {address}", found)
    if not paths:
        return
    here = _appearances(paths)
    for address, there in _ask(client, _appearances, paths).items():
        for path, mine, theirs in zip(paths, here, there, strict=True):
            if mine != theirs:
                fault = "cannot see" if theirs is None else "has a different file at"
                if path in spool_paths:
                    raise InputError(f"The worker at {address} {fault} the temporary copy {path}. {SPOOL_ADVICE}")
                raise InputError(
                    f"The worker at {address} {fault} {path}. Put the data on a shared file system, mounted at the "
                    "same path everywhere, or in an object store."
                )


def _ask(client: Any, function: Any, *arguments: Any) -> dict[str, Any]:
    """Each worker's answer or exception. One that has just left is no reason to stop."""
    answers = client.run(function, *arguments, on_error="return")
    if blocked := next(filter(_is_blocked, answers.values()), None):
        raise blocked
    return {address: answer for address, answer in answers.items() if not isinstance(answer, OSError)}


def _check_version(who: str, found: Any) -> None:
    if found != __version__:
        fault = "cannot import knt_dask" if isinstance(found, Exception) else f"has knt-dask {found}"
        raise InputError(
            f"{who} {fault}, and this client has {__version__}. "
            "Install the same version on the scheduler and every worker, and restart them."
        )


def _scratch_disk(dask_worker: Any) -> tuple[str, str, int]:
    """A name that the workers on one disk share, this worker's folder there, and the free bytes."""
    folder = dask_worker.local_directory
    return f"{dask_worker.ip} {os.stat(folder).st_dev}", os.path.dirname(folder), shutil.disk_usage(folder).free


def _appearances(paths: tuple[str, ...]) -> list[int | None]:
    return [_appearance(path) for path in paths]


def _appearance(path: str) -> int | None:
    """A file's size, -1 for a folder, or None for what cannot be read or is a bare mount point."""
    try:
        if os.path.isdir(path):
            with os.scandir(path) as entries:
                return -1 if any(entries) else None
        return os.path.getsize(path) if os.access(path, os.R_OK) else None
    except OSError:
        return None
