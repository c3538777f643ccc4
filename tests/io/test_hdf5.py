"""HDF5, and the formats that are kept in it."""

import io
import subprocess
import sys

import h5py
import hdf5plugin
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import knt_dask as knt
from knt_dask.io.formats.hdf5.values import read_values
from tests.io.reading import labels, notices, read, refusal, sample

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::pandas.errors.PerformanceWarning")
X = sample(40, 4)
OTHER = sample(40, 4, seed=1)
FRAME = pd.DataFrame(X, columns=list("abcd"))


def write(path, **members):
    with h5py.File(path, "w") as file:
        for name, member in members.items():
            file[name] = member
    return path


def test_external_links(tmp_path):
    write(tmp_path / "today.h5", **{"a/x": X})
    links = {"x": h5py.ExternalLink("today.h5", "a/x"), "g": h5py.ExternalLink("today.h5", "a")}
    path = write(tmp_path / "main.h5", **{"a/x": OTHER}, **links, soft=h5py.SoftLink("/g"))
    with h5py.File(path) as file:
        for name in ("x", "g/x", "soft/x"):
            assert_array_equal(read(path, variable=name), X)
            assert_array_equal(read(file[name]), X)
    assert "several arrays" in refusal(path)
    only = write(tmp_path / "only.h5", x=links["x"], loop=h5py.ExternalLink("only.h5", "/"))
    assert_array_equal(read(only), X)
    assert knt.open_data(only).local_paths == (str(tmp_path / "today.h5"),)
    (tmp_path / "today.h5").unlink()
    assert "'today.h5', which was not found" in refusal(path, variable="x")


def virtual(folder, rows=40, **settings):
    layout = h5py.VirtualLayout((rows, 4), "f8")
    for index in range(2):
        write(folder / f"{index}.h5", x=X[20 * index : 20 * index + 20])
        layout[20 * index : 20 * index + 20] = h5py.VirtualSource(f"{index}.h5", "x", (20, 4))
    with h5py.File(folder / "all.h5", "w") as file:
        file.create_virtual_dataset("x", layout, **settings)
    return folder / "all.h5"


def test_a_virtual_dataset(tmp_path):
    path = virtual(tmp_path)
    source = knt.open_data(path)
    before = source.fingerprint()
    assert_array_equal(read(source), X)
    write(tmp_path / "1.h5", x=X[:10])
    assert "1.h5 changed" in refusal(source)
    assert source.fingerprint() != before
    assert "more values" in refusal(path)
    write(tmp_path / "1.h5", y=X[20:])
    assert "1.h5/x, which is lost" in refusal(path)
    with h5py.File(tmp_path / "1.h5", "w") as file:
        file.create_dataset("x", (20, 4), "f8")
    assert "never written" in refusal(path)
    (tmp_path / "1.h5").unlink()
    assert "'1.h5', which is lost" in refusal(path)
    assert_array_equal(read(path, missing_chunks="fill"), np.r_[X[:20], np.zeros((20, 4))])
    assert "have no source" in refusal(virtual(tmp_path, 50))
    assert np.isnan(read(virtual(tmp_path, 50, fillvalue=np.nan))[40:]).all()


def test_a_virtual_dataset_of_numbered_files(tmp_path):
    settings = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    space = h5py.h5s.create_simple((40, 4), (h5py.h5s.UNLIMITED, 4))
    space.select_hyperslab((0, 0), (h5py.h5s.UNLIMITED, 1), (20, 1), (20, 4))
    settings.set_virtual(space, b"%b.h5", b"x", h5py.h5s.create_simple((20, 4)))
    with h5py.File(virtual(tmp_path), "w") as file:
        h5py.h5d.create(file.id, b"x", h5py.h5t.IEEE_F64LE, space, settings)
    assert_array_equal(read(tmp_path / "all.h5"), X)


def test_a_masked_cell_where_netcdf_does_not_fill(tmp_path):
    with netCDF4.Dataset(tmp_path / "x.nc", "w") as file:
        file.createDimension("n", 2)
        file.createVariable("x", "i4", "n", fill_value=False)[:] = np.ma.masked_equal([1, 2], 2)
    assert_array_equal(read(tmp_path / "x.nc")[:, 0], [1, np.nan])


def test_values_in_a_raw_file_that_is_too_short(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", data=X, external=str(tmp_path / "raw"))
    assert_array_equal(read(tmp_path / "x.h5"), X)
    (tmp_path / "raw").write_bytes(X[:30].tobytes())
    assert "cut short" in refusal(tmp_path / "x.h5")


@pytest.mark.parametrize("mark", [-9999.0, np.nan])
def test_unwritten_chunks_are_missing_only_if_hdf5_fills_them_with_the_mark(tmp_path, mark):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        for name, fill in (("zeros", None), ("marks", mark)):
            file.create_dataset(name, (40, 4), "f8", chunks=(10, 4), fillvalue=fill)[:30] = X[:30]
            file[name].attrs["_FillValue"] = mark
    assert "never written" in refusal(tmp_path / "x.h5", variable="zeros")
    assert_array_equal(read(tmp_path / "x.h5", variable="marks"), np.r_[X[:30], np.full((10, 4), np.nan)])


def test_a_plugin_filter(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", data=np.ones((500, 4)), **hdf5plugin.Zstd())
    code = """
import sys
from knt_dask import InputError, open_data
sys.modules["hdf5plugin"] = None
try:
    open_data("x.h5")
except InputError as error:
    print(error)
del sys.modules["hdf5plugin"]
print(sum(piece.values.sum() for part in open_data("x.h5").partitions() for piece in part.read()))
"""
    said = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True, env={"HDF5_PLUGIN_PATH": ""})
    assert said.endswith("pip install hdf5plugin\n2000.0\n")


def test_a_file_that_has_no_path(tmp_path):
    with h5py.File(write(io.BytesIO(), x=X)) as file:
        assert_array_equal(read(file["x"]), X)
        assert_array_equal(read(file), X)
        source = knt.open_data(file["x"])
        assert source.fingerprint()
    assert "closed" in refusal(source)
    with h5py.File(write(tmp_path / "x.h5", x=X)) as file:
        write(tmp_path / "new.h5", x=OTHER).replace(tmp_path / "x.h5")
        assert_array_equal(read(file["x"]), X)


def test_axes_that_the_file_marks(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file["x"], file["count"], file["title"] = X.T, [[1.0]], np.ones((5, 1), "u2")
        for name, kind in (("x", "double"), ("count", "double"), ("title", "char")):
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    assert_array_equal(read(tmp_path / "x.h5"), X)
    assert_array_equal(read(tmp_path / "x.h5", sample_dim=0), X.T)
    with h5py.File(write(tmp_path / "x.h5", x=X.T), "a") as file:
        file["x"].dims[0].label, file["x"].dims[1].label = "d", "n"
    assert_array_equal(read(tmp_path / "x.h5"), X)


@pytest.mark.parametrize("dims", [("d", "n"), ("D", "N"), ("p", "n"), ("hidden_size", "token"), ("emb_dim", "doc")])
def test_dimensions_that_name_the_columns_first(dims):
    assert_array_equal(read(xr.DataArray(X.T, dims=dims)), X)


CF = {
    "range": ("f4", {"valid_range": np.float32([-20, 30])}),
    "least": ("f8", {"valid_min": -20.0}),
    "most": ("i4", {"valid_max": np.int32(30)}),
    "packed range": ("i2", {"valid_range": np.int16([-20, 30]), "scale_factor": 0.1, "add_offset": 5.0}),
    "default of short": ("i2", {"scale_factor": 0.5}),
    "default of int": ("i4", {}),
    "unsigned": ("i1", {"_Unsigned": "True", "_FillValue": np.int8(-1)}),
    "unsigned range": ("i2", {"_Unsigned": "true", "_FillValue": np.int16(-1), "valid_range": np.int16([5, -20])}),
}


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize(("kind", "attributes"), CF.values(), ids=CF)
def test_cf_attributes_as_netcdf4_applies_them(tmp_path, form, kind, attributes):
    with netCDF4.Dataset(tmp_path / "x.nc", "w", format=form) as file:
        file.setncatts({"mode": "fast", "variables": "x", "fp": 1})
        file.createDimension("n", 40), file.createDimension("d", 4)
        variable = file.createVariable("x", kind, ("n", "d"), fill_value=attributes.get("_FillValue"))
        variable.set_auto_maskandscale(False)
        variable.setncatts({"data": "text", **{key: each for key, each in attributes.items() if key != "_FillValue"}})
        variable[:35] = (25 * X[:35]).astype(kind)
    with netCDF4.Dataset(tmp_path / "x.nc") as file:
        expected = file["x"][:].astype("f8").filled(np.nan)
    assert np.isnan(expected[35:]).all()
    assert_allclose(read(tmp_path / "x.nc"), expected)
    with xr.open_dataset(tmp_path / "x.nc", engine="netcdf4") as decoded:
        if any(key.startswith("valid") for key in attributes):
            assert_allclose(read(decoded)[:35], expected[:35], rtol=1e-6)


PACKED = {"scale_factor": np.float32(0.5), "add_offset": np.float32(300)}
RANGES = {
    "unpacked": (
        "i2",
        PACKED | {"valid_range": np.float32([250, 400])},
        [-101, -100, 200, 201],
        [None, 250, 400, None],
    ),
    "unpacked end": ("i2", PACKED | {"valid_min": np.float32(250)}, [-101, -100, 0, 900], [None, 250, 300, 750]),
    "stored, as floats": (
        "i2",
        {"scale_factor": 1e-3, "valid_range": [0.0, 1e4]},
        [-1, 0, 1e4, 10_001],
        [None, 0, 10, None],
    ),
    "wider": ("i1", {"valid_range": np.int16([0, 254])}, [0, 127, -128, -1], [0, 127, 128, None]),
    "wider short": ("i2", {"valid_range": np.int32([1, 65_535])}, [0, 1, -32_767, -1], [None, 1, 32_769, 65_535]),
    "wider and signed": ("i1", {"valid_range": np.int16([-100, 200])}, [-101, -100, 0, 127], [None, -100, 0, 127]),
    "beyond unsigned": ("i1", {"_Unsigned": "true", "valid_max": np.int16(256)}, [0, 1, -128, -1], [0, 1, 128, 255]),
}


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize(("kind", "attributes", "stored", "expected"), RANGES.values(), ids=RANGES)
def test_a_valid_range_of_another_type_than_the_cells(tmp_path, form, kind, attributes, stored, expected):
    with netCDF4.Dataset(tmp_path / "x.nc", "w", format=form) as file:
        file.createDimension("sample", 4)
        variable = file.createVariable("x", kind, ("sample",))
        variable.set_auto_maskandscale(False)
        variable.setncatts(attributes)
        variable[:] = np.array(stored, kind)
    assert_allclose(read(tmp_path / "x.nc")[:, 0], np.array(expected, float), rtol=1e-6)
    if "scale_factor" in attributes:
        with xr.open_dataset(tmp_path / "x.nc", engine="netcdf4") as decoded:
            assert_allclose(read(decoded)[:, 0], np.array(expected, float), rtol=1e-6)


def test_quantised_bytes_keep_the_default_fill_as_a_value(tmp_path):
    rows = np.int8([[-127, 5], [127, -127]])
    xr.DataArray(rows, name="x").to_netcdf(tmp_path / "x.nc", engine="netcdf4")
    assert_array_equal(read(tmp_path / "x.nc", columns=[0]), rows[:, :1])


def test_cf_attributes_in_zarr(tmp_path):
    zarr.create_array(tmp_path, data=np.uint8([[255, 1], [2, 100]]), attributes={"_Unsigned": "false", "valid_max": 50})
    assert_array_equal(read(tmp_path), [[-1, 1], [2, np.nan]])


def test_a_range_that_arithmetic_has_left_behind():
    array = xr.DataArray(X, attrs={"valid_range": [200, 330]})
    assert_array_equal(read(array), X)
    assert "valid_range" in notices(array)


@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
def test_a_data_frame_in_obsm(tmp_path, kind):
    path = tmp_path / f"x.{kind}"
    root = h5py.File(path, "w") if kind == "h5ad" else zarr.open_group(path, mode="w")
    members = {f"obsm/emb/{key}": X[:, place] for place, key in enumerate("zyx")}
    members |= {"obsm/emb/w/values": X[:, 3], "obsm/emb/w/mask": np.zeros(40, bool), "obsm/emb/_index": np.arange(40)}
    members |= {"obsm/emb/k/codes": np.ones(40, "i1"), "obsm/emb/k/categories": np.arange(2), "obs/n": np.arange(40)}
    for key, values in members.items():
        (root.create_dataset if kind == "h5ad" else root.create_array)(key, data=values)
    root["obsm/emb"].attrs.update({"encoding-type": "dataframe", "column-order": list("zyxwk")})
    if kind == "h5ad":
        root.close()
    assert_array_equal(read(path), X)
    assert_array_equal(read(path, variable="obsm/emb", columns="x,z"), X[:, [2, 0]])
    assert labels(path, by="obs/n") == list(map(str, range(40)))
    assert "'obsm/emb' (40 x 5)" in refusal(path, variable="emb")


@pytest.mark.parametrize("settings", [{"format": "table"}, {"format": "table", "data_columns": ["b"]}, {}])
def test_pandas_stores(tmp_path, monkeypatch, settings):
    frame = FRAME.assign(c=np.arange(40), id=7, when=pd.Timestamp(0), name="x", flag=True)
    frame.to_hdf(tmp_path / "x.h5", key="rows", **settings)
    monkeypatch.setattr("pickle.loads", None)
    source = knt.open_data(tmp_path / "x.h5")
    monkeypatch.undo()
    assert source.columns == tuple("abcd")
    assert_array_equal(read(source), frame[list("abcd")])


def test_the_index_and_categories_of_a_pandas_table_are_no_numbers(tmp_path):
    frame = FRAME.assign(kind=pd.Categorical(["x", "y"] * 20), name="n", p=OTHER[:, 0], q=1).set_index(["p", "q"])
    frame.to_hdf(tmp_path / "x.h5", key="rows", format="table")
    assert_array_equal(read(tmp_path / "x.h5"), X)
    assert labels(tmp_path / "x.h5", by="name") == ["n"] * 40


@pytest.mark.parametrize("cells", [list(X), X.tolist(), list(map(str, X.tolist()))])
def test_pickled_vectors_in_a_pandas_store(tmp_path, cells):
    pd.DataFrame({"score": X[:, 0], "v": cells}).to_hdf(tmp_path / "x.h5", key="rows")
    assert "Column 'v'" in refusal(tmp_path / "x.h5")
    FRAME.assign(name="x").to_hdf(tmp_path / "x.h5", key="rows", mode="w")
    assert_array_equal(read(tmp_path / "x.h5"), X)


def test_records_with_a_vector(tmp_path):
    records = np.rec.fromarrays([np.arange(40), X], dtype=[("id", "i4"), ("v", ">f8", 4)])
    assert_array_equal(read(write(tmp_path / "x.h5", rows=records, score=X[:, 0])), X)


def create(file, name, stored_type, values):
    """A dataset of a type that h5py's own interface does not write. `values` has the bytes of that type."""
    space = h5py.h5s.create_simple(values.shape)
    h5py.h5d.create(file.id, name.encode(), stored_type, space).write(space, space, values, stored_type)


def bit_field(bits_in_use):
    """h5py cannot set the precision of a bit field, so it is changed in the type's encoding, which ends with it."""
    return h5py.h5t.decode(h5py.h5t.STD_B8LE.encode()[:-2] + bits_in_use.to_bytes(2, "little"))


def record_type(dtype, **members):
    record = h5py.h5t.create(h5py.h5t.COMPOUND, dtype.itemsize)
    for name, (field, offset) in dtype.fields.items():
        record.insert(name.encode(), offset, members.get(name) or h5py.h5t.py_create(field))
    return record


@pytest.mark.parametrize("bits_in_use", [1, 8])  # as PyTables writes from 3.12 on, and before
def test_booleans_in_bit_fields(tmp_path, bits_in_use):
    flags, boolean, path = X > 0, bit_field(bits_in_use), tmp_path / "x.h5"
    records = np.zeros(40, np.dtype([("flag", "u1"), ("v", ">f8", 4), ("signs", "u1", 4)], align=True))
    records["flag"], records["v"], records["signs"] = flags[:, 0], X, flags
    stored = record_type(records.dtype, flag=boolean, signs=h5py.h5t.array_create(boolean, (4,)))
    with h5py.File(path, "w") as file:
        create(file, "flags", boolean, flags)
        create(file, "records", stored, records)
        assert_array_equal(read_values(file["flags"], (slice(7, 19),)), flags[7:19])
        assert_array_equal(read_values(file["flags"], (slice(None), slice(1, 3))), flags[:, 1:3])
        assert_array_equal(read_values(file["records"], (slice(33, 50),)), records[33:])
    assert_array_equal(read(path, variable="flags"), flags)
    assert_array_equal(read(path, variable="flags", sample_dim=1), flags.T)
    assert_array_equal(read(path, variable="records", columns="v"), X)
    assert labels(path, variable="records", columns="v", by="flag") == [str(int(each)) for each in flags[:, 0]]


def test_booleans_beside_text_of_any_length(tmp_path):
    records = np.zeros(3, [("name", h5py.string_dtype()), ("flag", "u1")])
    records["name"], records["flag"] = [b"a", b"bcd", b""], [1, 0, 1]
    text = h5py.h5t.py_create(h5py.string_dtype(), logical=True)
    stored = record_type(records.dtype, name=text, flag=bit_field(1))
    with h5py.File(tmp_path / "x.h5", "w") as file:
        dataset = h5py.h5d.create(file.id, b"x", stored, h5py.h5s.create_simple((3,)))
        dataset.write(h5py.h5s.ALL, h5py.h5s.ALL, records, record_type(records.dtype, flag=h5py.h5t.STD_B8LE))
        assert read_values(file["x"], (slice(1, 3),)).tolist() == [(b"bcd", 0), (b"", 1)]


def test_booleans_as_the_names_of_a_pandas_frame(tmp_path):
    pd.DataFrame({True: X[:, 0], False: np.arange(40)}).to_hdf(tmp_path / "x.h5", key="rows")
    assert_array_equal(read(tmp_path / "x.h5"), np.c_[X[:, 0], np.arange(40)])


def test_a_type_that_numpy_lacks_matters_only_where_it_is_read(tmp_path):
    times, path = np.arange(40), write(tmp_path / "x.h5", x=X)
    with h5py.File(path, "a") as file:
        create(file, "when", h5py.h5t.UNIX_D64LE, times)
    assert_array_equal(read(path), X)
    assert "a type that h5py cannot read" in refusal(path, by="when")

    records = np.rec.fromarrays([times, X], dtype=[("when", "i8"), ("v", "f8", 4)])
    with h5py.File(write(path, score=X[:, 0]), "a") as file:
        create(file, "rows", record_type(records.dtype, when=h5py.h5t.UNIX_D64LE), records)
    assert "a type that h5py cannot read" in refusal(path)  # the scores are not read in its place

    three_bytes = h5py.h5t.STD_I32LE.copy()
    three_bytes.set_size(3)
    with h5py.File(write(path, score=X[:, 0]), "a") as file:
        create(file, "rows", three_bytes, np.zeros((40, 4), "V3"))
    assert "a type that h5py cannot read" in refusal(path)


def test_a_kept_error_of_a_remote_file_does_not_crash_the_exit():
    program = """
import threading, fsspec, knt_dask as knt
fsspec.filesystem("memory").pipe("x.h5", b"\\x89HDF\\r\\n\\x1a\\n" + bytes(100))
try:
    knt.open_data("memory://x.h5")
except knt.InputError as error:
    threading.Thread(target=lambda kept: threading.Event().wait(), args=(error,), daemon=True).start()
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=False)
    assert done.returncode == 0 and "is damaged" in done.stdout
