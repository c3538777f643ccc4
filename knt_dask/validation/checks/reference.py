"""What the checks have learnt, and its form in a file."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.validation.checks.base import Check, Needs, RowCheck
from knt_dask.validation.checks.column_figures import HealthyColumns
from knt_dask.validation.checks.examples import Examples
from knt_dask.validation.checks.registry import CHECKS
from knt_dask.validation.measures.relatedness import Relatedness
from knt_dask.validation.measures.rows import MeasuredRows
from knt_dask.validation.measures.whitening import ShrunkWhitening
from knt_dask.validation.records import from_arrays, to_arrays


class Reference(NamedTuple):
    """Its size does not depend on the number of rows that it was learnt from."""

    model: ShrunkWhitening
    related: Relatedness
    checks: tuple[Check, ...]
    """Those that apply, in the registry's order."""
    columns: HealthyColumns | None = None

    @classmethod
    def learn(cls, examples: Examples, has: Needs) -> "Reference":
        learnt = (check.learn(examples) for check in CHECKS if check.needs <= has)
        return cls(examples.sample.model, examples.related, tuple(filter(None, learnt)))

    def to_arrays(self) -> dict[str, Array]:
        arrays = dict(to_arrays("model", self.model)) | dict(to_arrays("related", self.related))
        for check in self.checks:
            arrays |= {f"checks.{check.kind}": np.ones(1)} | dict(to_arrays(f"checks.{check.kind}", check))
        return arrays | dict(to_arrays("columns", self.columns))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array], d: int) -> "Reference":
        """Raises ValueError or KeyError if anything is amiss. A check that the file does not know is left out."""
        names = {check: f"checks.{check.kind}" for check in CHECKS}
        return cls(
            model=from_arrays(ShrunkWhitening, "model", arrays, d),
            related=from_arrays(Relatedness, "related", arrays, d),
            checks=tuple(from_arrays(check, name, arrays, d) for check, name in names.items() if name in arrays),
            columns=from_arrays(HealthyColumns, "columns", arrays, d),
        )


def row_checks(has: Needs) -> list[type[RowCheck]]:
    return [check for check in CHECKS if issubclass(check, RowCheck) and check.needs <= has]


def scores_of(rows: MeasuredRows, checks: list[type[RowCheck]]) -> dict[str, Array]:
    """What the checks want to know of each row."""
    tiles = [{name: values for check in checks for name, values in check.scores(tile).items()} for tile in rows.tiles()]
    return {name: np.concatenate([tile[name] for tile in tiles]).astype(np.float64) for name in tiles[0]}
