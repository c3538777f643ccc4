"""`knt baseline` and `knt sketch`."""

import io
import sys
from pathlib import Path

import numpy as np
import pytest

import knt_dask as knt


@pytest.fixture
def batches(folder):
    for name, rows in zip("abc", np.random.default_rng(1).exponential(size=(3, 300, 3)), strict=True):
        np.save(f"{name}.npy", rows)


@pytest.fixture
def whole(batches):
    sketch = knt.Sketch.from_sample("a.npy", landmarks=32)
    return pytest.approx(sketch.update("a.npy").update("b.npy").update("c.npy").result().statistic)


@pytest.mark.parametrize("form", ["a.npy b.knt --rng 3", "a.npy --rng 3 b.knt", "-o b.knt a.npy --rng 3"])
def test_the_forms_of_baseline(run, batches, form):
    printed = run(f"baseline {form} --landmarks 32 --json").json
    assert printed == knt.Baseline.load("b.knt").to_dict()
    assert (printed["n"], printed["seed"], printed["landmarks"]) == (300, 3, 32)


def test_a_baseline_is_replaced_and_then_finds_drift(run, batches):
    assert run("baseline good.npy --output b.knt").status == 0
    assert "--baseline b.knt" in run("baseline a.npy b.knt").out
    assert run("validate b.npy --baseline b.knt --tolerance 0.1").status == 0
    assert run("validate good.npy --baseline b.knt --tolerance 0.1").status == 1
    assert "columns" in run("validate good.npy --baseline b.knt --columns 0,1").error


@pytest.mark.parametrize("form", ["create a.npy s.knt", "a.npy s.knt", "-o s.knt a.npy"])
def test_create_update_show(run, whole, form):
    assert "300 rows" in run(f"sketch {form} --landmarks 32").out
    assert run("sketch update s.knt b.npy --json c.npy").json["n"] == 900
    printed = run("sketch show s.knt --alpha 0.01 --json").json
    assert (printed["statistic"], printed["alpha"]) == (whole, 0.01)
    assert "MMD at least" in run("sketch s.knt").out


def test_parts_merge_to_the_whole(run, whole):
    assert run("sketch a.npy empty.knt --empty --landmarks 32").status == 0
    assert [run(f"sketch update empty.knt {name}.npy -o {name}.knt").status for name in "abc"] == [0, 0, 0]
    assert run("sketch merge c.knt a.knt b.knt -o c.knt").status == 0
    assert run("sketch show c.knt --json").json["statistic"] == whole
    assert "twice" in run("sketch merge c.knt a.knt -o c.knt").error
    assert "--output" in run("sketch merge a.knt b.knt").error


def test_a_stream_without_a_file(run, folder, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("bad.npy").read_bytes())))
    ran = run("sketch - --landmarks 32")
    assert (ran.status, "Rejected" in ran.out) == (0, True)
    assert len(list(folder.iterdir())) == 2


def test_a_sketch_survives_slips(run, batches):
    run("sketch a.npy s.knt --landmarks 32")
    before = Path("s.knt").read_bytes()
    assert "absent.npy" in run("sketch update s.knt b.npy absent.npy").error
    assert "knt sketch update" in run("sketch b.npy s.knt").error
    assert "knt sketch update" in run("sketch s.knt b.npy").error
    assert "not a sketch" in run("sketch update b.npy s.knt").error
    assert "left alone" in run("baseline b.npy s.knt").error
    assert Path("s.knt").read_bytes() == before


def test_an_update_does_not_undo_one_that_ran_meanwhile(run, batches, monkeypatch):
    run("sketch a.npy s.knt --landmarks 32")
    update = knt.Sketch.update

    def overtaken(sketch, batch):
        update(knt.Sketch.load("s.knt"), "c.npy").save("s.knt")
        return update(sketch, np.load("b.npy")[:50])

    monkeypatch.setattr(knt.Sketch, "update", overtaken)
    assert "meanwhile" in run("sketch update s.knt b.npy").error
    assert knt.Sketch.load("s.knt").n == 600
