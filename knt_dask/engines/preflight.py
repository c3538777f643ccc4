"""Checks, before any work, that a cluster can run this package and see the data."""

import os
import pkgutil
from typing import Any

from knt_dask._version import __version__
from knt_dask.errors import InputError

# The standard library looks this up, since a function of ours cannot arrive where the package is missing.
_VERSION = "knt_dask:__version__"


def check_scheduler(client: Any) -> None:
    """The scheduler unpickles the graph, so it needs the package too."""
    try:
        found = client.run_on_scheduler(pkgutil.resolve_name, _VERSION)
    except (ImportError, AttributeError) as error:
        found = error
    _check_version("The scheduler", found)


def check_workers(client: Any, paths: tuple[str, ...]) -> None:
    for address, found in _ask(client, pkgutil.resolve_name, _VERSION).items():
        _check_version(f"The worker at {address}", found)
    if not paths:
        return
    here = _appearances(paths)
    for address, there in _ask(client, _appearances, paths).items():
        for path, mine, theirs in zip(paths, here, there, strict=True):
            if mine != theirs:
                fault = "cannot see" if theirs is None else "has a different file at"
                raise InputError(
                    f"The worker at {address} {fault} {path}. Put the data on a shared file system, mounted at the "
                    "same path everywhere, or in an object store."
                )


def _ask(client: Any, function: Any, argument: Any) -> dict[str, Any]:
    """Each worker's answer or exception. One that has just left is no reason to stop."""
    answers = client.run(function, argument, on_error="return")
    return {address: answer for address, answer in answers.items() if not isinstance(answer, OSError)}


def _check_version(who: str, found: Any) -> None:
    if found != __version__:
        fault = "cannot import knt_dask" if isinstance(found, Exception) else f"has knt-dask {found}"
        raise InputError(
            f"{who} {fault}, and this client has {__version__}. "
            "Install the same version on the scheduler and every worker, and restart them."
        )


def _appearances(paths: tuple[str, ...]) -> list[int | None]:
    return [_appearance(path) for path in paths]


def _appearance(path: str) -> int | None:
    """A file's size, -1 for a folder, or None for what cannot be read or is a bare mount point."""
    try:
        if os.path.isdir(path):
            with os.scandir(path) as entries:
                return -1 if any(entries) else None
        return os.path.getsize(path) if os.access(path, os.R_OK) else None
    except OSError:
        return None
