"""Runs stages on the current Dask scheduler."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

from knt_dask.engines.checkpoint import Checkpoint
from knt_dask.engines.memory import Costs, Step, require_memory
from knt_dask.engines.progress import Tally
from knt_dask.engines.schedulers import Scheduler, current_scheduler
from knt_dask.engines.stage import Stage, State
from knt_dask.io.source import RowSource


class Runner:
    """Runs the stages of one call, in order. `identity` holds the options that decide its result.

    With a `checkpoint`, the same call must ask for the same stages in the same order.
    """

    def __init__(
        self,
        source: RowSource,
        *,
        identity: Mapping[str, Any] | None = None,
        checkpoint: str | PathLike[str] | None = None,
    ) -> None:
        self.source = source
        self._identity, self._folder = identity or {}, checkpoint
        self._checkpoint: Checkpoint | None = None
        self._workers_checked = self._memory_checked = False

    def require(self, costs: Costs) -> None:
        """Refuse work that the workers' memory cannot hold. Without this call, only the reading is checked."""
        require_memory(costs, self._scheduler())
        self._memory_checked = True

    def run(self, stage: Stage[State]) -> State:
        if not self._memory_checked:
            reader = self.source.read_bytes
            self.require(Costs([Step(stage.label, len(stage.jobs), 0, task=reader, reader=reader)]))
        scheduler = self._scheduler()
        if self._folder is not None:
            # Opened late, so that a call which is refused leaves no folder that would refuse its correction.
            self._checkpoint = self._checkpoint or Checkpoint(self._folder, self.source, self._identity)
            return _resume(stage, scheduler, self._checkpoint)
        tally, results = Tally(stage.label, len(stage.jobs)), dict[int, State]()
        scheduler.compute(stage.build(), tally, results.__setitem__)
        tally.finish()
        return results.pop(0)

    def _scheduler(self) -> Scheduler:
        scheduler = current_scheduler()
        if scheduler.remote and not self._workers_checked:
            scheduler.preflight(self.source.local_paths)
            self._workers_checked = True
        return scheduler


def _resume(stage: Stage[State], scheduler: Scheduler, checkpoint: Checkpoint) -> State:
    ledger = checkpoint.ledger(stage)
    spans = ledger.missing()
    tally = Tally(stage.label, len(stage.jobs), resumed=len(stage.jobs) - sum(map(len, spans)))
    if spans:
        scheduler.compute(stage.build(spans), tally, lambda index, state: ledger.save(spans[index], state))
    tally.finish()
    return ledger.result()
