import dask.array as da
import dask.dataframe as dd
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

import knt_dask as knt
from tests.io.reading import labels, read, refusal, sample

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
X = sample(9000, 2)
CODES = np.random.default_rng(1).integers(-1, 3, len(X)).astype("i1")
NAMES = np.array(["cat", "dog", "NA", None])
KINDS = NAMES[CODES].tolist()
TEXT = np.array([kind or "" for kind in KINDS])
FRAME = pd.DataFrame(X, columns=["a", "b"]).assign(kind=KINDS)

GIVEN = {
    "list": lambda: [kind or np.nan for kind in KINDS],
    "bytes": lambda: TEXT.astype("S"),
    "series": lambda: FRAME.kind,
    "categorical": lambda: pd.Categorical(KINDS),
    "Arrow": lambda: pa.array(KINDS).dictionary_encode(),
    "xarray": lambda: xr.DataArray(TEXT),
    "Dask array": lambda: da.from_array(TEXT, chunks=777),
    "Dask series": lambda: dd.from_pandas(FRAME, npartitions=3).kind,
    "Zarr": lambda: zarr.array(TEXT, chunks=(2500,)),
}


@pytest.mark.parametrize("make", GIVEN.values(), ids=GIVEN)
def test_given_labels_stay_with_their_rows(make):
    source = knt.open_data(da.from_array(X, chunks=(1000, 1)), by=make())
    assert source.labelled
    assert labels(source) == KINDS
    assert_array_equal(read(source), X)


def test_labelling_an_open_source():
    plain = knt.open_data(X)
    labelled = knt.open_data(plain, by=KINDS)
    assert not plain.labelled
    relabelled = knt.open_data(labelled, by=np.where(CODES < 0, np.nan, CODES))
    assert labels(relabelled) == [None if code < 0 else str(code) for code in CODES]
    assert len({source.fingerprint() for source in (plain, labelled, relabelled)}) == 3


def test_a_label_column_is_left_out_of_the_numbers(tmp_path):
    FRAME.to_csv(tmp_path / "x.csv", index=False)
    FRAME.astype({"kind": "category"}).to_parquet(tmp_path / "x.parquet")
    np.savez_compressed(tmp_path / "x.npz", x=X, kind=TEXT)
    array = xr.DataArray(X, {"kind": ("sample", TEXT)}, ("sample", "feature"))
    array.to_dataset(name="x").to_zarr(tmp_path / "x.zarr")
    for data in (FRAME, array, *tmp_path.iterdir()):
        assert labels(data, by="kind") == KINDS
        assert labels(knt.open_data(knt.open_data(data), by="kind")) == KINDS
        assert "'kind'" in refusal(data, by="sort")
    assert_array_equal(read(FRAME.assign(kind=CODES), by="kind"), X)


def test_files_of_labels(tmp_path):
    np.save(tmp_path / "kind.npy", TEXT)
    zarr.save_array(tmp_path / "kind.zarr", TEXT)
    FRAME[["kind"]].to_parquet(tmp_path / "kind.parquet")
    FRAME.kind.to_csv(tmp_path / "kind.csv")
    (tmp_path / "kind.txt").write_text("\n".join(TEXT) + "\n")
    for path in tmp_path.iterdir():
        assert labels(X, by=path) == KINDS


@pytest.mark.parametrize("version", [2, 3])
def test_anndata_categories_with_a_lost_chunk(tmp_path, version):
    root = zarr.open_group(tmp_path, mode="w", zarr_format=version)
    root.create_array("X", data=X, chunks=(1000, 2))
    root.create_array("obs/kind/codes", data=CODES, chunks=(700,))
    root.create_array("obs/kind/categories", shape=(3,), dtype=str)[:] = NAMES[:3]
    root.create_array("obs/batch/values", data=CODES)
    root.create_array("obs/batch/mask", data=CODES < 0)
    assert labels(tmp_path, by="obs/kind") == KINDS
    assert labels(tmp_path, by="obs/batch") == [None if code < 0 else str(code) for code in CODES]
    (tmp_path / ("X/1.0" if version == 2 else "X/c/1/0")).unlink()
    assert labels(tmp_path, by="obs/kind", missing_chunks="omit") == KINDS[:1000] + KINDS[2000:]


def test_h5ad_categories(tmp_path):
    with h5py.File(tmp_path / "x.h5ad", "w") as file:
        file["X"], file["obs/kind/codes"], file["obs/kind/categories"] = X, CODES, NAMES[:3].tolist()
    assert labels(tmp_path / "x.h5ad", by="obs/kind") == KINDS


def test_a_header_cannot_shift_the_labels(tmp_path):
    path = tmp_path / "kind.csv"
    path.write_text("kind\n" + "a\nb\n" * 5)
    assert labels(X[:10], by=path) == list("ab" * 5)
    assert "one label too few" in refusal(X[:11], by=path)
    path.write_text("a\nb\n" * 5)
    assert "10 labels" in refusal(X[:9], by=path)


def test_labels_that_do_not_match_the_rows():
    assert "8,999 labels, but the data has 9,000 rows" in refusal(X, by=KINDS[1:])
    assert "shape (9000, 2)" in refusal(X, by=X)
    square = xr.DataArray(X[:2], {"kind": ("feature", ["a", "b"])}, ("sample", "feature"))
    assert "run along 'feature'" in refusal(square, by="kind")
