import json
import shlex
from typing import NamedTuple

import numpy as np
import pytest
import zarr

from knt_dask.cli import main


class Ran(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} is not strict JSON"))

    @property
    def error(self):
        """The one line of a run that could not finish."""
        [line] = [line for line in self.err.splitlines() if not line.startswith("Note: ")]
        assert (self.status, self.out, line[:7]) == (2, "", "Error: ")
        return line


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The working directory, with Gaussian rows in good.npy and skewed ones in bad.npy."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    np.save("good.npy", rng.normal(size=(300, 3)))
    np.save("bad.npy", rng.exponential(size=(300, 3)))
    return tmp_path


@pytest.fixture
def store(folder):
    zarr.create_array("store.zarr", data=np.load("good.npy"), chunks=(100, 3))
    return folder / "store.zarr"


@pytest.fixture
def run(folder, capsys):
    def run(line, *more):
        return Ran(main([*shlex.split(line), *more]), *capsys.readouterr())

    return run
