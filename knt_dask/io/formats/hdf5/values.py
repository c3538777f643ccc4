"""Reads a dataset's values, also where they include the bit fields in which PyTables keeps booleans.

h5py asks HDF5 to turn a bit field into an integer, which works only if all its bits are in use. PyTables 3.12 uses one.
HDF5 does widen any bit field to a full one, so that is what is asked for here.
"""

from typing import Any

import h5py
import numpy as np
from h5py import h5s, h5t

from knt_dask.core.arrays import Array


def read_values(dataset: h5py.Dataset, place: tuple[slice, ...]) -> Array:
    """`place` has no steps, and may leave out the last axes."""
    stored = dataset.id.get_type()
    if not stored.detect_class(h5t.BITFIELD):
        return dataset[place]
    ranges = [range(size)[place[axis] if axis < len(place) else slice(None)] for axis, size in enumerate(dataset.shape)]
    start, shape = tuple(each.start for each in ranges), tuple(map(len, ranges))
    space = dataset.id.get_space()
    if shape:
        space.select_hyperslab(start, shape)
    values = np.zeros(shape, dataset.dtype)
    dataset.id.read(h5s.create_simple(shape), space, values, _memory_type(stored, dataset.dtype))
    return values


def _memory_type(stored: h5t.TypeID, dtype: np.dtype[Any]) -> h5t.TypeID:
    if not stored.detect_class(h5t.BITFIELD) or dtype.kind == "O":
        return h5t.py_create(dtype)
    if dtype.subdtype:
        return h5t.array_create(_memory_type(stored.get_super(), dtype.subdtype[0]), stored.get_array_dims())
    if dtype.names and dtype.fields:
        record = h5t.create(h5t.COMPOUND, dtype.itemsize)
        for index, name in enumerate(dtype.names):
            member = _memory_type(stored.get_member_type(index), dtype[name])
            record.insert(stored.get_member_name(index), dtype.fields[name][1], member)
        return record
    return getattr(h5t, f"STD_B{8 * dtype.itemsize}{'BE' if dtype.str[0] == '>' else 'LE'}")
