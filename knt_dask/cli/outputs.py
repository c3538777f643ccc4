"""Checks a path before the long work, so that a typing slip costs neither the run nor a file."""

import os
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterable
from pathlib import Path

import knt_dask as knt

_INPUT_FLAGS = ("data", "mean", "cov", "by", "baseline")


def check_page(args: Namespace) -> None:
    if "html" in args:
        check_output(args.html, inputs_of(args), "an HTML page", lambda path: path.suffix.lower() in (".html", ".htm"))


def inputs_of(args: Namespace) -> list[str]:
    return [getattr(args, name) for name in _INPUT_FLAGS if name in args]


def check_output(text: str, inputs: Iterable[str], kind: str, is_kind: Callable[[Path], bool]) -> None:
    """Refuse a path that cannot be written, is an input or inside one, or holds a file of another kind."""
    if "://" in text or text in ("", "-"):
        raise knt.InputError(f"Cannot write to {text!r}. Give the path of a local file.")
    path = Path(os.path.realpath(text))
    for name in inputs:
        if os.path.exists(name) and _is_within(path, name):
            raise knt.InputError(f"Writing {text} would change the input {name}. Choose a path outside it.")
    if path.is_dir() or text.endswith(("/", os.sep)):
        raise knt.InputError(f"Cannot write {text}: it is a folder. Give the path of a file.")
    if path.exists() and not (path.is_file() and (path.stat().st_size == 0 or is_kind(path))):
        raise knt.InputError(f"{text} exists and is not {kind}, so it is left alone. Choose another path.")
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except FileNotFoundError:
        raise knt.InputError(f"Cannot write {text}: its folder does not exist. Create it first.") from None
    except OSError as error:
        raise knt.InputError(f"Cannot write {text}: {error.strerror}. Choose another path.") from None


def _is_within(path: Path, name: str) -> bool:
    return any(place.exists() and place.samefile(name) for place in (path, *path.parents))
