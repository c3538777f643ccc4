"""What only a real process shows."""

import json
import os
import pty
import signal
import subprocess
import sys
from contextlib import suppress

import numpy as np

import knt_dask as knt

KNT = [sys.executable, "-m", "knt_dask"]


def test_help_loads_nothing_outside_the_standard_library():
    script = """
import sys
before = set(sys.modules)
from knt_dask.cli import main
assert [main(line.split()) for line in ("--help", "test --help", "sketch update -h", "--version")] == [0] * 4
print({name.partition(".")[0] for name in set(sys.modules) - before} - sys.stdlib_module_names)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.splitlines()[-2:] == [f"knt {knt.__version__}", "{'knt_dask'}"]


def test_a_small_csv_loads_neither_pandas_nor_the_large_parts_of_scipy(tmp_path):
    path = tmp_path / "rows.csv"
    path.write_text("a,b\n" + "".join(f"{row % 17 / 3},{row * row % 29}\n" for row in range(300)))
    script = "import sys; from knt_dask.cli import main; main(['test', sys.argv[1]]); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True, check=True)
    assert "Effect size" in done.stdout
    assert not {"pandas", "numba", "scipy.optimize", "scipy.linalg", "scipy.special"} & set(done.stdout.split())


def test_progress_on_a_terminal_leaves_piped_json_alone(folder):
    screen, device = pty.openpty()
    command, shown = [*KNT, "validate", "bad.npy", "--json", "--n-resamples", "99"], b""
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=device, env=os.environ | {"TERM": "xterm"}
    ) as process:
        os.close(device)
        with open(screen, "rb", buffering=0) as reader, suppress(OSError):  # how Linux ends a terminal's output
            while piece := reader.read(4096):
                shown += piece
        assert json.loads(process.stdout.read())["passed"] is False
    assert process.returncode == 1
    assert b"100%" in shown


def test_ctrl_c_is_quiet(folder):
    # The notice about one dimension shows that the command has begun.
    np.save("long.npy", np.random.default_rng(0).normal(size=100_000))
    with subprocess.Popen(
        [*KNT, "validate", "long.npy", "--method", "exact"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),  # ignored in a background job
    ) as process:
        try:
            assert process.stderr.readline().startswith(b"Note: ")
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60) == (b"", b"")
        finally:
            process.kill()
    assert process.returncode == 130


def test_a_closed_pipe_is_no_failed_validation(folder):
    reader, writer = os.pipe()
    os.close(reader)
    environment = os.environ | {"PYTHONUNBUFFERED": ""}
    done = subprocess.run([*KNT, "test", "good.npy", "--plan"], stdout=writer, stderr=subprocess.PIPE, env=environment)
    os.close(writer)
    assert (done.returncode, done.stderr) == (2, b"")
