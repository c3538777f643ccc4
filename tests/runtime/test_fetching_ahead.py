"""Remote rows are fetched during the work, within a budget, and nothing else changes."""

import threading
from functools import partial

import dask
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import knt_dask as knt
from knt_dask.io.storage.ahead import Budget, Fetch, FetchingAhead, fetched
from knt_dask.runtime.progress import observe
from knt_dask.runtime.runner import compute
from knt_dask.runtime.stage import Job, Stage
from tests.io.cloud import Cloud
from tests.runtime.hosts import PATIENCE, wait_until
from tests.runtime.served import serve

ROWS = np.random.default_rng(0).standard_t(30, size=(68_000, 32))
SMALL = {"landmarks": 64, "n_resamples": 99}


class Store:
    def __init__(self, sizes, fails=None):
        self.asked, self.may_answer, self.fails = [], threading.Event(), fails
        self.fetches = [Fetch(at, partial(self.answer, at), *size) for at, size in enumerate(sizes)]

    def answer(self, at):
        self.asked.append(at)
        assert self.may_answer.wait(PATIENCE)
        if at == self.fails:
            raise knt.TemporaryError("away")
        return at


@pytest.mark.parametrize(
    ("budget", "at_once", "held"), [(Budget(50, 100), 5, 5), (Budget(80, 6), 3, 8), (Budget(9, 6), 0, 0)]
)
def test_bytes_and_requests_stay_within_the_budget_and_nothing_is_fetched_twice(budget, at_once, held):
    store = Store([(10, 2)] * 20)
    with FetchingAhead([lambda: store.fetches], budget) as ahead:
        wait_until(lambda: len(store.asked) >= at_once)
        assert ahead._open_requests == 2 * at_once
        store.may_answer.set()
        wait_until(lambda: len(store.asked) >= held and not ahead._open_requests)
        assert len(store.asked) == held
        order = [19, *range(19)]
        assert [fetched(store.fetches[at]) for at in order] == order
    assert sorted(store.asked) == list(range(20))


def test_an_error_comes_where_the_reader_would_have_met_it_and_ends_the_fetching():
    store, taken = Store([(1, 1)] * 50, fails=3), []
    store.may_answer.set()
    with pytest.raises(knt.TemporaryError), FetchingAhead([lambda: store.fetches], Budget(100, 1)):
        taken.extend(map(fetched, store.fetches))
    assert taken == [0, 1, 2] and store.asked == [0, 1, 2, 3]


def test_what_a_job_leaves_untaken_frees_the_budget_for_the_next():
    store = Store([(10, 1)] * 4)
    store.may_answer.set()
    with FetchingAhead([lambda: store.fetches[:2], lambda: store.fetches[2:]], Budget(20, 4)) as ahead:
        ahead.next_job()
        wait_until(lambda: {2, 3} <= {*store.asked})


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 70), st.integers(2, 4), st.integers(1, 5))
def test_a_task_of_several_jobs_merges_in_the_same_tree(n_jobs, fan_in, threads):
    jobs = [Job(lambda _, at=at: at, (), lambda: [Fetch(0, int, 2**22)]) for at in range(n_jobs)]
    stage = Stage("Pairs", jobs, lambda first, second: (first, second), fan_in=fan_in)
    with dask.config.set(scheduler="synchronous"):
        assert compute(stage, None, Budget(2**24, 2), threads) == compute(stage)


@pytest.fixture(scope="module")
def cloud(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ahead")
    zarr.create_array(folder / "x.zarr", data=ROWS, chunks=(2048, 16), compressors=None)
    zarr.create_array(folder / "shards.zarr", data=ROWS, chunks=(1024, 32), shards=(6144, 32), compressors=None)
    np.save(folder / "x.npy", ROWS)
    vectors = pa.FixedSizeListArray.from_arrays(ROWS.ravel(), 32)
    table = pa.table({"text": [f"row {at}" for at in range(len(ROWS))], "v": vectors, "g": np.arange(len(ROWS)) % 2})
    pq.write_table(table, folder / "x.parquet", row_group_size=5000)
    pq.write_table(table, folder / "tall.parquet")
    pd.DataFrame(ROWS).rename(columns="c.{}".format).to_parquet(folder / "wide.parquet", row_group_size=5000)
    with Cloud() as server:
        server.publish(folder)
        server.folder, server.options = folder, {"endpoint_url": server.url, "token": "anon"}
        yield server
        server.shutdown()


@pytest.mark.parametrize("name", ["x.zarr", "shards.zarr", "x.npy", "x.parquet", "tall.parquet", "wide.parquet"])
def test_the_result_is_that_from_a_disk_in_no_more_requests_than_without_a_budget(cloud, name):
    def requests(budget):
        counts = []
        cloud.reset()
        with (
            dask.config.set({"knt.fetch-ahead": budget}),
            observe(lambda *seen: counts.append(seen)),
        ):
            result = knt.normality_test(f"gs://bucket/{name}", storage_options=cloud.options, **SMALL)
        assert (result.statistic, result.mmd) == (expected.statistic, expected.mmd) and counts[-1][1] == counts[-1][2]
        return len(cloud.asked)

    expected = knt.normality_test(cloud.folder / name, **SMALL)
    assert requests("128MB" if name.startswith("x.") else "4MB") <= requests(0) < 250


def test_a_file_that_changes_during_the_last_pass_is_an_error(cloud, monkeypatch):
    source = knt.open_data("gs://bucket/x.npy", storage_options=cloud.options)

    def change(label, done, total):
        if label.startswith("Kernel"):
            monkeypatch.setitem(cloud.files, "x.npy", cloud.files["x.npy"][:-1] + b"\1")

    with observe(change), pytest.raises(knt.InputError, match="changed after it was opened"):
        knt.normality_test(source, **SMALL)


def test_one_thread_has_several_chunks_under_way(tmp_path):
    zarr.create_array(tmp_path / "rows.zarr", data=ROWS, chunks=(4096, 32), compressors=None)
    together = threading.Barrier(4, timeout=PATIENCE)
    with serve(tmp_path / "rows.zarr") as served, dask.config.set(scheduler="synchronous"):
        served.before_read = lambda count, _: 500 if count <= 4 and together.wait() < 0 else None
        knt.normality_test(served.url, **SMALL)
    assert sorted(served.reads) == sorted(2 * list(range(17)))


def test_the_plan_counts_the_budget_and_a_wrong_setting_is_named(cloud):
    def planned(**settings):
        with dask.config.set({f"knt.{name}": value for name, value in settings.items()}, num_workers=2):
            return knt.plan("gs://bucket/x.npy", storage_options=cloud.options)

    some, none = planned(fetch_ahead="3MB", connections=5), planned(fetch_ahead=0)
    assert (some.fetched_ahead, some.connections, some.memory_per_worker - none.memory_per_worker) == (6e6, 10, 6e6)
    assert "up to 10 requests" in str(some) and "requests" not in str(none) + str(knt.plan(cloud.folder / "x.npy"))
    for settings_, name in (({"fetch_ahead": "plenty"}, "FETCH_AHEAD"), ({"connections": 0}, "CONNECTIONS")):
        with pytest.raises(knt.InputError, match=name):
            planned(**settings_)
