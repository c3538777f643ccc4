"""Small seeded versions of the level, coverage and power benchmarks."""

import numpy as np
import pytest
from scipy import stats

import knt_dask as knt
from benchmarks import alternatives, coverage, level

NYSTROM = {"method": "nystrom", "landmarks": 64}
EXPONENTIAL = {"kernel": "exponential"}
# The chance that one check of a sound test fails.
STRICTNESS = 1e-4


@pytest.mark.parametrize(
    "case",
    [
        level.Case(20, 2, "flat", 200),
        level.Case(24, 100, "1/k", 100),
        level.Case(220, 150, "flat", 150),
        level.Case(220, 30, "singular", 150),
        level.Case(220, 80, "flat", 100, options=EXPONENTIAL),
        level.Case(220, 40, "flat", 100, "known mean"),
        level.Case(220, 40, "1/k", 100, "known"),
        level.Case(220, 20, "singular", 100, "rank"),
        level.Case(220, 20, "1/k", 150, options={"sigma": "adaptive"}),
        level.Case(400, 100, "flat", 150, options=NYSTROM),
        level.Case(400, 100, "flat", 100, options=NYSTROM | EXPONENTIAL),
        level.Case(2000, 4, "1/k", 150, options=NYSTROM),
        level.Case(2000, 4, "flat", 100, "known", NYSTROM),
    ],
    ids=lambda case: case.name,
)
def test_level(case):
    pvalues, _ = level.measure(case)
    assert stats.binomtest(int(np.sum(pvalues <= 0.05)), len(pvalues), 0.05).pvalue > STRICTNESS
    assert stats.kstest(pvalues, "uniform").pvalue > STRICTNESS


@pytest.mark.parametrize("law", coverage.LAWS)
@pytest.mark.parametrize(("n", "method"), [(400, "exact"), (1500, "nystrom")])
def test_interval_covers_and_the_tolerance_rule_holds(law, n, method):
    runs = 100
    truth, estimate, covered, failed = coverage.measure(coverage.Case(law, n, 6, method, runs, {"landmarks": 128}))
    assert estimate == pytest.approx(truth, rel=0.06)
    assert stats.binom.cdf(round(covered * runs), runs, 0.95) > STRICTNESS
    assert stats.binom.sf(round(failed * runs) - 1, runs, 0.05) > STRICTNESS


@pytest.mark.parametrize("method", ["exact", "nystrom"])
@pytest.mark.parametrize(
    ("alternative", "strength", "view"),
    [("Mixture, minor component", 4, "components"), ("Student tails", 0.03, "radius")],
)
def test_the_adaptive_test_names_the_view_that_sees_what_the_default_misses(method, alternative, strength, view):
    rows = alternatives.ALTERNATIVES[alternative](np.random.default_rng(0), 1000, 64, strength)
    adaptive, plain = (knt.normality_test(rows, sigma=s, method=method, landmarks=128) for s in ("adaptive", None))
    assert (adaptive.reject, adaptive.view, adaptive.pvalue) == (True, view, 0.001)
    assert adaptive.views["default"] == pytest.approx(plain.pvalue, abs=0.003)
    assert adaptive.mmd == pytest.approx(plain.mmd, rel=1e-3)
    assert adaptive.sigma == pytest.approx(plain.sigma)


@pytest.mark.parametrize("options", [{"method": "exact"}, NYSTROM, NYSTROM | {"calibration": "multiplier"}])
def test_sentinel_rows_give_a_finite_rejection(options):
    rows = np.random.default_rng(0).standard_normal((3000, 8), np.float32)
    rows[::100] = -9999
    result = knt.normality_test(rows, **options | {"landmarks": 512})
    assert result.reject
    assert np.isfinite([result.statistic, *result.mmd_interval, *result.null_distribution]).all()
    assert result.mmd == pytest.approx(knt.normality_test(rows, n_resamples=19).mmd, rel=0.05)


@pytest.mark.parametrize("options", [{"method": "exact"}, NYSTROM, NYSTROM | {"calibration": "multiplier"}])
@pytest.mark.parametrize(("scale", "offset"), [(1e3, 0), (1e20, 0), (1e-3, 0), (1, 1e3), (0, 0)])
def test_data_far_from_a_known_null_is_rejected(options, scale, offset):
    rows = np.random.default_rng(0).normal(size=(2000, 8)) * scale + offset
    result = knt.normality_test(rows, mean=0, cov=1, **options)
    assert result.reject
    assert np.isfinite(result.mmd_interval).all()
    assert result.mmd == pytest.approx(knt.normality_test(rows, mean=0, cov=1, n_resamples=19).mmd, rel=0.1)


def test_one_far_row_does_not_hide_itself_under_the_exponential_kernel():
    rows = np.random.default_rng(0).normal(size=(300, 3))
    rows[0] = 100
    assert knt.normality_test(rows, **EXPONENTIAL).pvalue == 0.001


def test_gaussian_data_with_few_rows_has_an_interval_from_zero():
    assert knt.normality_test(np.random.default_rng(0).normal(size=(40, 500))).mmd_interval[0] == 0
