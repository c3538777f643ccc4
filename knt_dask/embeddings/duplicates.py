"""Rows that are near copies of each other, or of another table's."""

import os
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Unpack

import dask.dataframe as dd
import numpy as np
import pandas as pd

from knt_dask import checks
from knt_dask.core.records import Public, with_notices
from knt_dask.embeddings.groups import largest_groups
from knt_dask.embeddings.opening import Embeddings, ids_of_both, reading_for
from knt_dask.errors import Doubt, InputError, TemporaryError, warn_of
from knt_dask.neighbours.copies import CopySearch, find_copies
from knt_dask.reading import ReadingOptions, checked_reading
from knt_dask.runtime.table import Table
from knt_dask.validation.finding import Finding, rows_of
from knt_dask.validation.naming import shown_columns
from knt_dask.wording import counted, percent, plural

_PARTITION_ROWS = 2**20
_LEAST_RECALL = 0.95


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NearDuplicates(metaclass=Public):
    """The result of `near_duplicates`.

    Attributes
    ----------
    rows
        A Dask data frame with a line for each row that repeats another, in order. Dropping these rows leaves the first
        of each group.

        - ``row`` is its number, from 0, and ``id`` its id.
        - ``match`` and ``match_id`` name the most similar earlier row that was found. A later row stands in where only
          that ties it to its group. With `against`, the match is a row of that table.
        - ``similarity`` is their cosine.
        - ``group`` is the number of its group's first row. With `against`, it is the match.
    count, share, n_groups
        How many rows are listed, their share of all, and how many groups they are in.
    threshold
        The least similarity of a match.
    recall, n_checked
        The share of the pairs above the threshold that were found, and how many pairs an exact search for a sample of
        the rows gave to measure it. If that was none, the recall is None. If all the search was exact, it is 1 and
        `n_checked` is None.
    findings
        The largest groups.
    source_name, n, d, against_name, notices
        The data, the other table, and the choices and doubts.
    """

    rows: dd.DataFrame
    count: int
    n_groups: int
    threshold: float
    recall: float | None
    n_checked: int | None
    findings: tuple[Finding, ...]
    source_name: str
    n: int
    d: int
    against_name: str | None
    notices: tuple[str, ...]
    _is_default: bool = field(default=False)

    @property
    def share(self) -> float:
        return self.count / self.n

    def summary(self) -> str:
        """What was found, in a few plain sentences."""
        limit = f"at a cosine similarity of {self.threshold:g} or more"
        other = "another row" if self.against_name is None else f"a row of {self.against_name}"
        found = f"No row was found to repeat {other} {limit}."
        if self.count:
            groups = f", in {counted(self.n_groups, 'group')}" if self.against_name is None else ""
            found = f"{rows_of(self.count, self.n)} {plural(self.count, 'repeats', 'repeat')} {other} {limit}{groups}."
        origin = " That threshold comes from the distances between neighbours in this data." if self._is_default else ""
        if self.n_checked is None:
            return f"{found}{origin} The search was exact."
        if self.recall is None:
            return f"{found}{origin} Such pairs are too rare for a sample to show how many the search misses."
        return (
            f"{found}{origin} The search found {percent(self.recall)} of the {counted(self.n_checked, 'pair')} that "
            "an exact search gave for a sample."
        )

    def to_dict(self) -> dict[str, Any]:
        """As strict JSON, without `rows`."""
        names = ("n", "d", "count", "share", "n_groups", "threshold", "recall", "n_checked")
        return {
            "summary": self.summary(),
            "source": self.source_name,
            "against": self.against_name,
            **{name: getattr(self, name) for name in names},
            "findings": [finding.to_dict() for finding in self.findings],
            "notices": list(self.notices),
        }

    def __repr__(self) -> str:
        return with_notices(f"<NearDuplicates: {self.summary()}>", self.notices)


def near_duplicates(
    data: Any,
    *,
    against: Any = None,
    threshold: float | None = None,
    id: Any = None,
    show: str | Collection[str] | None = None,
    rng: int | np.random.Generator | None = 0,
    **read_options: Unpack[ReadingOptions],
) -> NearDuplicates:
    """Find the rows that are near copies of other rows, by their cosine similarity.

    Up to 32,768 rows, all pairs are compared. A longer table is read three times and sorted into cells by Dask's
    shuffle, which takes up to twice the disk space of the table in float32. The pairs that are found are held in
    memory. Rows with NaN or infinity, and rows of zeros, match nothing.

    Parameters
    ----------
    data
        As for `normality_test`.
    against
        Another table of the same width. Only the rows of `data` that it already holds are then sought, as for leakage
        from test data into training data.
    threshold
        The least cosine similarity of a near copy. By default a copy lies within a fifth of the distance at which a
        typical row has its tenth neighbour, where a distance is one less the cosine.
    id
        Each row's id, as for `score_rows`. The name of a column applies to `against` too, if it has one. A tuple of two
        gives the ids of each table.
    show
        Columns whose text is quoted for the rows of the largest groups.
    rng
        The seed of the samples.
    **read_options
        Options of `open_data`, for both tables. To read them differently, open them first.

    Returns
    -------
    NearDuplicates
        The rows, their share, the threshold, and the recall of the search.

    Examples
    --------
    >>> import numpy as np, knt_dask as knt
    >>> rows = np.random.default_rng(0).normal(size=(500, 64))
    >>> rows[400] = rows[7] + 0.05
    >>> knt.near_duplicates(rows).rows[["row", "match"]].compute().to_numpy().tolist()
    [[400, 7]]
    """
    reading = reading_for(checked_reading(near_duplicates, read_options), data, against)
    if threshold is not None and not (
        isinstance(threshold, Real) and 0 < float(threshold) <= 1 and threshold is not True
    ):
        raise InputError(
            f"`threshold` must be a cosine similarity above 0 and up to 1, such as 0.95, not {threshold!r:.60}."
        )
    own_id, other_id = (id, None) if against is None else ids_of_both(id)
    own, seed = Embeddings.open(data, own_id, shown_columns(show), reading), checks.seed(rng)
    other, notices = (None, ()) if against is None else _open_other(against, other_id, other_id is own_id, reading)
    if other is not None and other.source.n_columns != own.source.n_columns:
        raise InputError(
            f"{own.source.name} has {own.source.n_columns:,} columns, and {other.source.name} has "
            f"{other.source.n_columns:,}. Embed both with one model."
        )
    tables = [Table(one.source, "omit") for one in (own, other) if one is not None]
    found = find_copies(tables[0], None if other is None else tables[1], threshold and float(threshold), seed)
    result = NearDuplicates(
        rows=_frame(found, own, other or own),
        count=len(found.matches.row),
        n_groups=len(np.unique(found.matches.group)),
        threshold=found.threshold,
        recall=found.recall,
        n_checked=found.n_pairs,
        findings=own.naming.named(largest_groups(found.matches, own.source, None if other is None else other.source)),
        source_name=own.source.name,
        n=own.source.n_rows,
        d=own.source.n_columns,
        against_name=None if other is None else other.source.name,
        notices=(*notices, *_notices(tables, found)),
        _is_default=threshold is None,
    )
    warn_of(result.notices)
    return result


def _open_other(against: Any, id: Any, is_shared: bool, reading: Any) -> tuple[Embeddings, tuple[str, ...]]:
    """Ids that were given for the data alone do not bind the other table."""
    if not is_shared:
        return Embeddings.open(against, id, (), reading), ()
    plain = Embeddings.open(against, None, (), reading)
    try:
        return (Embeddings.open(plain.source, id, (), {}) if _is_name(id) else plain), ()
    except TemporaryError:
        raise
    except InputError:
        return plain, (f"{plain.source.name} has no ids called {id!r:.60}, so `match_id` is the number of its row.",)


def _is_name(id: Any) -> bool:
    return isinstance(id, str) and "://" not in id and not os.path.exists(id)


def _frame(found: CopySearch, own: Embeddings, other: Embeddings) -> dd.DataFrame:
    row, match, similarity, group = found.matches
    if other is own:
        both = own.naming.ids_at(np.append(row, match))
        ids, match_ids = both[: len(row)], both[len(row) :]
    else:
        ids, match_ids = own.naming.ids_at(row), other.naming.ids_at(match)
    columns = {"row": row, "id": ids, "match": match, "match_id": match_ids, "similarity": similarity, "group": group}
    return dd.from_pandas(pd.DataFrame(columns), chunksize=_PARTITION_ROWS)


def _notices(tables: list[Table], found: CopySearch) -> Iterator[str]:
    for table in tables:
        yield from table.notices
        if table.n_omitted:
            yield Doubt(
                f"Rows of {table.source.name} that are missing or incomplete were left out: {table.n_omitted:,}."
            )
    if found.recall is not None and found.recall < _LEAST_RECALL:
        yield Doubt(
            f"The search found only {percent(found.recall)} of the pairs in a sample. At this threshold a row has "
            "neighbours in too many cells. Raise `threshold`."
        )
