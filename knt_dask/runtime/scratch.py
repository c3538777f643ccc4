"""A folder for rows that wait between two stages on one machine."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask

from knt_dask.errors import InputError
from knt_dask.runtime.memory import size_text


@contextmanager
def scratch_folder(n_bytes: float, purpose: str) -> Iterator[Path]:
    parent = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
    if not Path(parent).is_dir() or shutil.disk_usage(parent).free < n_bytes:
        raise InputError(
            f"{purpose} needs {size_text(n_bytes)} of scratch space, which {parent} does not have. "
            "Name another folder in DASK_TEMPORARY_DIRECTORY."
        )
    with tempfile.TemporaryDirectory(prefix="knt-scratch-", dir=parent, ignore_cleanup_errors=True) as folder:
        yield Path(folder)
