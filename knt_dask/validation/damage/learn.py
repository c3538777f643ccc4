"""Learning from trusted rows, in two passes: one samples them, and one scores them all out of fold."""

from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.folds import Analysis, Block, Fold
from knt_dask.core.sampling import DrawFold, DrawnRows, Related, families_of
from knt_dask.core.streams import sample_positions
from knt_dask.validation.audit.survey import HashFold
from knt_dask.validation.damage.chance import TAIL_ROWS, Occurrences
from knt_dask.validation.damage.columns import ColumnNorms, RowViews, quiet_ratios
from knt_dask.validation.damage.fences import RowTraits, tail_measures, trusted_limits
from knt_dask.validation.damage.measures import RowMeasures, RowModel
from knt_dask.validation.damage.reference import DamageReference, RowNorms
from knt_dask.validation.damage.repeats import RepeatNorms
from knt_dask.validation.damage.scales import ColumnScales
from knt_dask.validation.damage.whitening import Whitening

USUAL_STRETCH = 100
"""Rows that are related if nobody says otherwise: about the passages of a long document."""
_SAMPLE_ROWS, _SAMPLE_VALUES = 2**14, 2**23
_FEWEST_RUNS = 32
_PARTS = 5
_FEWEST_FAMILIES = 2 * _PARTS


def stretch_of(related: Related) -> int:
    return USUAL_STRETCH if isinstance(related, str) else max(int(related), 1)


class TrustedTails(NamedTuple):
    largest: Array
    """The largest of each of the `tail_measures`, falling."""
    counts: Array
    """Of blank rows and of coarse ones."""
    blank: Array
    coarse: Array
    """With `blank`: the first such rows."""


class CrossFold(Fold[TrustedTails]):
    """Scores each row with a model that has seen neither it nor its relatives, as a batch's rows will be."""

    label = "Learning the range of healthy rows"

    def __init__(self, sample: DrawnRows, *, n: int, precision: float) -> None:
        self.n, self.by_family = n, len(np.unique(sample.families)) >= _FEWEST_FAMILIES
        parts, self.models = self.parts(sample.positions, sample.families), []
        for part in range(_PARTS):
            others = sample.values[parts != part]
            self.models.append(RowModel(*_fit(others if len(others) else sample.values), precision))

    def parts(self, positions: Array, families: Array) -> Array:
        """Whole families, or else long runs of rows, which part few relatives."""
        return families % np.uint64(_PARTS) if self.by_family else positions * _PARTS // self.n

    def chunk(self, block: Block) -> TrustedTails:
        positions = block.position + np.arange(len(block.rows))
        families = families_of(block) if self.by_family else positions
        measures = self.measure(block.values, self.parts(positions, families))
        blank, coarse = block.rows[measures.blank], block.rows[measures.coarse]
        counts = np.array([len(blank), len(coarse)])
        return TrustedTails(_largest(tail_measures(measures)), counts, blank[:TAIL_ROWS], coarse[:TAIL_ROWS])

    @staticmethod
    def merge(first: TrustedTails, second: TrustedTails) -> TrustedTails:
        return TrustedTails(
            _largest(np.hstack([first.largest, second.largest])),
            first.counts + second.counts,
            np.append(first.blank, second.blank)[:TAIL_ROWS],
            np.append(first.coarse, second.coarse)[:TAIL_ROWS],
        )

    def measure(self, values: Array, parts: Array) -> RowMeasures:
        if (parts == parts[0]).all():
            return self.models[parts[0]].measure(values)
        pieces = [model.measure(values[parts == part]) for part, model in enumerate(self.models)]
        back = np.argsort(np.argsort(parts, kind="stable"))
        return RowMeasures(*(np.concatenate(field)[back] for field in zip(*pieces, strict=True)))

    def views(self, sample: DrawnRows, scales: ColumnScales, log_lengths: Array) -> RowViews:
        parts, standard = self.parts(sample.positions, sample.families), scales.standardise(sample.values)
        residuals, quiet = np.empty_like(standard), np.empty(len(standard))
        for part in np.unique(parts):
            model, at = self.models[part], parts == part
            own = model.scales.standardise(sample.values[at])
            residuals[at], quiet[at] = (
                model.residuals(own) * (model.scales.unit / scales.unit),
                quiet_ratios(own, model.whitening),
            )
        return RowViews(standard, residuals, np.column_stack([log_lengths, quiet]))


def learn_damage(n: int, d: int, *, precision: float, related: Related = "auto") -> Analysis[DamageReference]:
    """Learn what healthy rows look like. With `related="labels"`, the blocks' labels name the families of rows."""
    stretch = stretch_of(related)
    drawn, hashes = yield DrawFold(_runs_of_rows(n, d, stretch), related), HashFold(n)
    sample: DrawnRows = drawn.distinct()
    sample = sample.take(np.argsort(sample.families, kind="stable"))
    fold = CrossFold(sample, n=n, precision=precision)
    if fold.by_family:
        sizes = np.unique(sample.families, return_counts=True)[1]
        stretch = max(stretch, int(sizes @ sizes / sizes.sum()))
    tails: TrustedTails = yield fold

    scales, whitening = _fit(sample.values)
    measures = fold.measure(sample.values, fold.parts(sample.positions, sample.families))
    traits = RowTraits.of(sample.values, measures, scales)
    blank, coarse = tails.counts.tolist()
    rows = RowNorms(
        scales=scales,
        whitening=whitening,
        limits=trusted_limits(tails.largest, traits, whitening, n=n, blank=blank, coarse=coarse),
        blank=Occurrences.of(tails.blank, count=blank, n=n, stretch=stretch),
        coarse=Occurrences.of(tails.coarse, count=coarse, n=n, stretch=stretch),
        repeats=RepeatNorms.of(hashes, n, stretch),
        varied=traits.varied,
        fixed_length=traits.fixed_length,
        log_length=traits.log_length,
        strangeness=traits.strangeness,
        stretch=stretch,
    )
    views = fold.views(sample, scales, measures.log_length)
    return DamageReference(rows, ColumnNorms.of(sample.values, views, live=scales.live, stretch=stretch))


def _runs_of_rows(n: int, d: int, stretch: int) -> Array:
    """The positions of a sample of neighbouring rows, which shows how stretches differ."""
    size = min(_SAMPLE_ROWS, max(_FEWEST_RUNS, _SAMPLE_VALUES // d))
    if n <= size:
        return np.arange(n)
    run = min(stretch, size // _FEWEST_RUNS)
    return (run * sample_positions(0, "damage", n // run, size // run)[:, None] + np.arange(run)).ravel()


def _fit(values: Array) -> tuple[ColumnScales, Whitening]:
    scales = ColumnScales.of(values, trusted=True)
    return scales, Whitening.of(scales.standardise(values))


def _largest(tails: Array) -> Array:
    return -np.sort(-tails, axis=1)[:, :TAIL_ROWS]
