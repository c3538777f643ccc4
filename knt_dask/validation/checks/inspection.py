"""Running the checks: on a batch against a baseline, in one read, or on a table against its own bulk, in two."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.folds import Analysis, together
from knt_dask.core.sampling import DrawFold, DrawnRows, Related
from knt_dask.core.streams import sample_positions
from knt_dask.validation.checks.base import Needs, RowCheck
from knt_dask.validation.checks.batch import Batch, Marker, Ruling
from knt_dask.validation.checks.examples import SAMPLE_ROWS, Examples
from knt_dask.validation.checks.marking import MarkFold, attribute
from knt_dask.validation.checks.reference import Reference, row_checks, scores_of
from knt_dask.validation.finding import Finding
from knt_dask.validation.measures.facts import SurveyFacts, Surveyor
from knt_dask.validation.measures.relatedness import INDEPENDENT, Relatedness
from knt_dask.validation.measures.rows import MeasuredRows
from knt_dask.validation.measures.scales import RobustScales
from knt_dask.validation.measures.survey import HASHED_ROWS
from knt_dask.validation.measures.whitening import ShrunkWhitening

_SAMPLE_VALUES = 2**22


class RowFlags(NamedTuple):
    """Tells which findings count any rows of the table. It is sent to workers."""

    markers: list[Marker]
    model: ShrunkWhitening
    precision: float

    def __call__(self, values: Array, numbers: Array) -> Array:
        """For each row, the index of the first marker that has it, or -1."""
        found = []
        for rows in MeasuredRows(values, numbers, self.model, self.precision).tiles():
            found.append(np.full(len(rows), -1))
            for index, marker in reversed(list(enumerate(self.markers))):
                found[-1][marker(rows)] = index
        return np.concatenate(found)

    def counts(self, values: Array, numbers: Array) -> Array:
        """How many of the rows each marker has."""
        tiles = MeasuredRows(values, numbers, self.model, self.precision).tiles()
        return np.sum([[marker(rows).sum() for marker in self.markers] for rows in tiles], axis=0)

    def are_sound(self, values: Array, numbers: Array) -> Array:
        return self(values, numbers) < 0


class Inspection(NamedTuple):
    rulings: list[Ruling]
    """In the registry's order."""
    model: ShrunkWhitening
    precision: float
    kinds: tuple[str, ...]
    """Of the checks that applied."""

    @property
    def findings(self) -> list[Finding]:
        return [ruling.finding for ruling in self.rulings]

    def with_findings(self, findings: list[Finding]) -> "Inspection":
        pairs = zip(self.rulings, findings, strict=True)
        return self._replace(rulings=[ruling._replace(finding=finding) for ruling, finding in pairs])

    def flags(self) -> Analysis[tuple[list[Finding], RowFlags]]:
        """The findings that count single rows, and what finds those rows. Locating repeats may take a read."""
        located = yield from together({at: one.locate() for at, one in enumerate(self.rulings) if one.locate})
        markers = {at: marker for at, one in enumerate(self.rulings) if (marker := located.get(at, one.marker))}
        findings = [self.rulings[at].finding for at in markers]
        return findings, RowFlags(list(markers.values()), self.model, self.precision)


def inspect_batch(
    surveyor: Surveyor, reference: Reference, trusted_rows: Array | None, among: int = 0, *, related: Related = "auto"
) -> Analysis[Inspection]:
    """Against what trusted rows had. See `Batch.among`."""
    folds = _folds(reference, surveyor, trusted_rows)
    survey, drawn, states, *labels = yield (
        surveyor.fold,
        _sampling(surveyor, related),
        folds,
        *_labels(surveyor, related),
    )
    facts, relatedness = surveyor.facts(survey), reference.related
    if relatedness == INDEPENDENT:
        # A baseline that was shuffled does not show the families that its batches come in.
        relatedness = Relatedness.fit(drawn.distinct(), reference.model.scales, n=facts.n, related=related or "auto")
    reference = reference._replace(related=relatedness.with_labels(*labels))
    return _judge(facts, drawn, reference, states, trusted_rows, trusted=True, among=among)


def inspect_alone(
    surveyor: Surveyor, *, related: Related = "auto", trusted_rows: Array | None = None, marks: bool = True
) -> Analysis[Inspection]:
    """Against the table's own bulk. Without `marks` there is no second read, and nothing is called damage."""
    survey, drawn, *labels = yield surveyor.fold, _sampling(surveyor, related), *_labels(surveyor, related)
    facts, sample = surveyor.facts(survey), drawn.distinct()
    has = Needs.NOTHING if trusted_rows is None else Needs.TRUSTED_ROWS
    # There is no whitening, so that marking a row costs no product.
    model = ShrunkWhitening.diagonal(RobustScales.fit(sample.values))
    rows = MeasuredRows(sample.values, sample.rows, model, facts.source.precision)
    relatedness = Relatedness.fit(sample, model.scales, n=facts.n, related=related).with_labels(*labels)
    examples = Examples(
        n=facts.n,
        sample=rows,
        drawn=drawn.values,
        scores=scores_of(rows, row_checks(has)),
        hashes=facts.hashes,
        related=relatedness,
    )
    reference = Reference.learn(examples, has)
    if marks:
        return _judge(facts, drawn, reference, (yield _folds(reference, surveyor, None)), trusted_rows, trusted=False)
    found = _judge(facts, drawn, reference, (None, {}), trusted_rows, trusted=False)
    return found._replace(rulings=[one._replace(finding=replace(one.finding, damage=False)) for one in found.rulings])


def _sampling(surveyor: Surveyor, related: Related) -> DrawFold:
    n, d = surveyor.table.n_rows, surveyor.table.n_columns
    return DrawFold(sample_positions(0, "damage", n, min(n, SAMPLE_ROWS, max(1, _SAMPLE_VALUES // d))), related)


def _labels(surveyor: Surveyor, related: Related) -> list[DrawFold]:
    """In a longer table, one family is too small a share of the rows to pass for damage."""
    n = surveyor.table.n_rows
    return [DrawFold(np.arange(n), related, columns=slice(0))] if related == "labels" and n <= HASHED_ROWS else []


def _folds(reference: Reference, surveyor: Surveyor, trusted_rows: Array | None) -> tuple[MarkFold, dict[str, Any]]:
    marking = [check for check in reference.checks if isinstance(check, RowCheck)]
    own = {check.kind: check.folds(trusted_rows) for check in reference.checks}
    return MarkFold(marking, reference.model, surveyor.table.source.precision), own


def _judge(
    facts: SurveyFacts,
    drawn: DrawnRows,
    reference: Reference,
    states: Any,
    trusted_rows: Array | None,
    *,
    trusted: bool,
    among: int = 0,
) -> Inspection:
    marked, own = states
    rows, sample = (
        MeasuredRows(one.values, one.rows, reference.model, facts.source.precision) for one in (drawn, drawn.distinct())
    )
    batch = Batch(
        facts=facts,
        drawn=rows,
        sample=sample,
        related=reference.related,
        trusted=trusted,
        trusted_rows=trusted_rows,
        states=own,
        among=max(among, facts.n),
    )
    if marked is not None:
        attribute(batch, reference.checks, list(marked), reference.columns)
    kinds = tuple(check.kind for check in reference.checks)
    return Inspection(list(_rulings(batch, reference)), reference.model, sample.precision, kinds)


def _rulings(batch: Batch, reference: Reference) -> Iterator[Ruling]:
    """Rows and columns that one check has found damaged are taken from the later ones."""
    for check in reference.checks:
        for ruling in check.judge(batch):
            yield ruling
            if ruling.columns is not None and ruling.finding.damage:
                left = [
                    one._replace(columns=one.columns[~np.isin(one.columns, ruling.columns)]) for one in batch.faults
                ]
                batch.faults = [
                    new for old, new in zip(batch.faults, left, strict=True) if len(new.columns) or not len(old.columns)
                ]
            if ruling.marker is not None and ruling.finding.damage and not isinstance(check, RowCheck):
                for kind, marked in batch.marked.items():
                    batch.marked[kind] = marked.only(~ruling.marker(batch.measured(marked)))
