"""Several passes on one read of the rows."""

from collections.abc import Callable
from functools import partial
from typing import Any

from knt_dask.engines.table import Block, Fold

Merge = Callable[[Any, Any], Any]


class Together(Fold[list[Any]]):
    """Its state lists those of its folds, and it goes by the first one's label."""

    def __init__(self, *folds: Fold[Any]) -> None:
        self.folds, self.label = folds, folds[0].label

    def chunk(self, block: Block) -> list[Any]:
        return [fold.chunk(block) for fold in self.folds]

    @property
    def merge(self) -> Merge:  # type: ignore[override]
        """Not a method, which would carry the folds along with every merging task."""
        return partial(_merge_each, [fold.merge for fold in self.folds])


def _merge_each(merges: list[Merge], first: list[Any], second: list[Any]) -> list[Any]:
    return [merge(one, other) for merge, one, other in zip(merges, first, second, strict=True)]
