"""A length, a distance and a flag for every row."""

from collections.abc import Iterator
from typing import Any, Unpack

import dask.dataframe as dd
import numpy as np

from knt_dask import checks, limits
from knt_dask.core.folds import Analysis, together
from knt_dask.errors import Doubt, InputError, warn_of
from knt_dask.io.source import RowSource
from knt_dask.reading import ReadingOptions, checked_reading
from knt_dask.runtime.driver import analyse
from knt_dask.runtime.table import Table
from knt_dask.validation.audit import gather_evidence
from knt_dask.validation.audit.finding import Finding
from knt_dask.validation.audit.summary import summarise
from knt_dask.validation.baseline import Baseline, as_baseline
from knt_dask.validation.damage.check import find_damage, find_damage_alone
from knt_dask.validation.damage.rewritten import rewritten_rows
from knt_dask.validation.findings import reconciled
from knt_dask.validation.scores.flags import Rulers, flag_tests
from knt_dask.validation.scores.frame import Scorecard, lazy_scores
from knt_dask.validation.scores.ids import open_with_ids
from knt_dask.validation.storage import Location, require_same_columns


def score_rows(
    data: Any,
    *,
    baseline: Baseline | Location | None = None,
    id: Any = None,
    **read_options: Unpack[ReadingOptions],
) -> dd.DataFrame:
    """Flag every row that a finding of `validate` counts, so that it can be dropped or made again.

    The call itself reads the data to learn what is usual: once with a baseline and twice without. Rows with NaN, ids
    of no stored type, and ranges whose ends must be found can each add a read. The scores are computed only on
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
    **read_options
        Options of `open_data`, such as `variable` and `columns`.

    Returns
    -------
    dask.dataframe.DataFrame
        One line for each row, in order, and indexed by its number.

        - ``row`` is that number, from 0, and ``id`` its id.
        - ``length`` is its Euclidean length.
        - ``distance`` is its Mahalanobis distance from the other rows, or from the baseline.
        - ``flag`` is the kind of the finding that counts it, or null for a sound row. A row that is absent or holds
          NaN or infinity has "missing_values", and NaN for its length and distance.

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
    scores, notices = scores_and_notices(data, baseline, id, **checked_reading(score_rows, read_options))
    warn_of(notices)
    return scores


def scores_and_notices(
    data: Any, baseline: Any, id: Any = None, **reading: Any
) -> tuple[dd.DataFrame, tuple[str, ...]]:
    trusted = None if baseline is None else _loaded(baseline)
    source, ids = open_with_ids(data, id, reading)
    if trusted is None:
        _check_size(source)
    else:
        require_same_columns(source, "baseline", trusted.d, trusted.columns)
    with np.errstate(all="ignore"):  # values near the ends of floating point are among what is sought
        card, findings = analyse(Table(source, "omit"), lambda table: _learn(table, trusted))
    return lazy_scores(source, card, ids), (*source.notices, *map(Doubt, _doubts(findings, source, trusted, card)))


def _loaded(baseline: Any) -> Baseline:
    loaded = as_baseline(baseline)
    if loaded.version == 1:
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


def _learn(table: Table, baseline: Baseline | None) -> Analysis[tuple[Scorecard, list[Finding]]]:
    """The gate's own search, without its test."""
    source, n, reference = table.source, table.n_rows, None if baseline is None else baseline._damage
    if reference is None:
        checks.enough_rows(n, table.n_omitted)
    search = find_damage_alone(source, n) if reference is None else find_damage(reference, source, n)
    found = yield from together(
        {"audit": gather_evidence(table, integrity_only=reference is not None), "damage": search}
    )
    evidence, damage = found["audit"], found["damage"]
    findings = reconciled(damage.findings, summarise(evidence, None).findings, baseline, n)
    rewritten = yield from rewritten_rows(damage.rewrites, evidence.facts.survey, n)
    rulers = Rulers(damage.model, damage.limits, evidence.shape and evidence.shape.scorer)
    return Scorecard(rulers, list(flag_tests(findings, damage, evidence, rewritten)), reference is not None), findings


def _doubts(findings: list[Finding], source: RowSource, baseline: Baseline | None, card: Scorecard) -> Iterator[str]:
    if baseline is None and card.rulers.scorer is None:
        yield (
            "The distances are NaN and no outliers were sought, as the rows have no spread or one too large to "
            "compute. Drop the flagged rows or change the units, and score them again."
        )
    for finding in findings:
        if finding.damage and not (finding.rows or finding.ranges):
            yield f"No row is flagged for this damage, which concerns them all. {finding.message}"
    if baseline is not None and (baseline.columns is None) != (source.columns is None):
        yield "Only one of the baseline and the data has column names, so columns were matched by position."
