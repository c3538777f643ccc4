"""Opens HDF5 files, and follows the links between them."""

import gc
import os
import posixpath
import re
import threading
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import IO, Any

import h5py

from knt_dask.errors import InputError
from knt_dask.io.storage.location import Location
from knt_dask.io.wording import damaged, quoted, reason
from knt_dask.wording import printable, redact

_MOST_LINKS = 16  # as in HDF5 itself
# h5py has no class of error for a sound file whose types it does not know.
_UNREADABLE_TYPE = re.compile("No NumPy equivalent|for conversion path|for data type class|data type .* not understood")
_readers_lock = threading.Lock()
_readers, _was_collecting = 0, True


class LostFile(InputError):
    """A file that another one refers to."""


@dataclass(frozen=True)
class Node:
    """A path within a file."""

    location: Location | None
    path: str
    held: Any = None
    """The user's open file, where there is no location to open it from."""

    @property
    def file_name(self) -> str:
        return self.location.name if self.location else "the HDF5 file"

    @property
    def name(self) -> str:
        return self.file_name + printable(self.path)

    def child(self, path: str) -> "Node":
        return replace(self, path=posixpath.normpath(posixpath.join(self.path, path)))

    @contextmanager
    def file(self, what: str | None = None) -> Iterator[h5py.File]:
        location = self.location
        try:
            with ExitStack() as stack:
                if location is None:
                    if not self.held:
                        raise InputError("The HDF5 file was closed before it was read. Keep it open.")
                    yield self.held
                elif location.is_local:
                    yield stack.enter_context(h5py.File(location.path, "r"))
                else:
                    stack.enter_context(_collector_paused())
                    yield stack.enter_context(_opened(stack.enter_context(location.open())))
        except BlockingIOError:
            raise InputError(f"{self.file_name} is locked by a program that is writing to it. Let it finish.") from None
        except (OSError, KeyError, RuntimeError, TypeError) as error:
            if _UNREADABLE_TYPE.search(str(error)):
                raise InputError(
                    f"{what or self.file_name} has values of a type that h5py cannot read ({reason(error)}). "
                    "Save them as ordinary numbers or text, or leave them out."
                ) from None
            if isinstance(error, TypeError):
                raise
            raise damaged(what or self.file_name, error) from None

    def in_other_file(self, file_name: str, path: str, prefixes: str) -> "Node":
        """Looks where HDF5 does. `prefixes` is the environment variable that adds folders."""
        for place in self._places(file_name, prefixes):
            if place.info() is not None:
                return Node(place.pinned(), "/").child(path)
        raise LostFile(
            f"{self.name} takes its values from the file {quoted(file_name)}, which was not found. "
            f"Put that beside {self.file_name if self.location else 'this one, and pass the path'}."
        )

    def _places(self, file_name: str, prefixes: str) -> list[Location]:
        if self.location is None:
            return []
        folder = posixpath.dirname(self.location.path)
        is_absolute = os.path.isabs(file_name)
        relative = os.path.basename(file_name) if is_absolute else file_name
        if not self.location.is_local:
            root, slashes, below = folder.rpartition("://")
            path = root + slashes + posixpath.normpath(f"{below}/{relative}")
            return [replace(self.location, path=path, name=printable(redact(path)), version=None)]
        given = [each.replace("${ORIGIN}", folder) for each in os.environ.get(prefixes, "").split(os.pathsep) if each]
        folders = [*given, folder, os.getcwd(), os.path.dirname(os.path.realpath(self.location.path))]
        paths = ([file_name] if is_absolute else []) + [os.path.join(each, relative) for each in folders]
        return [Location.parse(path) for path in paths]


@contextmanager
def _collector_paused() -> Iterator[None]:
    """h5py holds its lock while fsspec's thread fetches. If that thread collected an h5py object, both would hang.

    A failed read leaves such garbage. The collector belongs to the process, so the last reader to leave restores it.
    """
    global _readers, _was_collecting
    with _readers_lock:
        _was_collecting = _was_collecting if _readers else gc.isenabled()
        _readers += 1
        gc.disable()
    try:
        yield
    finally:
        with _readers_lock:
            _readers -= 1
            is_last = _readers == 0
            if is_last and _was_collecting:
                gc.enable()
        if _was_collecting and not is_last:  # readers may overlap for a whole pass
            gc.collect(1)


def follow(node: Node) -> Node:
    """The node itself or, behind an external link, its place in the other file.

    h5py would follow the link too, but from a file object it looks for the target in that same object.
    """
    known = node
    for _ in range(_MOST_LINKS):
        here, link, rest = _first_link(node)
        if link is None:
            return known
        if isinstance(link, h5py.ExternalLink):
            known = node = here.in_other_file(link.filename, link.path, "HDF5_EXT_PREFIX").child(rest)
        else:
            node = here.child("..").child(link.path).child(rest)
    raise damaged(known.name, "its links lead in a circle")


def node_of_object(thing: Any) -> Node:
    if thing and thing.file.driver in ("fileobj", "core", "ros3"):
        return Node(None, thing.name, thing.file)
    if not thing or thing.file.mode != "r":
        raise InputError("The HDF5 file is closed, or open for writing. Close it and pass its path.")
    file = thing.file
    location = Location.parse(file.filename)
    is_there = os.path.exists(location.path)
    if is_there and file.driver == "sec2":  # the name may have come to mean another file
        is_there = os.path.samestat(os.stat(location.path), os.fstat(file.id.get_vfd_handle()))
    if not is_there:
        return Node(None, thing.name, file)
    if file.get(thing.name) == thing:
        return Node(location.pinned(), thing.name)
    # Reached through a link, an object may bear its name in the first file.
    return Node(location.pinned(), "/").child(file.visititems(lambda key, item: key if item == thing else None) or "")


def _first_link(node: Node) -> tuple[Node, Any, str]:
    """The first soft or external link along the path, and the path beyond it."""
    here, levels = node.child("/"), [level for level in node.path.split("/") if level]
    with node.file() as file:
        for depth, level in enumerate(levels, start=1):
            group, here = file.get(here.path), here.child(level)
            link = group.get(level, getlink=True) if isinstance(group, h5py.Group) else None
            if isinstance(link, h5py.SoftLink | h5py.ExternalLink):
                return here, link, "/".join(levels[depth:])
    return node, None, ""


def _opened(stream: IO[bytes]) -> h5py.File:
    try:
        return h5py.File(stream, "r")
    except BaseException as error:
        # h5py's frames hold a handle on the stream, which crashes the process if the error is kept until it exits.
        traceback.clear_frames(error.__traceback__)
        raise
