"""What a baseline learns of how its rows are related."""

import json

import numpy as np
import pytest

import knt_dask as knt
from knt_dask.validation import storage
from tests.validation.baseline.families import check, families, fit


def design_effect(baseline):
    model = baseline._drift
    return model.related.views["columns"].trace / model.independent.views["columns"].trace


def test_independent_rows_are_found_to_be():
    baseline = fit(np.random.default_rng(0).exponential(size=(1500, 5)))
    assert baseline.reach == 0 and baseline.notices == ()


def test_labels_show_in_shuffled_rows_what_order_shows_in_the_original():
    rng = np.random.default_rng(0)
    rows, labels = families(rng, 4000)
    order = rng.permutation(4000)
    by_order, by_labels = design_effect(fit(rows)), design_effect(fit(rows[order], labels=labels[order]))
    assert by_order > 3
    assert by_labels == pytest.approx(by_order, rel=0.25)
    assert design_effect(fit(rows, related=100)) == pytest.approx(by_order, rel=0.25)
    assert fit(rows, related=False).reach == 0


def test_a_sample_of_many_families_is_weighted_to_stand_for_all():
    rng = np.random.default_rng(0)
    labels = np.r_[np.arange(20_000), 20_000 + np.arange(4000) // 40]
    rows = rng.standard_normal((labels[-1] + 1, 20))[labels]
    # The rows of a family are equal, so the design effect is the mean size of a row's family.
    assert design_effect(fit(rows, labels=labels, landmarks=16)) == pytest.approx(7.5, rel=0.3)


def test_a_long_table_takes_one_more_pass_to_find_long_families():
    rng = np.random.default_rng(0)
    values = np.repeat(rng.standard_normal((200, 6)), 500, axis=0) + rng.standard_normal((100_000, 6))
    passes = []
    baseline = fit(values, landmarks=16, seen=passes)
    assert len(passes) == 3 and baseline.notices == ()
    assert baseline.reach >= 300 and design_effect(baseline) > 100


@pytest.mark.parametrize("shared", ["spread", "one large column", "mean, among far rows"])
def test_long_families_are_found_whatever_they_share(shared):
    rng = np.random.default_rng(0)
    values, levels = rng.standard_normal((100_000, 60)), np.repeat(rng.standard_normal((20, 60)), 5000, axis=0)
    if shared == "spread":
        values *= np.exp(levels / 10)
    elif shared == "one large column":
        values[:, 0] = 100 * (values[:, 0] + levels[:, 0] / 5)
    else:
        values = (values + levels / 10) * np.where(rng.random((100_000, 1)) < 0.01, 1e9, 1)
    passes = []
    assert fit(values, landmarks=16, seen=passes).reach >= 2000 and len(passes) == 3


def test_a_long_table_of_independent_rows_takes_two_passes_and_a_sample_for_the_covariance(monkeypatch):
    values, passes = np.random.default_rng(0).exponential(size=(140_000, 6)), []
    sampled = fit(values, landmarks=64, seen=passes, cuts=(5, 70_001))
    assert len(passes) == 2 and sampled.reach == 0
    monkeypatch.setattr("knt_dask.validation.baseline.sample_stride", lambda n: 1)
    whole = fit(values, landmarks=64)._summary
    np.testing.assert_allclose(sampled._summary.means, whole.means, rtol=1e-6)
    assert sampled._summary.weights.sum() != whole.weights.sum()
    # 35,000 rows know a variance to under 1%.
    np.testing.assert_allclose(sampled._summary.weights[-8:], whole.weights[-8:], rtol=0.04)


@pytest.mark.parametrize("labels", [None, np.arange(600) // 200, np.zeros(600)])
def test_sorted_rows_and_few_families_give_a_notice(labels):
    rng = np.random.default_rng(0)
    rows = np.repeat(3 * rng.standard_normal((3, 4)), 200, axis=0) + rng.standard_normal((600, 4))
    fitted = fit(rows, labels=labels)
    assert len(fitted.notices) == 1 and "`related`" in fitted.notices[0]
    assert 0 < check(rows[::3], fitted).pvalue <= 1


def test_an_array_that_is_missing_or_cut_short_is_refused(tmp_path):
    path = tmp_path / "b.knt"
    knt.Baseline.fit(families(np.random.default_rng(0), 600)[0]).save(path)
    with np.load(path) as stored:
        arrays = dict(stored)
    header = json.loads(arrays.pop("header.json"))
    drift = [name for name in arrays if name.startswith("drift_")]
    spoiled = [{name: array for name, array in arrays.items() if name != lost} for lost in arrays]
    spoiled += [arrays | {name: arrays[name][:-1]} for name in drift]
    spoiled += [arrays | {name: -arrays[name]} for name in ("drift_variations", "drift_counts", "drift_gain")]
    for each in spoiled:
        storage.save(path, "baseline", header, each)
        with pytest.raises(knt.InputError, match="damaged"):
            knt.Baseline.load(path)
