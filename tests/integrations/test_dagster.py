"""Frameworks are imported inside fixtures: an absent one fails these tests, and does not touch the others."""

import runpy
from functools import partial

import numpy as np
import pytest

import knt_dask as knt
from tests.integrations.examples import EXAMPLES

pytestmark = pytest.mark.frameworks


@pytest.fixture(scope="module")
def dagster(private_process):
    import dagster

    return dagster


@pytest.fixture
def run_with_check(dagster):
    from knt_dask.integrations.dagster import validation_check

    def run(*arguments, value=None, partitions=None, partition_key=None, **options):
        upstream = dagster.asset(name="upstream", partitions_def=partitions)(lambda: value)
        downstream = dagster.asset(name="downstream", deps=[upstream], partitions_def=partitions)(lambda: None)
        check = validation_check(upstream, *arguments, **options)
        return dagster.materialize([upstream, downstream, check], partition_key=partition_key, raise_on_error=False)

    return run


def materialized(run):
    return [event.asset_key.to_user_string() for event in run.get_asset_materialization_events()]


def test_a_daily_check_updates_a_monitor(run_with_check, tmp_path):
    rng = np.random.default_rng(0)
    options = {"baseline": knt.Baseline.fit(rng.normal(size=(500, 4))), "monitor": tmp_path / "m.knt"}
    days = [rng.normal(shift, size=(100, 4)) for shift in (0, 1)]
    assert [run_with_check(value=days[day], **options).success for day in (0, 0, 1)] == [True, True, False]
    assert knt.Monitor.load(tmp_path / "m.knt").n == 200


@pytest.mark.parametrize(("store", "passes"), [("good", True), ("bad", False)])
def test_the_example_indexes_only_good_data(dagster, stores, monkeypatch, store, passes):
    monkeypatch.setenv("EMBEDDINGS", stores[store])
    defs = runpy.run_path(str(EXAMPLES / "dagster_assets.py"))["defs"]
    run = dagster.materialize([*defs.assets, *defs.asset_checks], raise_on_error=False)
    [check] = run.get_asset_check_evaluations()
    assert run.success is check.passed is passes
    assert materialized(run) == ["embeddings", "search_index"][: 1 + passes]

    report = knt.validate(stores[store], tolerance=0.05)
    metadata = {name: entry.value for name, entry in check.metadata.items()}
    assert (metadata["n"], metadata["d"], metadata["tolerance"]) == (400, 4, 0.05)
    assert (metadata["mmd_low"], metadata["mmd_high"]) == pytest.approx(report.result.mmd_interval)
    assert metadata["findings"] == [finding.message for finding in report.findings]
    assert isinstance(check.metadata["mmd"], dagster.FloatMetadataValue), "only numbers are plotted over time"
    assert report.summary() in check.description


def test_a_check_takes_its_options_from_a_file(run_with_check, stores, tmp_path):
    (tmp_path / "knt.toml").write_text("junit = 'knt.xml'\n[gates.strict]\nalpha = 0.01\n[gates.loose]\ntolerance = 1")
    runs = [run_with_check(stores["bad"], config=tmp_path / "knt.toml", gate=gate) for gate in ("strict", "loose")]
    assert [run.success for run in runs] == [False, True]


def test_a_check_that_cannot_run_blocks(run_with_check, stores):
    run = run_with_check(stores["holed"])
    assert materialized(run) == ["upstream"]
    assert "row 7" in run.get_step_failure_events()[0].event_specific_data.error.to_string()


def test_a_check_that_does_not_block_only_warns(dagster, run_with_check, stores):
    run = run_with_check(stores["bad"], blocking=False)
    [check] = run.get_asset_check_evaluations()
    assert (check.passed, check.severity) == (False, dagster.AssetCheckSeverity.WARN)
    assert materialized(run) == ["upstream", "downstream"]


def test_an_array_as_the_value_with_options_of_both_kinds(run_with_check):
    rows = np.random.default_rng(0).normal(size=(300, 3))
    [check] = run_with_check(value=rows, columns=[0, 1], mean=5, cov=1).get_asset_check_evaluations()
    assert (check.passed, check.metadata["d"].value) == (False, 2)


@pytest.mark.parametrize("key", ["good", "bad"])
def test_a_function_finds_the_store_of_a_partition(dagster, run_with_check, stores, key):
    run = run_with_check(
        lambda context: stores[context.op_execution_context.partition_key],
        partitions=dagster.StaticPartitionsDefinition(["good", "bad"]),
        partition_key=key,
        tolerance=0.05,
    )
    assert [check.passed for check in run.get_asset_check_evaluations()] == [key == "good"]
    assert ("downstream" in materialized(run)) == (key == "good")


def retries(run):
    return sum(event.event_type_value == "STEP_UP_FOR_RETRY" for event in run.all_events)


def test_a_store_that_comes_back_passes_on_the_retry(dagster, run_with_check, flaky_store):
    run = run_with_check(flaky_store, tolerance=0.05, retry_policy=dagster.RetryPolicy(2))
    assert (run.success, retries(run), materialized(run)) == (True, 1, ["upstream", "downstream"])


@pytest.mark.parametrize("store", ["bad", "holed"])
def test_bad_data_is_not_retried(dagster, run_with_check, stores, store):
    run = run_with_check(stores[store], retry_policy=dagster.RetryPolicy(2))
    assert (run.success, retries(run)) == (False, 0)


@pytest.mark.parametrize("kind", ["static", "daily", "two dimensions"])
@pytest.mark.parametrize("store", ["good", "bad"])
def test_the_value_of_the_runs_partition_alone_is_checked(dagster, run_with_check, stores, kind, store):
    static, daily = dagster.StaticPartitionsDefinition(["a", "b"]), dagster.DailyPartitionsDefinition("2024-01-01")
    partitions, key = {
        "static": (static, "b"),
        "daily": (daily, "2024-01-03"),
        "two dimensions": (
            dagster.MultiPartitionsDefinition({"day": daily, "site": static}),
            dagster.MultiPartitionKey({"day": "2024-01-03", "site": "b"}),
        ),
    }[kind]
    run = run_with_check(value=stores[store], partitions=partitions, partition_key=key, tolerance=0.05)
    assert [check.passed for check in run.get_asset_check_evaluations()] == [store == "good"]
    assert ("downstream" in materialized(run)) == (store == "good")


def test_a_backfill_fails_on_any_of_its_partitions_and_a_run_without_one_says_so(dagster, stores, tmp_path):
    from knt_dask.integrations.dagster import validation_check

    class Stores(dagster.IOManager):
        def handle_output(self, context, value):
            pass

        def load_input(self, context):
            # As the I/O managers of databases do, it reads its settings and the asset's metadata.
            table = context.resource_config[context.upstream_output.definition_metadata["table"]]
            return table[context.asset_partition_key.rstrip("12")]

    manager = dagster.io_manager(config_schema={"paths": dict})(lambda _: Stores()).configured({"paths": stores})

    partitions = dagster.StaticPartitionsDefinition(["good1", "good2", "bad", "good"])
    asset = dagster.asset(name="rows", partitions_def=partitions, io_manager_key="stores", metadata={"table": "paths"})(
        lambda: "written"
    )
    check = validation_check(asset, tolerance=0.05)
    materialize = partial(dagster.materialize, [asset, check], resources={"stores": manager}, raise_on_error=False)
    for last, passes in (("good2", True), ("good", False)):
        tags = {"dagster/asset_partition_range_start": "good1", "dagster/asset_partition_range_end": last}
        assert [each.passed for each in materialize(tags=tags).get_asset_check_evaluations()] == [passes]
    [failure] = materialize(selection=dagster.AssetSelection.checks(check)).get_step_failure_events()
    assert "has no partition" in failure.event_specific_data.error.to_string()

    watch = validation_check(asset, baseline=knt.Baseline.fit(stores["good"]), monitor=tmp_path / "m.knt")
    tags = {"dagster/asset_partition_range_start": "bad", "dagster/asset_partition_range_end": "good"}
    run = dagster.materialize([asset, watch], resources={"stores": manager}, raise_on_error=False, tags=tags)
    assert not run.success
    assert len(knt.Monitor.load(tmp_path / "m.knt").history) == 2, "the partition after the alarm is counted too"
