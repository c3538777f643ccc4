"""HDF5 files: NetCDF-4, AnnData's .h5ad, MATLAB 7.3, pandas' stores, and plain ones."""

import posixpath
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import h5py
from h5py import h5t

from knt_dask.errors import InputError
from knt_dask.io.arrays.packing import cf_attributes
from knt_dask.io.arrays.sparse import MARKS
from knt_dask.io.arrays.stored import ArrayGroup, Entry, FrameColumn, StoredArray, is_real
from knt_dask.io.formats.hdf5 import pandas_store
from knt_dask.io.formats.hdf5.dataset import Dataset
from knt_dask.io.formats.hdf5.files import LostFile, Node, follow, node_of_object
from knt_dask.io.options import ARRAY_OPTIONS, ReadOptions
from knt_dask.io.storage.location import Location

_MOST_LINKS = 4


class FileGroup(ArrayGroup):
    def __init__(self, root: Node, missing_chunks: str) -> None:
        self.root, self.name, self.missing_chunks = root, root.file_name, missing_chunks

    def entries(self) -> dict[str, Entry]:
        return self._entries("", ())

    def array(self, path: str) -> StoredArray | None:
        with self._open(path) as (node, found):
            return Dataset(node, found, self.missing_chunks, self.root) if isinstance(found, h5py.Dataset) else None

    def frame(self, path: str) -> dict[str, FrameColumn] | None:
        with self._open(path) as (node, found):
            if not pandas_store.is_frame(found):
                return None
            return pandas_store.columns(found, lambda key: Dataset(node.child(key), found[key], self.missing_chunks))

    def group_attrs(self, path: str) -> Mapping[str, Any]:
        with self._open(path) as (_, found):
            if found is None:
                return {}
            return cf_attributes(found.attrs) | {key: found.attrs[key] for key in MARKS if key in found.attrs}

    @contextmanager
    def _open(self, path: str) -> Iterator[tuple[Node, Any]]:
        node = follow(self.root.child(path))
        with node.file() as file:
            yield node, file.get(node.path)

    def _entries(self, path: str, above: tuple[tuple[str, str], ...]) -> dict[str, Entry]:
        """Of everything at `path`, to which the links `above` have led."""
        found: dict[str, Entry] = {}
        linked: list[str] = []
        with self._open(path) as (node, top):
            place = (node.location.path if node.location else "", node.path)
            if top is None or place in above or len(above) > _MOST_LINKS:
                return {}
            items = {path: top}
            if isinstance(top, h5py.Group):
                top.visititems(lambda key, item: items.update({posixpath.join(path, key): item}))
            whole = tuple(f"{key}/" for key, item in items.items() if pandas_store.is_read_whole(item))
            for key, item in items.items():
                if key.startswith(whole) or key.startswith("#refs#"):  # MATLAB's store of cells
                    continue
                if isinstance(item, h5py.Dataset):
                    found[key] = _entry(item)
                elif f"{key}/" in whole:
                    found[key] = Entry(pandas_store.shape(item), False, {}, is_frame=True)
                elif isinstance(item, h5py.Group):
                    external = (name for name in item if isinstance(item.get(name, getlink=True), h5py.ExternalLink))
                    linked += (posixpath.join(key, name) for name in external)
        for key in linked:
            try:
                found |= self._entries(key, (*above, place))
            except LostFile:
                found[key] = Entry((), False, {})
        return found


def load_file(location: Location, options: ReadOptions) -> FileGroup:
    return _group(Node(location, "/"), options)


def load_object(thing: Any, options: ReadOptions) -> ArrayGroup | StoredArray:
    if not isinstance(thing, h5py.Dataset | h5py.Group):
        raise InputError(f"An h5py {type(thing).__name__} is not data. Pass a file, a group or a dataset.")
    group = _group(node_of_object(thing), options)
    return Dataset(group.root, thing, options.missing_chunks) if isinstance(thing, h5py.Dataset) else group


def _group(root: Node, options: ReadOptions) -> FileGroup:
    options.allow("a NetCDF or HDF5 file", "variable", "missing_chunks", *ARRAY_OPTIONS)
    return FileGroup(root, options.missing_chunks)


def _entry(dataset: h5py.Dataset) -> Entry:
    shape, attrs = dataset.shape or (), dataset.attrs
    try:
        dtype = dataset.dtype
    except TypeError:  # NumPy has no such type, which matters only if this dataset is chosen
        kind = dataset.id.get_type().get_class()
        return Entry(shape, kind in (h5t.INTEGER, h5t.FLOAT), {}, kind == h5t.COMPOUND and len(shape) == 1)
    is_data = is_real(dtype) and not dataset.is_scale
    if "MATLAB_class" in attrs:
        # MATLAB gives even a number two axes, and keeps letters as integers.
        shape = tuple(size for size in shape[::-1] if size != 1)
        is_data = is_data and attrs["MATLAB_class"] not in (b"char", "char") and "MATLAB_empty" not in attrs
    return Entry(shape, is_data, cf_attributes(attrs), bool(dtype.names) and len(shape) == 1, dataset.is_scale)
