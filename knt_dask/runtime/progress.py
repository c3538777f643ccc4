"""Tells the caller how far each stage has come."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from knt_dask.io.storage.logger import logger
from knt_dask.wording import counted, printable

Observer = Callable[[str, int, int], None]

_TEXT_STEPS = 20
_observer: ContextVar[Observer | None] = ContextVar("knt_observer", default=None)


@contextmanager
def observe(callback: Observer) -> Iterator[None]:
    """Have `callback(label, done, total)` called, in this thread, as each stage starts and as its jobs finish.

    Within a stage `done` only rises, and it ends at `total`. After a resume it starts above zero.
    """
    token = _observer.set(callback)
    try:
        yield
    finally:
        _observer.reset(token)


@contextmanager
def progress_bar() -> Iterator[None]:
    """Show how far each pass has come, for the calls that this thread makes within the block.

    The bar goes to standard error. In a terminal it vanishes at the end. In a notebook or a log, each pass leaves
    a line.

    Returns
    -------
    context manager
        The bar is shown until its block ends.

    Examples
    --------
    >>> import numpy as np, knt_dask as knt
    >>> with knt.progress_bar():
    ...     result = knt.normality_test(np.random.default_rng(0).normal(size=(500, 4)))
    """
    with _live_bar() if sys.stderr.isatty() else _text_bar() as show, observe(show):
        yield


@contextmanager
def _live_bar() -> Iterator[Observer]:
    from rich import progress
    from rich.console import Console

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    task = bar.add_task("Starting", total=None)

    def show(label: str, done: int, total: int) -> None:
        if bar.tasks[0].finished and done < total:
            bar.reset(task)
        bar.update(task, description=printable(label), completed=done, total=total)

    with bar:
        yield show


@contextmanager
def _text_bar() -> Iterator[Observer]:
    """A notebook obeys a carriage return. rich's bar would need ipywidgets there."""
    unfinished = ""

    def show(label: str, done: int, total: int) -> None:
        nonlocal unfinished
        steps = _TEXT_STEPS * done // total
        line = f"{printable(label)} [{'#' * steps:{_TEXT_STEPS}}] {steps / _TEXT_STEPS:4.0%}"
        if line != unfinished:
            print(f"\r{line}", end="\n" if done == total else "", file=sys.stderr, flush=True)
        unfinished = line if done < total else ""

    try:
        yield show
    finally:
        if unfinished:
            print(file=sys.stderr)


class Progress:
    """The finished jobs of one stage. A job that runs again after the loss of a worker counts once."""

    def __init__(self, label: str, total: int, resumed: int = 0) -> None:
        self._callback = _observer.get()
        self._label, self._total, self._resumed = label, total, resumed
        self._jobs: set[int] = set()
        self._shown = -1
        self._started = time.monotonic()
        kept = f", {resumed:,} of them from the checkpoint" if resumed else ""
        logger.info("%s: %s%s.", label, counted(total, "job"), kept)
        self._show(resumed)

    @property
    def observed(self) -> bool:
        return self._callback is not None

    def count(self, start: int, stop: int) -> None:
        self._jobs.update(range(start, stop))
        self._show(self._resumed + len(self._jobs))

    def finish(self) -> None:
        self._show(self._total)
        logger.info("%s: done in %.2f s.", self._label, time.monotonic() - self._started)

    def _show(self, done: int) -> None:
        if self._callback is not None and done > self._shown:
            self._shown = done
            self._callback(self._label, done, self._total)
