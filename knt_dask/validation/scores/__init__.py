"""A length, a distance and a flag for every row."""

from collections.abc import Iterator
from typing import Any, Unpack

import dask.dataframe as dd
import numpy as np

from knt_dask import checks, limits
from knt_dask.checks import GateNanPolicy
from knt_dask.core.folds import Analysis, together
from knt_dask.errors import Doubt, InputError, warn_of
from knt_dask.io import RowSource, open_data
from knt_dask.reading import ReadingOptions, checked_reading
from knt_dask.runtime.driver import analyse
from knt_dask.runtime.table import Table
from knt_dask.validation.baseline import Baseline
from knt_dask.validation.baseline.given import as_baseline
from knt_dask.validation.checks.inspection import Inspection, inspect_alone, inspect_batch
from knt_dask.validation.checks.kinds.missing_values import MissingValues
from knt_dask.validation.describe import gather_evidence
from knt_dask.validation.describe.evidence import Evidence
from knt_dask.validation.drift.novelty import Novelty
from knt_dask.validation.finding import Finding
from knt_dask.validation.ids import open_with_ids
from knt_dask.validation.measures.facts import Surveyor
from knt_dask.validation.scores.frame import Scorecard, lazy_scores
from knt_dask.validation.scores.outlying import OwnDistances, described_markers
from knt_dask.validation.storage import Location, require_same_columns


def score_rows(
    data: Any,
    *,
    baseline: Baseline | Location | None = None,
    id: Any = None,
    nan_policy: GateNanPolicy = "omit",
    **read_options: Unpack[ReadingOptions],
) -> dd.DataFrame:
    """Flag every row that a finding of `validate` counts, so that it can be dropped or made again.

    The call itself reads the data to learn what is usual: once with a baseline and twice without. Rows with NaN, ids
    of no stored type, and repeats that must be located can each add a read. Without a baseline, flagged rows add three,
    since distances are measured among the others. The scores are computed only on
    demand, partition by partition.

    Parameters
    ----------
    data
        As for `normality_test`.
    baseline
        A `Baseline` or the path of one, to judge the rows against. Without it they are judged against their own bulk.
    id
        Each row's id: the name of a column or variable, a file, or the ids, as for `by` in `validate`. By default
        the labels that the data was opened with, or else the row's number.
    nan_policy
        With "omit", a row that holds NaN or infinity is flagged and gets no scores. With "flag" its gaps are filled
        with medians and it is scored, and it is not flagged for gaps that are usual in the baseline. "raise" makes it
        an error.
    **read_options
        Options of `open_data`, such as `variable` and `columns`.

    Returns
    -------
    dask.dataframe.DataFrame
        One line for each row, in order, and indexed by its number.

        - ``row`` is that number, from 0, and ``id`` its id.
        - ``length`` is its Euclidean length.
        - ``distance`` is its Mahalanobis distance from the other sound rows, or from the baseline.
        - ``flag`` is the kind of the finding that counts it, or null for a sound row. A row that is left out has
          "missing_values", and NaN for its scores.
        - ``novelty``, with a baseline, ranks every row: the higher, the less like the trusted rows. Among those it is
          about standard normal, so 3 is rare. It takes a neighbour search, which makes up most of the time.

    Warns
    -----
    KntWarning
        If there is damage to whole columns or to the whole batch, which flags no row, or if the rows give no distances.

    Notes
    -----
    The flags cover all damage to rows, and without a baseline the audit's outliers. A row that two findings count
    takes the cause, so a corrupt value is not also an outlier. The first copy of a range that was written twice is
    sound, but every copy of a placeholder is flagged. What healthy data shows too is not flagged: repeats in no order,
    heavy tails, and ranges that only differ from the rest.

    Integer ids stay integers and text stays text, though ids that are read beside the rows lose any blanks around
    them. In a CSV file or a file of ids they are integers only if all are plain whole numbers, so 007 keeps its zeros.

    Examples
    --------
    >>> import numpy as np, knt_dask as knt
    >>> rows = np.random.default_rng(1).normal(size=(500, 16))
    >>> rows[7], rows[42, 3] = 0, np.nan
    >>> scores = knt.score_rows(rows, id=[f"doc-{number}" for number in range(500)])
    >>> scores.dropna(subset="flag")[["id", "flag"]].compute().to_numpy().tolist()
    [['doc-7', 'zero_rows'], ['doc-42', 'missing_values']]
    """
    scores, notices = scores_and_notices(data, baseline, id, nan_policy, **checked_reading(score_rows, read_options))
    warn_of(notices)
    return scores


def scores_and_notices(
    data: Any, baseline: Any, id: Any = None, nan_policy: str = "omit", **reading: Any
) -> tuple[dd.DataFrame, tuple[str, ...]]:
    trusted = (
        None if baseline is None else _loaded(as_baseline(baseline, reading, {"id": id, "nan_policy": nan_policy}))
    )
    checks.nan_policy(nan_policy, can_flag=True)
    source, ids = open_with_ids(data, id, reading, open_data if trusted is None else trusted._recipe.open)
    if trusted is None:
        _check_size(source)
    else:
        require_same_columns(source, "baseline", trusted.d, trusted.columns)
    with np.errstate(all="ignore"):  # values near the ends of floating point are among what is sought
        table = Table(source).as_gate(nan_policy, None if trusted is None else trusted._medians)
        card, findings = _learn_alone(table) if trusted is None else _learn_against(table, trusted)
    return lazy_scores(source, card._replace(fill=table.fill), ids), (
        *source.notices,
        *map(Doubt, _doubts(findings, source, trusted, card)),
    )


def _loaded(loaded: Baseline) -> Baseline:
    if loaded._reference is None:
        raise InputError(
            "A baseline of version 1 knows nothing of damage, so it cannot score rows. "
            "Fit it again, or leave out `baseline`."
        )
    return loaded


def _check_size(source: RowSource) -> None:
    n, d = source.shape
    if d > limits.MOST_COLUMNS and (n > limits.MOST_WIDE_ROWS or n * d > limits.MOST_WIDE_CELLS):
        raise InputError(
            f"Past {limits.MOST_COLUMNS:,} columns, scores take at most {limits.MOST_WIDE_ROWS:,} rows and "
            f"{limits.MOST_WIDE_CELLS:,} cells, and {source.name} is {n:,} x {d:,}. Select fewer `columns`."
        )


def _learn_against(table: Table, baseline: Baseline) -> tuple[Scorecard, list[Finding]]:
    """The gate's own checks, without its test."""
    reference = baseline._reference
    assert reference is not None
    inspection = analyse(table, lambda table: inspect_batch(Surveyor(table), reference, baseline._rows))
    counting, flags = analyse(table, lambda _: inspection.flags())
    return Scorecard(
        [one.kind for one in counting], flags, len(counting), None, baseline._novelty or Novelty.of_rows(baseline._rows)
    ), inspection.findings


def _learn_alone(table: Table) -> tuple[Scorecard, list[Finding]]:
    inspection, evidence = analyse(table, _inspect_and_describe)
    counting, flags = analyse(table, lambda _: inspection.flags())
    kinds, n_checked = [one.kind for one in counting], len(counting)
    present = [one for one in counting if one.kind != MissingValues.kind or table.keeps_incomplete]
    if present and _leaves_rows(present, table):
        # Left in, one fill value would shrink every other distance.
        evidence = analyse(table.only(flags.are_sound), _describe)
    for kind, marker in described_markers(evidence, inspection.findings):
        kinds, flags = [*kinds, kind], flags._replace(markers=[*flags.markers, marker])
    distances = OwnDistances(None if evidence.shape is None else evidence.shape.scorer)
    return Scorecard(kinds, flags, n_checked, distances), inspection.findings


def _inspect_and_describe(table: Table) -> Analysis[tuple[Inspection, Evidence]]:
    checks.enough_rows(table.n_rows, table.n_omitted)
    surveyor = Surveyor(table)
    found = yield from together({"audit": gather_evidence(surveyor), "checks": inspect_alone(surveyor)})
    return found["checks"], found["audit"]


def _describe(table: Table) -> Analysis[Evidence]:
    return gather_evidence(Surveyor(table))


def _leaves_rows(findings: list[Finding], table: Table) -> bool:
    return table.n_rows - sum(finding.count or 0 for finding in findings) >= limits.FEWEST_ROWS


def _doubts(findings: list[Finding], source: RowSource, baseline: Baseline | None, card: Scorecard) -> Iterator[str]:
    if card.own_distances is not None and card.own_distances.scorer is None:
        yield (
            "The distances are NaN and no outliers were sought, as the rows have no spread or one too large to "
            "compute. Drop the flagged rows or change the units, and score them again."
        )
    for finding in findings:
        if finding.damage and not (finding.rows or finding.ranges):
            yield f"No row is flagged for this damage, which concerns them all. {finding.message}"
    if baseline is not None:
        yield from baseline._matching_notices(source.columns)
