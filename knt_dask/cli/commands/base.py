"""What a command is made of."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from typing import NamedTuple

from knt_dask.cli.status import Status
from knt_dask.cli.terminal import Terminal


class Command(NamedTuple):
    """Either `declare` and `run`, or `actions`: commands of its own. If `implied`, the first needs no naming."""

    name: str
    summary: str
    details: str = ""
    usage: str = ""
    examples: tuple[str, ...] = ()
    declare: Callable[[ArgumentParser], None] | None = None
    run: Callable[[Namespace, Terminal], Status] | None = None
    actions: tuple["Command", ...] = ()
    implied: bool = False
