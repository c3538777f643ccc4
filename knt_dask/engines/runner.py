"""Runs stages on the current Dask scheduler."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

import dask.threaded
from dask.base import get_scheduler

from knt_dask.engines.stage import Stage, State
from knt_dask.io.source import RowSource


class Runner:
    """Runs the stages of one call, in order. `identity` holds the options that decide its result."""

    def __init__(
        self,
        source: RowSource,
        *,
        identity: Mapping[str, Any] | None = None,
        checkpoint: str | PathLike[str] | None = None,
    ) -> None:
        self.source = source

    def run(self, stage: Stage[State]) -> State:
        graph, key = stage.build()
        get = get_scheduler() or dask.threaded.get
        return get(graph, key)
