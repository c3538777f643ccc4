"""One HDF5 dataset as a stored array."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import Any

import h5py
import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.errors import InputError
from knt_dask.io.arrays.packing import NETCDF_FILL, NETCDF_FLOAT_FILL, Packing, cf_attributes, netcdf_fill
from knt_dask.io.arrays.stored import Blocks, Reader, StoredArray, along, content_digest, is_real
from knt_dask.io.formats.hdf5.files import Node
from knt_dask.io.formats.hdf5.storage import Storage, gaps
from knt_dask.io.formats.hdf5.values import read_values
from knt_dask.io.partitioning import spans
from knt_dask.io.source import piece_rows
from knt_dask.io.storage.versions import digest
from knt_dask.io.wording import needs_package, quoted
from knt_dask.wording import option


class Dataset(StoredArray):
    def __init__(self, node: Node, dataset: h5py.Dataset, missing_chunks: str, root: Node | None = None) -> None:
        """`root` is in the file that the user named, from which a link may have led to `node`."""
        self.node, self.name, self._named_file = node, node.name, (root or node).location
        self.hashes_content = node.location is None
        self.shape, self.dtype, self.chunks = dataset.shape or (), dataset.dtype, dataset.chunks
        self.dims, self.attrs = _dimension_names(dataset), _attributes(dataset)
        if "MATLAB_class" in dataset.attrs and len(self.shape) > 1 and self.shape[-1:] != (1,):
            self.row_axis = len(self.shape) - 1  # MATLAB stores its axes in reverse
        self._files, self._plugins = storage = Storage([node.location] if node.location else [], {})
        for gap in gaps(node, dataset, storage):
            if missing_chunks != "fill" and (gap.is_loss or not self._marks_gaps(dataset)):
                raise InputError(
                    f"{gap.cause}. Write it again, or read what is absent as its fill value ({dataset.fillvalue}) "
                    f"with {option('missing_chunks', 'fill')}."
                )
        self.local_paths = tuple(dict.fromkeys(path for file in self._files for path in file.local_paths))
        if self._plugins:
            self._read((slice(0, 1),) * len(self.shape), self.name)

    def edges(self, axis: int) -> Sequence[int]:
        rows = self.chunks[axis] if self.chunks else 1
        return range(0, self.shape[axis] + rows, rows)

    def read_bytes(self, axis: int, rows: int) -> int:
        return super().read_bytes(axis, rows) + 2 * math.prod(self.chunks or (0,)) * self.dtype.itemsize

    def reader(self, axis: int, start: int, stop: int) -> Reader:
        read = partial(self._blocks, axis, start, stop)
        return Reader(read if self.node.location else _SentAsRows(read))

    def fingerprint(self) -> str:
        if self.node.location is None:
            return content_digest(block for _, block in self._blocks(0, 0, self.shape[0]))
        return digest([*(file.stamp() for file in self._files), self.node.path])

    def first_fingerprint(self) -> str:
        return digest([self._named_file.stamp(), self.node.path]) if self._named_file else self.fingerprint()

    def _marks_gaps(self, dataset: h5py.Dataset) -> bool:
        """Whether what HDF5 gives for an unwritten cell counts as missing."""
        if not is_real(self.dtype):
            return "_FillValue" in self.attrs
        if dataset.id.get_create_plist().get_fill_time() == h5py.h5d.FILL_TIME_NEVER:
            return False
        fill = np.full(1, dataset.fillvalue, self.dtype)
        is_nan = np.isnan(fill[0]) and ("_FillValue" in self.attrs or dataset.is_virtual)
        return bool(is_nan or Packing.of(self).missing(fill)[0])

    def _blocks(self, axis: int, start: int, stop: int) -> Blocks:
        cuts = spans(self.edges(axis), start, stop, piece_rows(self.row_bytes(axis)))
        blocks: Blocks = (
            (low, self._read(along(axis, low, high), f"{self.name}, in rows {low:,} to {high - 1:,},"))
            for low, high in cuts
        )
        try:
            yield from self._files[0].unchanged(blocks) if self._files else blocks
        except InputError:
            self._check_sources()
            raise
        self._check_sources()

    def _check_sources(self) -> None:
        for source in self._files[1:]:
            source.check()

    def _read(self, place: tuple[slice, ...], what: str) -> Array:
        if self._plugins:
            with suppress(ImportError):
                import_module("hdf5plugin")  # which registers its filters, in each process
        with self.node.file(what) as file:
            try:
                return read_values(file[self.node.path], place)
            except OSError:
                for code, title in self._plugins.items():
                    if not h5py.h5z.filter_avail(code):
                        raise _lacks_filter(self.name, code, title) from None
                raise


class _SentAsRows:
    """Reads from a file that only this process has open. Other processes are sent the rows."""

    def __init__(self, read: "partial[Blocks]") -> None:
        self._read = read

    def __call__(self) -> Blocks:
        return self._read()

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (iter, list(self._read()))


def _dimension_names(dataset: h5py.Dataset) -> tuple[str, ...] | None:
    def names() -> Iterator[str]:
        for dim in dataset.dims if dataset.shape else ():
            yield dim[0].name.rpartition("/")[2] if len(dim) else dim.label

    found = tuple(names())
    return found if found and all(found) else None


def _attributes(dataset: h5py.Dataset) -> dict[str, Any]:
    attrs = cf_attributes(dataset.attrs)
    if "categories" in dataset.attrs:
        attrs["categories"] = True
    default = netcdf_fill(dataset.dtype)
    if default is None:
        return attrs
    is_filled = dataset.fillvalue.item() == default
    if is_filled and default == NETCDF_FLOAT_FILL:
        attrs.setdefault("_FillValue", default)
    # With filling off, the NetCDF library still writes its default for a masked cell.
    by_netcdf = re.search(r"\bnetcdf(libversion)?=", str(dataset.file.attrs.get("_NCProperties")))
    if is_filled or by_netcdf:
        attrs[NETCDF_FILL] = default
    return attrs


def _lacks_filter(name: str, code: int, title: str) -> InputError:
    why = f"is compressed with the HDF5 filter {code} ({quoted(title.partition(';')[0])})"
    try:
        import_module("hdf5plugin")
    except ImportError:
        return needs_package(name, "hdf5plugin", why)
    return InputError(
        f"{name} {why}, which hdf5plugin lacks. Add its plugin to HDF5_PLUGIN_PATH, or save it with gzip."
    )
