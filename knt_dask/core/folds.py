"""How an analysis describes its passes over the rows, whatever runs them."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from knt_dask.core.arrays import Array

State = TypeVar("State")
Result = TypeVar("Result")


class Block(NamedTuple):
    """Finite rows, at least one. `values` is never written to."""

    values: Array
    position: int
    """How many usable rows come before these. Random draws go by this, so omitted rows leave no trace."""
    rows: Array
    """Their row numbers in the source."""
    labels: Array | None = None


def join_blocks(blocks: list[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    values = np.concatenate([block.values for block in blocks])
    rows = np.concatenate([block.rows for block in blocks])
    labels = [block.labels for block in blocks if block.labels is not None]
    return Block(values, blocks[0].position, rows, np.concatenate(labels) if labels else None)


def add(first: Any, second: Any) -> Any:
    """Two states as one: by their own `merge` if they have one, and else item by item, as sums. None is no rows."""
    if first is None or second is None:
        return second if first is None else first
    if hasattr(first, "merge"):
        return first.merge(second)
    if isinstance(first, list | tuple):
        return getattr(first, "_make", type(first))(add(*pair) for pair in zip(first, second, strict=True))
    return first + second


class Fold(ABC, Generic[State]):
    """One pass: a state for each block, and a merge of two states. The object goes to each worker once.

    The states follow the rules of `runtime.stage.Stage`.
    """

    label: str
    """Shown as progress. A checkpoint knows the pass by it, so it changes when the meaning of the state does."""
    whole = False
    """Whether all the rows must come as one block. For tables that fit in memory."""

    @abstractmethod
    def chunk(self, block: Block) -> State: ...

    @staticmethod
    def merge(first: State, second: State) -> State:
        return add(first, second)

    def serves(self, other: "Fold[Any]") -> bool:
        """Whether this fold's state will do for another fold of the same read, which then need not run."""
        return False

    def tally(self) -> "Tally[State]":
        """Takes the blocks of one partition in turn, and gives what merging their states would."""
        return Tally(self)


class Tally(Generic[State]):
    """Where each call of `chunk` has a high fixed cost, blocks wait until they hold `batch_rows` rows."""

    def __init__(self, fold: Fold[State], batch_rows: int = 0) -> None:
        self._fold, self._batch_rows = fold, batch_rows
        self._waiting: list[Block] = []
        self._state: State | None = None

    def take(self, block: Block) -> None:
        self._waiting.append(block)
        if sum(len(one.values) for one in self._waiting) >= self._batch_rows:
            self.state()

    def state(self) -> State | None:
        """None if there were no rows."""
        if self._waiting:
            block, self._waiting = join_blocks(self._waiting), []
            latest = self._fold.chunk(block)
            self._state = latest if self._state is None else self._fold.merge(self._state, latest)
        return self._state


Folds = Fold[Any] | tuple[Any, ...] | dict[Any, Any]
"""One fold, or several that share a read, nested in any way."""
Analysis = Generator[Folds, Any, Result]
"""Yields the folds of each pass, is sent their states in the same arrangement, and returns its result."""


def together(analyses: Mapping[Any, Analysis[Any]]) -> Analysis[dict[Any, Any]]:
    """Several analyses as one, whose first passes share a read, and their second passes, and so on."""
    results, states = {}, dict.fromkeys(analyses)
    while True:
        wanted = {}
        for key in list(states):
            try:
                wanted[key] = analyses[key].send(states.pop(key))
            except StopIteration as finished:
                results[key] = finished.value
        if not wanted:
            return results
        states = yield wanted


def only(folds: Folds) -> Analysis[Any]:
    return (yield folds)


class HeldOut:
    """Positions of rows that are set aside, in the order in which they were drawn."""

    def __init__(self, positions: Array) -> None:
        self.order = np.argsort(positions)
        self.positions = positions[self.order]

    def within(self, block: Block) -> Array:
        """Indices into the block."""
        first, last = np.searchsorted(self.positions, [block.position, block.position + len(block.values)])
        return self.positions[first:last] - block.position

    def as_drawn(self, in_row_order: Array) -> Array:
        drawn = np.empty_like(in_row_order)
        drawn[self.order] = in_row_order
        return drawn
