"""Retries, and looks without end."""

import copy
import math
from datetime import date
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import knt_dask as knt
from knt_dask.core.landmarks import LandmarkTest
from knt_dask.validation.sketch.batches import NONE, REMEMBERED, CountedBatches
from knt_dask.validation.sketch.sequential import sequential_verdict
from tests.chance import at_most, repeat
from tests.validation.helpers import skewed
from tests.validation.test_storage import rows as stored_rows

ROWS = skewed(1200)


def test_a_retry_is_known_by_its_rows_or_its_key_after_a_restart(tmp_path):
    knt.Sketch.from_sample(ROWS[:64]).update(ROWS[64:600], key=7).update(ROWS[600:]).save(tmp_path / "file")
    sketch = knt.Sketch.load(tmp_path / "file")
    for batch, key in ((ROWS[64:600], None), (ROWS[600:], "new"), (ROWS[:599:-1], None), (ROWS + 1, "7")):
        with pytest.warns(knt.KntWarning, match="not counted again"):
            assert sketch.update(batch, key=key).n == 1200
    with pytest.raises(knt.InputError, match="count twice"):
        sketch.merge(knt.Sketch.from_sample(ROWS[:64]).update(ROWS + 1, key=7))
    with pytest.raises(knt.InputError, match="`key` must be"):
        sketch.update(ROWS, key="")
    assert sketch.update(ROWS[64:600], key=date(2031, 5, 1)).n == 1736
    with pytest.warns(knt.KntWarning, match="key '2031-05-01' was added before"):
        assert sketch.update(ROWS + 2, key="2031-05-01").n == 1736


def test_the_last_batches_are_known_however_long_the_stream():
    counted = CountedBatches.of()
    for number in range(1, 3 * REMEMBERED):
        counted = counted.joined(CountedBatches.of((2**63 + number, number)))
    last = range(2 * REMEMBERED, 3 * REMEMBERED)
    assert all(counted.has_key(number) and counted.has_content(2**63 + number, NONE) for number in last)
    assert not counted.has_key(last[0] - 1) and not counted.has_content(2**63 + last[-1] + 1, NONE)


def test_a_version_1_sketch_knows_its_batches_and_learns_keys(tmp_path):
    old = knt.Sketch.load(Path(__file__).parent.parent / "version1" / "sketch.knt")
    copy.deepcopy(old).update(stored_rows(600, 900), key="day").save(tmp_path / "file")
    for sketch, key, n in ((old, None, 600), (knt.Sketch.load(tmp_path / "file"), "day", 900)):
        with pytest.warns(knt.KntWarning, match="not counted again"):
            assert sketch.update(stored_rows(0, 600) + bool(key), key=key).n == n


def test_the_sequential_pvalue_is_one_over_a_mixture_of_gaussian_likelihood_ratios():
    class Plain:
        root = np.eye(3)
        squared_norm = staticmethod(lambda gaps: gaps @ gaps)

    n, gaps, covariance = 900, np.array([0.2, -0.1, 0.15]), np.array([[2, 1, 0], [1, 2, 0], [0, 0, 0.5]])
    laws = (
        stats.multivariate_normal(cov=covariance / n + covariance @ covariance / (3 * 64 * 2**k)) for k in range(32)
    )
    ratio = np.mean([law.pdf(gaps) for law in laws]) / stats.multivariate_normal(cov=covariance / n).pdf(gaps)
    verdict = sequential_verdict(LandmarkTest(Plain, gaps, n), covariance, 0.05, np.zeros(0))
    assert verdict.pvalue == pytest.approx(1 / ratio) and verdict.reject
    edge = LandmarkTest(Plain, gaps * math.sqrt(verdict.critical_value / verdict.statistic), n)
    assert sequential_verdict(edge, covariance, 0.05, np.zeros(0)).pvalue == pytest.approx(0.05)


@pytest.mark.filterwarnings("ignore:With fewer than")
def test_sequential_looks_hold_a_level_that_plain_ones_exceed():
    def alarms(rng, run):
        rows = rng.standard_normal((13_000, 2))
        sketch = knt.Sketch.from_sample(rows[:16], rng=run)
        found = dict.fromkeys((False, True), False)
        for batch in np.split(rows, 216 * 2 ** np.arange(6)):
            sketch.update(batch)
            found = {how: was or sketch.result(alpha=0.2, sequential=how).reject for how, was in found.items()}
        return list(found.values())

    plain, sequential = np.sum(repeat(alarms, "sequential looks", 50), axis=0)
    assert sequential <= at_most(50, 0.2) < plain


def test_a_sequential_look_finds_a_departure():
    sketch = knt.Sketch.from_sample(ROWS[:64]).update(ROWS)
    plain, result = sketch.result(), sketch.result(sequential=True)
    assert result.reject and plain.critical_value < result.critical_value < result.statistic == plain.statistic
