"""Learning from trusted rows, in two passes: one samples them, and one scores them all out of fold."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.folds import Analysis, Block, Fold
from knt_dask.core.sampling import DrawFold, DrawnRows, Related, families_of
from knt_dask.core.streams import sample_positions
from knt_dask.runtime.stage import at_once
from knt_dask.runtime.table import Table
from knt_dask.validation.checks.base import Check, Needs, RowCheck
from knt_dask.validation.checks.column_figures import HealthyColumns, RowViews
from knt_dask.validation.checks.examples import Examples, Extremes
from knt_dask.validation.checks.reference import Reference, row_checks, scores_of
from knt_dask.validation.measures.cross_fit import CrossFit, in_row_order
from knt_dask.validation.measures.relatedness import Relatedness, family_size
from knt_dask.validation.measures.rows import MeasuredRows
from knt_dask.validation.measures.survey import HashFold
from knt_dask.validation.measures.whitening import ShrunkWhitening
from knt_dask.validation.records import to_arrays

_SAMPLE_ROWS, _SAMPLE_VALUES = 2**14, 2**23
# A long table is sampled in runs of neighbouring rows, which show how rows are related.
_RUN_ROWS, _FEWEST_RUNS = 100, 32


class Learnt(NamedTuple):
    reference: Reference
    wary: Reference | None
    """If a few rows stand apart: what is learnt without them, against which they can be found."""
    doubted: tuple[str, ...]
    """The kinds of damage that those rows may have."""
    cross_fit: CrossFit
    drawn: DrawnRows
    """The sample of the `cross_fit`, with its repeats."""
    side_by_side: int
    """How many related rows can lie next to each other in it."""


@dataclass(frozen=True)
class _ExtremesFold(Fold[dict[str, Extremes]]):
    """Scores each row with a model that has seen neither it nor its relatives, as a batch's rows will be."""

    fit: CrossFit
    checks: list[type[RowCheck]]
    label = "Learning the range of healthy rows"

    def chunk(self, block: Block) -> dict[str, Extremes]:
        positions = block.position + np.arange(len(block.rows))
        parts = self.fit.parts(positions, families_of(block) if self.fit.by_family else positions)
        scores = self.scores(block.values, block.rows, parts)
        return {name: Extremes.of(values, block.rows) for name, values in scores.items()}

    @staticmethod
    def merge(first: dict[str, Extremes], second: dict[str, Extremes]) -> dict[str, Extremes]:
        return {name: first[name].merge(second[name]) for name in first}

    def scores(self, values: Array, numbers: Array, parts: Array) -> dict[str, Array]:
        pieces = [scores_of(rows, self.checks) for rows in self.fit.measured(values, numbers, parts)]
        return {name: in_row_order([piece[name] for piece in pieces], parts) for name in pieces[0]}


def learn(table: Table, related: Related = "auto") -> Analysis[Learnt]:
    """Learn what healthy rows look like. With `related="labels"`, the blocks' labels name the families of rows."""
    n, precision = table.n_rows, table.source.precision
    positions, run = _runs_of_rows(n, table.n_columns, related)
    drawn, hashes = yield DrawFold(positions, related), HashFold(n)
    in_order = drawn.distinct()
    sample = in_order.take(np.argsort(in_order.families, kind="stable"))
    fit = CrossFit.of(sample, n=n, precision=precision, related=related)
    fold = _ExtremesFold(fit.without_sample(), row_checks(Needs.LEARNING))
    extremes = yield fold

    rows = MeasuredRows(sample.values, sample.rows, ShrunkWhitening.fit(sample.values), precision)
    relatedness = Relatedness.fit(in_order, rows.model.scales, n=n, related=related)
    scores = fold.scores(sample.values, sample.rows, fit.sample_parts)
    examples = Examples(
        n=n,
        sample=rows,
        drawn=drawn.values,
        scores=scores,
        hashes=hashes,
        related=relatedness,
        extremes=extremes,
        missing=(table.source.n_rows, table.missing()),
    )
    columns, reference, wary = at_once(
        lambda: HealthyColumns.of(sample.values, _views(fit, rows), live=rows.model.scales.live, related=relatedness),
        lambda: Reference.learn(examples, Needs.LEARNING),
        lambda: Reference.learn(replace(examples, wary=True), Needs.LEARNING),
    )
    reference, plain = reference._replace(columns=columns), list(map(_content, reference.checks))
    doubted = tuple(check.kind for check in wary.checks if _content(check) not in plain)
    if related == "labels" and len(positions) < n:
        run = family_size(drawn.families, len(positions))
    by_family = drawn.take(np.argsort(drawn.families, kind="stable"))
    return Learnt(reference, wary if doubted else None, doubted, fit, by_family, run)


def _views(fit: CrossFit, rows: MeasuredRows) -> RowViews:
    """Out of fold, but in the units of the model that all the rows gave."""
    pieces = []
    for part in fit.measured(rows.values, rows.numbers, fit.sample_parts):
        views, ratio = RowViews.of(part), part.model.scales.unit * rows.model.scales.gain
        pieces.append((views.residuals * ratio.astype(np.float32), views.overall))
    return RowViews(rows.standard, *(in_row_order(field, fit.sample_parts) for field in zip(*pieces, strict=True)))


def _content(check: Check) -> list[tuple[str, bytes]]:
    return [(name, array.tobytes()) for name, array in to_arrays(check.kind, check)]


def _runs_of_rows(n: int, d: int, related: Related) -> tuple[Array, int]:
    """The positions, and the length of a run."""
    size = min(_SAMPLE_ROWS, max(_FEWEST_RUNS, _SAMPLE_VALUES // d))
    if n <= size:
        return np.arange(n), n
    run = min(_RUN_ROWS if isinstance(related, str) else max(related, 1), size // _FEWEST_RUNS)
    return (run * sample_positions(0, "damage", n // run, size // run)[:, None] + np.arange(run)).ravel(), run
