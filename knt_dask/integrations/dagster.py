"""A Dagster asset check."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import knt_dask as knt
from knt_dask.integrations import _shared

with _shared.needs_extra("dagster"):
    import dagster

__all__ = ["validation_check"]

_ANY = dagster.DagsterType(lambda _context, _value: True, name="KntData", typing_type=Any)


def validation_check(
    asset: Any,
    data: Any = None,
    *,
    name: str = "knt_validate",
    blocking: bool = True,
    scheduler: str | None = None,
    retry_policy: dagster.RetryPolicy | None = None,
    **options: Any,
) -> dagster.AssetChecksDefinition:
    """An asset check that runs `validate`, with the figures as its metadata.

    If the data fails, or the check cannot run, downstream assets in the same run do not start.

    Parameters
    ----------
    asset
        The asset, or its key. A partitioned asset whose value is to be checked must be given itself.
    data
        Where the asset's data is, or a function that returns this from the check's context. By default it is
        the asset's value, loaded by its I/O manager: a path or the data itself. Of a partitioned asset, only the
        run's partitions are loaded, and the check fails if any of them does. A function finds the partition in
        ``context.op_execution_context.partition_key``.
    name, blocking
        As for ``dagster.asset_check``. A check that does not block fails as a warning.
    scheduler
        A Dask scheduler's address.
    retry_policy
        For faults such as a store or a scheduler that does not answer. Data that fails, or cannot be used, is not
        tried again.
    **options
        The options of `validate` and `open_data`. With ``monitor=path``, the data is the next batch of the `Monitor` in
        that file, which the first run makes from `baseline`, and an alarm fails the check. The other options are then
        those of `Monitor` and its `update`. A retry is known by its content. With ``config=path`` and ``gate=name``,
        options come from that file too, as for `read_config`.
    """
    severity = dagster.AssetCheckSeverity.ERROR if blocking else dagster.AssetCheckSeverity.WARN

    def judge(tables: Iterable[Any]) -> dagster.AssetCheckResult:
        """By the first that fails, or else the last. All are judged, or a monitor would miss the later ones."""
        try:
            with _shared.connected(scheduler):
                outcomes = [_shared.judge(table, options, None) for table in tables]
        except knt.TemporaryError:
            raise
        except knt.InputError as error:
            raise dagster.Failure(str(error), allow_retries=False) from error
        outcome = next((one for one in outcomes if not one.passed), outcomes[-1])
        return dagster.AssetCheckResult(
            passed=outcome.passed,
            severity=severity,
            description=_fenced(outcome.figures["summary"]),
            metadata=outcome.figures,
        )

    # Dagster loads the asset's value only for a function that has a parameter for it.
    def check_value(value: Any) -> dagster.AssetCheckResult:
        return judge([value])

    def check_partitions(context: dagster.AssetCheckExecutionContext) -> dagster.AssetCheckResult:
        return judge(_load(asset, key, context) for key in _partition_keys(asset, context))

    def check_location(context: dagster.AssetCheckExecutionContext) -> dagster.AssetCheckResult:
        return judge([data(context) if callable(data) else data])

    declare = partial(
        dagster.asset_check,
        asset=asset,
        name=name,
        blocking=blocking,
        retry_policy=retry_policy,
        description="The kernel test of knt_dask: normality, or drift.",
    )
    if data is None and getattr(asset, "partitions_def", None) is not None:
        return declare(required_resource_keys={_io_manager_key(asset)})(check_partitions)
    return declare()(check_value if data is None else check_location)


def _partition_keys(asset: Any, context: dagster.AssetCheckExecutionContext) -> Sequence[str]:
    run = context.op_execution_context
    if run.has_partition_key:
        return [run.partition_key]
    if run.has_partition_key_range:
        return run.partition_keys
    raise dagster.Failure(
        f"{asset.key.to_user_string()} is partitioned, and this run has no partition. "
        "Materialize a partition together with its check.",
        allow_retries=False,
    )


def _io_manager_key(asset: Any) -> str:
    if isinstance(asset, dagster.SourceAsset):
        return asset.get_io_manager_key()
    return asset.get_io_manager_key_for_asset_key(asset.key)


def _load(asset: Any, key: str, context: dagster.AssetCheckExecutionContext) -> Any:
    """As a check's input, Dagster would load every partition, even those that were never written."""
    manager = _io_manager_key(asset)
    settings = context.get_step_execution_context().resolved_run_config.resources[manager].config
    metadata = asset.metadata if isinstance(asset, dagster.SourceAsset) else asset.metadata_by_key.get(asset.key)
    with (
        dagster.build_output_context(asset_key=asset.key, definition_metadata=metadata, partition_key=key) as written,
        dagster.build_input_context(
            asset_key=asset.key,
            dagster_type=_ANY,
            upstream_output=written,
            partition_key=key,
            asset_partition_key_range=dagster.PartitionKeyRange(key, key),
            asset_partitions_def=asset.partitions_def,
            resource_config=settings,
            instance=context.instance,
        ) as wanted,
    ):
        return getattr(context.resources, manager).load_input(wanted)


def _fenced(summary: str) -> str:
    """Dagster shows a description as Markdown, and the summary may quote labels from the data."""
    return f"```\n{summary}\n```"
