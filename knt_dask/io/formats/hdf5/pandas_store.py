"""The frames that pandas' `to_hdf` writes. pandas reads them by unpickling; here a pickle is only looked at."""

import pickletools
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import h5py
import numpy as np

from knt_dask.io.arrays.memory import MemoryArray
from knt_dask.io.arrays.stored import FrameColumn, StoredArray, is_real
from knt_dask.io.formats.hdf5.values import read_values
from knt_dask.io.text.cells import resembles_vector
from knt_dask.io.wording import damaged

_TABLES = ("frame_table", "series_table")
_INSPECTED_BYTES = 2**18


def is_frame(item: Any) -> bool:
    return isinstance(item, h5py.Group) and _text(item, "pandas_type") in ("frame", *_TABLES)


def is_read_whole(item: Any) -> bool:
    """A frame whose numbers are one block is an ordinary array, unless it may have vectors beside them."""
    if not is_frame(item):
        return False
    if "table" in item:
        return True
    blocks = [item[f"{block}_values"] for block in _blocks(item)]
    return sum(is_real(block.dtype) for block in blocks) != 1 or any(map(_pickles_vectors, blocks))


def shape(group: h5py.Group) -> tuple[int, ...]:
    if "table" in group:
        return group["table"].shape
    return next((group[key].shape for key in ("axis1", "axis1_label0") if key in group), ())


def columns(group: h5py.Group, array: Callable[[str], StoredArray]) -> dict[str, FrameColumn]:
    """In the order of the frame. `array` opens a member of the group."""
    if "table" in group:
        found = dict(_table_columns(group, array("table")))
        order = _literals(group.attrs["non_index_axes"])[1:]
    else:
        found = dict(_fixed_columns(group, array))
        order = _labels(group, "axis0")
    return {name: found[name] for name in [*order, *found] if name in found}


def _table_columns(group: h5py.Group, array: StoredArray) -> Iterator[tuple[str, FrameColumn]]:
    table = group["table"]
    levels = group.attrs.get("levels")
    index = _literals(levels) if isinstance(levels, bytes) else []
    for field in table.dtype.names[1:]:  # after the index
        kind = _text(table, f"{field}_dtype")
        is_coded = not kind.startswith(("float", "int", "uint")) or _text(table, f"{field}_meta") == "category"
        if not table.dtype[field].shape:
            yield field, FrameColumn(array, field, None, field in index, is_coded)
            continue
        names = _literals(table.attrs[f"{field}_kind"])
        if len(set(names)) != table.dtype[field].shape[0]:  # labels such as dates or tuples
            names = [f"{field}.{position}" for position in range(table.dtype[field].shape[0])]
        for position, name in enumerate(names):
            yield name, FrameColumn(array, field, position, name in index, is_coded)


def _fixed_columns(group: h5py.Group, array: Callable[[str], StoredArray]) -> Iterator[tuple[str, FrameColumn]]:
    for block in _blocks(group):
        values, names = group[f"{block}_values"], _labels(group, f"{block}_items")
        if not is_real(values.dtype):
            # Stands for the column with what is known of it: nothing, or that it is a pickle of vectors.
            cell = bytes(values[0][:64]) if _pickles_vectors(values) else None
            stand_in = MemoryArray(np.broadcast_to(np.array(cell, object), shape(group)))
            yield from ((name, FrameColumn(stand_in, is_coded=cell is None)) for name in names or [block])
            continue
        if values.ndim != 2 or values.shape[:1] != shape(group):
            raise damaged(array(f"{block}_values").name, "its shape is not that of its frame")
        if len(set(names)) != values.shape[1]:
            names = [f"{block}.{position}" for position in range(values.shape[1])]
        is_coded = "value_type" in values.attrs or values.id.get_type().get_class() == h5py.h5t.BITFIELD
        stored = array(f"{block}_values")
        yield from ((name, FrameColumn(stored, None, place, False, is_coded)) for place, name in enumerate(names))


def _blocks(group: h5py.Group) -> list[str]:
    return [f"block{index}" for index in range(int(group.attrs.get("nblocks", 0)))]


def _labels(group: h5py.Group, key: str) -> list[str]:
    if key not in group or group[key].dtype.hasobject:
        return []
    labels = read_values(group[key], (slice(None),)).tolist()
    return [each.decode(errors="replace") if isinstance(each, bytes) else str(each) for each in labels]


def _text(item: Any, key: str) -> str:
    value = item.attrs.get(key, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _operations(pickled: bytes) -> Iterator[tuple[str, Any]]:
    """A pickle's instructions, as far as it goes. None of them is carried out."""
    with suppress(ValueError):
        for operation, argument, _ in pickletools.genops(pickled):
            yield operation.name, argument


def _literals(pickled: bytes) -> list[str]:
    wanted = ("UNICODE", "STRING", "INT", "LONG", "FLOAT")
    return [str(argument) for name, argument in _operations(bytes(pickled)) if name in wanted]


def _pickles_vectors(values: h5py.Dataset) -> bool:
    """Whether a block of Python objects has lists or arrays in it, or text that spells them."""
    if not values.dtype.hasobject or not values.size:
        return False
    head = bytes(values[0][:_INSPECTED_BYTES])
    operations = list(_operations(head))
    # The block is itself one array, with one list of cells.
    containers = sum(name in ("EMPTY_LIST", "BUILD", "BYTEARRAY8") for name, _ in operations)
    return containers > 4 or any(isinstance(each, str | bytes) and resembles_vector(each) for _, each in operations)
