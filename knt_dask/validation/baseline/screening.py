"""Trusted data is never perfectly clean. Its odd rows are judged as a batch's would be, against all the others."""

from typing import NamedTuple

from knt_dask.core.folds import Analysis
from knt_dask.core.sampling import Related
from knt_dask.errors import Doubt
from knt_dask.runtime.table import Table
from knt_dask.validation.checks.chance import most_spoiled
from knt_dask.validation.checks.inspection import RowFlags, inspect_batch
from knt_dask.validation.checks.learning import Learnt
from knt_dask.validation.finding import Finding, name_ranges, name_rows
from knt_dask.validation.measures.facts import Surveyor
from knt_dask.wording import counted, plural


class Screening(NamedTuple):
    left_out: RowFlags | None = None
    notices: tuple[Doubt, ...] = ()


def screen(table: Table, learnt: Learnt, related: Related) -> Analysis[Screening]:
    """It takes a read only if some rows stand apart."""
    if learnt.wary is None:
        return Screening()
    found = yield from inspect_batch(Surveyor(table), learnt.wary, learnt.cross_fit.sample.values, related=related)
    damage = [one for one in found.rulings if one.finding.damage and one.finding.kind in learnt.doubted]
    few = [one for one in damage if (one.finding.count or 0) <= most_spoiled(table.n_rows)]
    if not few:
        return Screening(notices=tuple(_kept(one.finding, table) for one in damage))
    findings, flags = yield from found._replace(rulings=few).flags()
    return Screening(flags, tuple(_left_out(finding, table) for finding in findings))


def _left_out(finding: Finding, table: Table) -> Doubt:
    count = finding.count or 0
    return Doubt(
        f"{counted(count, 'trusted row')} {plural(count, 'looks', 'look')} damaged ({finding.kind}), and "
        f"{plural(count, 'was', 'were')} left out of the baseline: {_where(finding, table)}. "
        "Such rows will fail a batch."
    )


def _kept(finding: Finding, table: Table) -> Doubt:
    return Doubt(
        f"{counted(finding.count or 0, 'trusted row')} look damaged ({finding.kind}): {_where(finding, table)}. "
        "So many are taken as part of the data, and such rows will pass. If they are wrong, drop them and fit again."
    )


def _where(finding: Finding, table: Table) -> str:
    if finding.ranges:
        return name_ranges(table.source, finding.ranges)
    return name_rows(table.source, sorted(finding.rows), finding.count or 0)
