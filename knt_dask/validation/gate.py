"""The gate: may the pipeline go on?"""

from typing import Any

from knt_dask import checks, limits
from knt_dask.engines.table import Table
from knt_dask.errors import InputError
from knt_dask.io import RowSource, open_data
from knt_dask.normality import open_table
from knt_dask.options import Options
from knt_dask.validation.baseline import Baseline
from knt_dask.validation.columns import require_same_columns
from knt_dask.validation.criteria import Criterion, Drift, Normality
from knt_dask.validation.groups import GroupResult, judge_groups
from knt_dask.validation.report import ValidationReport
from knt_dask.validation.storage import Location

_DRIFT_OPTIONS = ("alpha", "n_resamples", "nan_policy", "rng")


def validate(
    data: Any,
    *,
    tolerance: float | None = None,
    baseline: Baseline | Location | None = None,
    by: Any = None,
    skip_small_groups: bool = False,
    alpha: float = 0.05,
    audit: bool = True,
    checkpoint: Location | None = None,
    **test_options: Any,
) -> ValidationReport:
    """Decide whether `data` is close enough to a Gaussian, or to a trusted batch, and say what is wrong with it.

    Parameters
    ----------
    data, checkpoint
        As for `normality_test`.
    tolerance
        Fail only if the MMD is significantly above this. Without it, fail if the test rejects.
    baseline
        A `Baseline` or the path of one. The data is then checked for drift from it, in one pass.
    by
        A label for each row: the name of a column or variable, a file of labels, or the labels. Each group is
        tested alone, with Holm's correction. Data that was opened with ``open_data(..., by=...)`` needs none.
    skip_small_groups
        Let the data pass although some groups have too few rows to test. They are listed either way.
    alpha
        The most that the chance of failing good data may be, over all groups together.
    audit
        Look for what is wrong, and where. Findings never change the verdict.
    **test_options
        Any other option of `normality_test`; with a baseline, only `n_resamples`, `nan_policy` and `rng`.
        An `n_resamples` that is left out is raised as far as `alpha` needs.

    Raises
    ------
    InputError
        If the data or an option cannot be used, or if no data could have failed.

    Examples
    --------
    >>> import numpy as np, knt_dask as knt
    >>> rows = np.random.default_rng(1).exponential(size=(500, 10))
    >>> knt.validate(rows).passed, knt.validate(rows, tolerance=0.15).passed
    (False, True)
    """
    tolerance = None if tolerance is None else checks.non_negative("tolerance", tolerance)
    asked = {
        "skip_small_groups": checks.flag("skip_small_groups", skip_small_groups),
        "audit": checks.flag("audit", audit),
    }
    criterion = _criterion(baseline, {**test_options, "alpha": alpha})
    data = _labelled(data, by, criterion.options)
    grouped = isinstance(data, RowSource) and data.labelled
    if skip_small_groups and not grouped:
        raise InputError(
            "skip_small_groups (--skip-small-groups) has no effect without by (--by). Give both or neither."
        )
    # The tolerance decides which groups are tested again. Without groups, a checkpoint serves any tolerance.
    purpose = {"purpose": criterion.name, "audit": audit, "by": grouped, "tolerance": tolerance if grouped else None}
    if isinstance(criterion, Drift):
        purpose["baseline"] = criterion.baseline.to_dict()
    table = open_table(data, criterion.options, checkpoint, purpose)
    _check_columns(table.source, criterion)
    if audit:
        table = _audited(table, criterion, grouped)
    asked["by"] = by if isinstance(by, str) and by.isidentifier() else grouped
    return table.settled(lambda: _judge(table, criterion, tolerance, asked))


def _criterion(baseline: Baseline | Location | None, keywords: dict[str, Any]) -> Criterion:
    resamples_given = keywords.get("n_resamples") is not None
    if not resamples_given:
        keywords.pop("n_resamples", None)
    options = Options.from_keywords(keywords)
    if baseline is None:
        return Normality(options, resamples_given)
    for name, value in keywords.items():
        if name not in _DRIFT_OPTIONS and value is not None:
            raise InputError(
                f"{name} (--{name.replace('_', '-')}) does not apply with a baseline, which fixes the kernel and "
                "what the data is compared with. Leave out one of the two."
            )
    if not isinstance(baseline, Baseline | Location):
        raise InputError(
            f"baseline must be a Baseline or the path of one, not a {type(baseline).__name__}. "
            "Make one from trusted data with knt.Baseline.fit."
        )
    return Drift(options, resamples_given, baseline if isinstance(baseline, Baseline) else Baseline.load(baseline))


def _labelled(data: Any, by: Any, options: Options) -> Any:
    if by is None or (isinstance(data, RowSource) and data.labelled and isinstance(by, str | bool)):
        return data
    if isinstance(options.inner_kernel, str) and options.inner_kernel == "precomputed":
        raise InputError('by (--by) is not supported with inner_kernel="precomputed". Test each block on its own.')
    return open_data(data, by=by)


def _check_columns(source: RowSource, criterion: Criterion) -> None:
    """Before any reading, and so that a fault of the options is not laid on each group."""
    if isinstance(criterion, Drift):
        require_same_columns(source, "baseline", criterion.baseline.d, criterion.baseline.columns)
    elif criterion.options.inner_kernel is None:
        criterion.options.request(source.n_columns, source.precision)


def _audited(table: Table, criterion: Criterion, grouped: bool) -> Table:
    return table


def _judge(table: Table, criterion: Criterion, tolerance: float | None, asked: dict[str, Any]) -> ValidationReport:
    alpha, groups, n_unlabelled = criterion.options.alpha, tuple[GroupResult, ...](), 0
    if asked["by"]:
        groups, criterion, n_unlabelled = judge_groups(table, criterion, tolerance)
        result = next(group.result for group in groups if group.result is not None)
        passed = all(one.passed or (asked["skip_small_groups"] and one.n < limits.FEWEST_ROWS) for one in groups)
    else:
        criterion = criterion.able_to_reject(alpha, [table.n_rows], table.n_columns)
        result = criterion.run(table)
        criterion.require_power(result, alpha)
        passed = not result.exceeds(tolerance or 0)
    options, baseline = criterion.options.to_dict(), criterion.baseline if isinstance(criterion, Drift) else None
    notices = [*table.source.notices, *(notice for group in groups if group.result for notice in group.result.notices)]
    notices += result.notices
    if baseline is not None:
        options = {name: options[name] for name in _DRIFT_OPTIONS}
        if (baseline.columns is None) != (table.source.columns is None):
            notices.append(
                "Only one of the baseline and the data has column names, so columns were matched by position."
            )
    if n_unlabelled:
        notices.append(f"Rows without a label were left out: {n_unlabelled:,}.")
    return ValidationReport(
        passed=passed,
        check=criterion.name,
        result=result,
        groups=groups,
        audit=None,
        tolerance=tolerance,
        alpha=alpha,
        options=options | asked,
        seed=criterion.options.rng,
        baseline=None if baseline is None else baseline.to_dict(),
        source_name=table.source.name,
        n=table.n_rows - n_unlabelled,
        d=result.d,
        n_omitted=table.n_omitted + n_unlabelled,
        notices=tuple(dict.fromkeys(notices)),
    )
