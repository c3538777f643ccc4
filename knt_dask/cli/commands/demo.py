"""`knt demo`."""

import shlex
import tempfile
from argparse import Namespace
from pathlib import Path

import knt_dask as knt
from knt_dask.cli import wording
from knt_dask.cli.commands.base import Command
from knt_dask.cli.status import Status
from knt_dask.cli.terminal import Terminal

_ROWS, _COLUMNS, _CHUNK_ROWS = 30_000, 32, 3_000


def run(args: Namespace, terminal: Terminal) -> Status:
    folder = Path(tempfile.mkdtemp(prefix="knt-demo-"))
    terminal.say(f"Writing two Zarr stores to {folder}")
    gaussian, clustered = _write_stores(folder)
    for path in (gaussian, clustered):
        with terminal.progress():
            result = knt.normality_test(path)
        terminal.say()
        terminal.line(f"$ knt test {shlex.quote(str(path))}")
        wording.show_result(terminal, path.name, result)
    return Status.DONE


def _write_stores(folder: Path) -> tuple[Path, Path]:
    import numpy as np
    import zarr

    rng = np.random.default_rng(0)
    scales = np.arange(1, _COLUMNS + 1) ** -0.5
    gaussian, clustered = rng.standard_normal((2, _ROWS, _COLUMNS)) * scales
    clustered[:, 0] += rng.choice([-2.0, 2.0], _ROWS)
    paths = folder / "gaussian.zarr", folder / "clustered.zarr"
    for path, rows in zip(paths, (gaussian, clustered), strict=True):
        zarr.create_array(path, data=rows.astype(np.float32), chunks=(_CHUNK_ROWS, _COLUMNS))
    return paths


COMMAND = Command("demo", "Make a Gaussian and a non-Gaussian store, and test both.", examples=("knt demo",), run=run)
