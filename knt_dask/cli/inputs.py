"""Opens what the flags name: the data, a known mean and covariance, and the scheduler."""

import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING, Any

import knt_dask as knt
from knt_dask.cli import flags
from knt_dask.cli.terminal import Terminal

if TYPE_CHECKING:
    from knt_dask.io import RowSource


@contextmanager
def working(args: Namespace, terminal: Terminal) -> Iterator[None]:
    """Run on the scheduler that was asked for, and show progress."""
    with ExitStack() as stack:
        if "scheduler" in args:
            from knt_dask.engines.cluster import connect

            stack.enter_context(connect(args.scheduler))
        stack.enter_context(terminal.progress())
        yield


def open_source(path: str, args: Namespace, terminal: Terminal, **more: Any) -> "RowSource":
    source = knt.open_data(path, **flags.READING.given(args), **more)
    terminal.notices(source.notices)
    return source


def test_keywords(args: Namespace, terminal: Terminal) -> dict[str, Any]:
    """The test's flags as the library takes them."""
    keywords = flags.TEST.given(args)
    for name in ("mean", "cov"):
        if name in keywords:
            keywords[name] = _values(name, args, terminal)
    return keywords


def _values(name: str, args: Namespace, terminal: Terminal) -> Any:
    text = getattr(args, name)
    try:
        numbers = [float(part) for part in text.strip("[] ").split(",")]
    except ValueError:
        pass
    else:
        return numbers if len(numbers) > 1 else numbers[0]
    remote = "://" in text
    if not remote and not os.path.exists(text):
        raise knt.InputError(f"--{name} takes a number, numbers with commas between or a file, and {text!r} is none.")
    try:
        source = knt.open_data(text, storage_options=getattr(args, "storage_options", None) if remote else None)
        terminal.notices(f"--{name}: {notice}" for notice in source.notices)
        return _read_small(source)
    except knt.InputError as error:
        raise knt.InputError(f"The file of --{name} cannot be used (a .npy file is safest): {error}") from None


def _read_small(source: "RowSource") -> Any:
    """A matrix, or a vector if the file holds one row or one column."""
    import numpy as np

    if source.n_rows != source.n_columns and 1 not in source.shape:
        raise knt.InputError(f"It has {source.n_rows:,} rows of {source.n_columns:,}: neither a vector nor square.")
    return np.concatenate([piece.values for part in source.partitions() for piece in part.read()]).squeeze()
