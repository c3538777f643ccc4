"""What is wrong with a cluster is said before the work starts."""

import ssl
from contextlib import ExitStack
from types import SimpleNamespace

import dask
import numpy as np
import pytest
from dask.utils import parse_bytes
from distributed import Client, LocalCluster, Security

import knt_dask as knt
from knt_dask.runtime import stage
from knt_dask.runtime.cluster import connect
from knt_dask.runtime.remote import RemoteScheduler
from knt_dask.runtime.runner import Runner, current_scheduler
from tests.embeddings.helpers import by_cells, with_copies
from tests.runtime.hosts import free_port, make_certificates, tls_settings

QUICKLY = {"knt.connect-timeout": "0.5s"}


def in_this_process(n_workers=1):
    local = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(n_workers=n_workers, processes=False, silence_logs=False, **local)


def refusal(address, settings=QUICKLY, kind=knt.InputError):
    before = dask.config.get("scheduler", None)
    with dask.config.set(settings), pytest.raises(knt.InputError) as caught, connect(address):
        pass
    assert type(caught.value) is kind
    assert dask.config.get("scheduler", None) == before
    assert "\n" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize(
    ("source", "message"),
    [("raise ModuleNotFoundError", "cannot import knt_dask"), ("__version__ = '0.0.1'", "has knt-dask 0.0.1")],
    ids=["no package", "another version"],
)
def test_a_worker_without_this_version_is_named(client, hosts, served, tmp_path, source, message):
    (tmp_path / "knt_dask.py").write_text(source)
    hosts.add_worker(tmp_path)
    hosts.wait_for_workers(client)
    with pytest.raises(knt.InputError, match=rf"The worker at tls://127.0.0.1:\d+ {message}"):
        knt.normality_test(served.url)
    assert not served.reads


def test_a_late_worker_with_another_version_stops_the_run(monkeypatch):
    graph = stage.Stage("Probing", [stage.Job(bool)], max).build()
    monkeypatch.setattr(stage, "__version__", "0.0.1")
    with pytest.raises(knt.InputError, match=r"joined during the run has knt-dask 0\.0\.1"):
        dask.get(graph.tasks, graph.roots)


def test_a_path_that_the_workers_cannot_see(client, hosts, tmp_path, monkeypatch):
    np.save(tmp_path / "rows.npy", np.random.default_rng(0).normal(size=(300, 3)))
    monkeypatch.chdir(tmp_path)
    private = "/proc/self/cwd/rows.npy"  # another place for each process, as on another machine
    with pytest.raises(knt.InputError, match=f"cannot see {private}. Put the data on a shared file system"):
        knt.normality_test(private)
    np.save(hosts.folder / "rows.npy", np.ones((301, 3)))
    with pytest.raises(knt.InputError, match="has a different file at"):
        knt.normality_test(private)


def test_an_unreachable_scheduler():
    address = f"tcp://127.0.0.1:{free_port()}"
    assert f"No scheduler answered at {address} within 0.5 s" in refusal(address, kind=knt.TemporaryError)


def test_a_scheduler_without_workers():
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as empty:
        assert "has no workers after 2 s" in refusal(
            empty.scheduler_address, {"knt.connect-timeout": 2}, knt.TemporaryError
        )


@pytest.mark.parametrize(
    "blocked",
    [{"scheduler": ["run_function"], "worker": ["run"]}, {"scheduler": ["run_function", "broadcast", "feed"]}],
    ids=["on the workers", "on the scheduler"],
)
def test_a_cluster_with_blocked_handlers_runs_unchecked(blocked, tmp_path, caplog):
    np.save(tmp_path / "rows.npy", np.random.default_rng(0).normal(size=(300, 3)))
    expected = knt.normality_test(tmp_path / "rows.npy")
    caplog.set_level("INFO", "knt_dask")
    with (
        dask.config.set({f"distributed.{role}.blocked-handlers": names for role, names in blocked.items()}),
        in_this_process() as cluster,
        Client(cluster),
    ):
        assert knt.normality_test(tmp_path / "rows.npy").statistic == expected.statistic
        current_scheduler().check_disks(1e30, "Sorting")
    assert all(f"blocks the check of its {whom}" in caplog.text for whom in ("scheduler", "workers", "disks"))


@pytest.mark.parametrize("disks, needed", [("aaa", "6 GB"), ("aab", "4 GB"), ("abc", "2 GB")])
def test_workers_on_one_disk_share_its_room(disks, needed, monkeypatch):
    def check(free):
        answers = {f"worker {at}": (disk, "/scratch", free) for at, disk in enumerate(disks)}
        monkeypatch.setattr("knt_dask.runtime.remote._ask", lambda *_: answers)
        RemoteScheduler(SimpleNamespace(status="running")).check_disks(6e9, "Sorting")

    check(parse_bytes(needed))
    with pytest.raises(knt.InputError, match=f"needs {needed} of scratch space, which /scratch on .* worker 0"):
        check(parse_bytes(needed) - 1)


@pytest.mark.parametrize("on_cluster, fix", [(True, "--local-directory"), (False, "DASK_TEMPORARY_DIRECTORY")])
def test_a_shuffle_that_would_fill_the_disk_is_not_begun(on_cluster, fix, monkeypatch):
    rows = with_copies(4000, 24)
    with by_cells(), ExitStack() as stack:
        if on_cluster:
            stack.enter_context(Client(stack.enter_context(in_this_process(n_workers=2))))
        # Each row is sent at least once, in 16 bits, and at most four times.
        monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=rows.nbytes // 2))
        with pytest.raises(knt.InputError, match=f"kB of scratch space.*{fix}"):
            knt.near_duplicates(rows)
        monkeypatch.setattr("shutil.disk_usage", lambda _: SimpleNamespace(free=3 * rows.nbytes))
        assert knt.near_duplicates(rows).count > 300


def test_a_client_that_closes_between_passes_does_not_leave_the_work_to_this_machine():
    with (
        in_this_process() as cluster,
        connect(cluster.scheduler_address) as client,
    ):
        runner, probe = Runner(knt.open_data(np.ones((8, 2)))), stage.Stage("Probing", [stage.Job(bool)], max)
        runner.run(probe)
        client.close()
        with pytest.raises(knt.TemporaryError, match="connection to the scheduler was lost"):
            runner.run(probe)
    assert knt.normality_test(np.random.default_rng(0).normal(size=(50, 2))).n == 50


@pytest.mark.parametrize(
    "address",
    ["", "thread", "http://127.0.0.1:1", "tcp://127.0.0.1", "tcp://127.0.0.1:99999", "tcp://me:hush@127.0.0.1:1"],
)
def test_what_is_no_address(address):
    message = refusal(address)
    assert "is not a scheduler" in message and "hush" not in message


def test_a_wrong_timeout():
    assert "such as 30s" in refusal(f"tcp://127.0.0.1:{free_port()}", {"knt.connect-timeout": "soon"})


def test_a_client_without_a_certificate_is_told_what_to_set(hosts, tmp_path):
    assert "needs a client certificate" in refusal(hosts.address)
    assert "cannot be loaded" in refusal(hosts.address, tls_settings(tmp_path, tmp_path))


def test_the_scheduler_refuses_clients_without_its_certificate(hosts, tmp_path):
    with hosts.connected(2):
        pass  # so the refusals below are not those of a scheduler that is still starting
    assert "tls://" in refusal(hosts.address.replace("tls://", "tcp://"))
    stranger = tls_settings(hosts.certificates, make_certificates(tmp_path / "other"))
    assert "certificate" in refusal(hosts.address, QUICKLY | stranger)

    class NoCertificate(Security):
        def get_connection_args(self, role):
            context = ssl.create_default_context(cafile=hosts.certificates / "ca.pem")
            context.check_hostname = False
            return super().get_connection_args(role) | {"ssl_context": context}

    with pytest.raises(OSError):
        Client(hosts.address, security=NoCertificate(), timeout=0.5, set_as_default=False)
