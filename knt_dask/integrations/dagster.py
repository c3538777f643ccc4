"""A Dagster asset check."""

from typing import Any

import knt_dask as knt
from knt_dask.integrations import _shared

with _shared.needs_extra("dagster"):
    import dagster

__all__ = ["validation_check"]


def validation_check(
    asset: Any,
    data: Any = None,
    *,
    name: str = "knt_validate",
    blocking: bool = True,
    scheduler: str | None = None,
    **options: Any,
) -> dagster.AssetChecksDefinition:
    """An asset check that runs `validate`, with the figures as its metadata.

    If the data fails, or the check cannot run, downstream assets in the same run do not start.

    Parameters
    ----------
    asset
        The asset, or its key.
    data
        Where the asset's data is, or a function that returns this from the check's context. By default it is
        the asset's value, loaded by its I/O manager: a path or the data itself.
    name, blocking
        As for ``dagster.asset_check``. A check that does not block fails as a warning.
    scheduler
        A Dask scheduler's address.
    **options
        The options of `validate` and `open_data`.
    """
    severity = dagster.AssetCheckSeverity.ERROR if blocking else dagster.AssetCheckSeverity.WARN

    def judge(found: Any) -> dagster.AssetCheckResult:
        with _shared.connected(scheduler):
            report = _shared.validate(found, options)
        return dagster.AssetCheckResult(
            passed=bool(report.passed), severity=severity, description=_fenced(report), metadata=_shared.figures(report)
        )

    # Dagster loads the asset's value only for a function that has a parameter for it.
    def check_value(value: Any) -> dagster.AssetCheckResult:
        return judge(value)

    def check_location(context: dagster.AssetCheckExecutionContext) -> dagster.AssetCheckResult:
        return judge(data(context) if callable(data) else data)

    declare = dagster.asset_check(
        asset=asset, name=name, blocking=blocking, description="The kernel test of knt_dask: normality, or drift."
    )
    return declare(check_value if data is None else check_location)


def _fenced(report: "knt.ValidationReport") -> str:
    """Dagster shows a description as Markdown, and the summary may quote labels from the data."""
    return f"```\n{report.summary()}\n```"
