"""The level, the interval's coverage and the power, by simulation."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import knt_dask as knt
from benchmarks.coverage import FarCluster
from knt_dask.core.streams import sample_positions
from tests.chance import LEVEL_RUNS, at_most, repeat

NYSTROM = {"method": "nystrom", "landmarks": 64}
EXPONENTIAL = {"kernel": "exponential"}
# The chance that one check of a sound test fails.
STRICTNESS = 1e-4


def null_rows(rng, n, d, spectrum):
    """Gaussian rows, and the variances along their axes."""
    k = np.arange(1, d + 1)
    variances = {"flat": np.ones(d), "1/k": 1 / k, "singular": (k <= d // 2) / k}[spectrum]
    rows = rng.standard_normal((n, d)) * np.sqrt(variances)
    if spectrum == "singular":
        rows = rows @ np.linalg.qr(rng.standard_normal((d, d)))[0]
    return rows.astype(np.float32), variances


@pytest.mark.parametrize(
    ("n", "d", "spectrum", "null", "options"),
    [
        (20, 2, "flat", "fitted", {}),
        (24, 100, "1/k", "fitted", {}),
        (220, 150, "flat", "fitted", {}),
        (220, 30, "singular", "fitted", {}),
        (220, 80, "flat", "fitted", EXPONENTIAL),
        (220, 40, "flat", "known mean", {}),
        (220, 40, "1/k", "known", {}),
        (220, 20, "singular", "rank", {}),
        (220, 20, "1/k", "fitted", {"sigma": "adaptive"}),
        (400, 100, "flat", "fitted", NYSTROM),
        (400, 100, "flat", "fitted", NYSTROM | EXPONENTIAL),
        (2000, 4, "1/k", "fitted", NYSTROM),
        (2000, 4, "flat", "known", NYSTROM),
    ],
    ids=lambda value: " ".join(map(str, value.values())) or "defaults" if isinstance(value, dict) else None,
)
def test_level(n, d, spectrum, null, options):
    def pvalue(rng, run):
        rows, variances = null_rows(rng, n, d, spectrum)
        given = {"known mean": {"mean": 0}, "known": {"mean": 0, "cov": variances}, "rank": {"rank": d // 2}}
        # Few replicates are quick, and with 39 the level is still exactly 0.05.
        result = knt.normality_test(rows, n_resamples=39, rng=run, **given.get(null, {}), **options)
        # Spread over its step of 1/40, a counted p-value is uniform, and it stays on its side of 0.05.
        return result.pvalue - (result.calibration != "asymptotic") * rng.random() / 40

    pvalues = np.array(repeat(pvalue, f"{n}x{d} {spectrum} {null} {options}", LEVEL_RUNS))
    assert stats.binom.ppf(STRICTNESS, LEVEL_RUNS, 0.05) <= np.sum(pvalues <= 0.05) <= at_most(LEVEL_RUNS, 0.05)
    assert stats.kstest(pvalues, "uniform").pvalue > STRICTNESS


def two_clusters(rng, n, d, column=0, shift=2):
    rows = rng.standard_normal((n, d))
    rows[:, column] += shift * rng.choice([-1, 1], n)
    return rows


def student(rng, n, d, freedom=8):
    return rng.standard_normal((n, d)) / np.sqrt(rng.chisquare(freedom, (n, 1)) / freedom)


# Each with its true MMD in 6 columns, by quadrature.
LAWS = {
    "exponential": (lambda rng, n, d: rng.standard_exponential((n, d)), 0.134663),
    "mixture": (two_clusters, 0.067152),
    "Student": (student, 0.052502),
}


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(("n", "method"), [(400, "exact"), (1500, "nystrom")])
def test_interval_covers_and_the_tolerance_rule_holds(law, n, method):
    (draw, truth), runs = LAWS[law], 100

    def measure(rng, run):
        rows = draw(rng, n, 6).astype(np.float32)
        return knt.normality_test(rows, method=method, landmarks=128, n_resamples=99, rng=run)

    results = repeat(measure, f"{law} {n}x6 {method}", runs)
    covered = sum(result.mmd_interval[0] <= truth <= result.mmd_interval[1] for result in results)
    assert np.mean([result.mmd for result in results]) == pytest.approx(truth, rel=0.06)
    assert stats.binom.cdf(covered, runs, 0.95) > STRICTNESS
    assert stats.binom.sf(sum(result.exceeds(truth) for result in results) - 1, runs, 0.05) > STRICTNESS


def test_the_interval_allows_for_the_gap_before_a_far_cluster():
    """The fitted Gaussian has mass in the gap, where no landmark lies, so half the distance is outside their span."""

    def measure(rng, run):
        rows = rng.standard_normal((2000, 48))
        rows[rng.random(2000) < 0.05, 0] += 21
        result = knt.normality_test(rows, method="nystrom", landmarks=256, n_resamples=19, related=False, rng=run)
        return result.mmd, np.ptp(result.mmd_interval) / (2 * stats.norm.ppf(0.975))

    estimates, errors = np.transpose(repeat(measure, "far cluster", 60))
    least, most = stats.chi.ppf([STRICTNESS, 1 - STRICTNESS], 59) / 59**0.5
    assert least < estimates.std(ddof=1) / errors.mean() < most


@pytest.mark.parametrize("in_cluster", [1, 2, 12])
def test_the_interval_does_not_follow_how_many_probes_a_far_cluster_holds(in_cluster):
    """The cluster's size decides the estimate, so the true error is that of a binomial share."""
    n, d, share, landmarks = 10_000, 48, 0.02, 512
    rows = np.random.default_rng(0).standard_normal((n, d))
    basis, probes = np.split(sample_positions(0, "landmarks", n, landmarks), 2)
    others = np.setdiff1d(np.arange(n), [*basis, *probes])[: int(share * n) - 5 - in_cluster]
    rows[[*basis[:5], *probes[:in_cluster], *others], 0] += 3 * d**0.5
    result = knt.normality_test(rows, method="nystrom", landmarks=landmarks, n_resamples=19, related=False, rng=0)
    slope = (FarCluster(share + 1e-4).mmd(d) - FarCluster(share - 1e-4).mmd(d)) / 2e-4
    error = np.ptp(result.mmd_interval) / (2 * stats.norm.ppf(0.975))
    assert error == pytest.approx(slope * (share * (1 - share) / n) ** 0.5, rel=0.1)


def split_minor_component(rng, n, d):
    rows = two_clusters(rng, n, d, column=7, shift=4)
    rows[:, 7] /= np.hypot(1, 4)
    return rows


@pytest.mark.parametrize("method", ["exact", "nystrom"])
@pytest.mark.parametrize(
    ("draw", "view"), [(split_minor_component, "components"), (partial(student, freedom=33), "radius")]
)
def test_the_adaptive_test_names_the_view_that_sees_what_the_default_misses(method, draw, view):
    rows = draw(np.random.default_rng(0), 1000, 64) / np.sqrt(np.arange(1, 65))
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
    def starts_above_zero(rng, run):
        return knt.normality_test(rng.normal(size=(40, 500)), n_resamples=99, rng=run).mmd_interval[0] > 0

    assert sum(repeat(starts_above_zero, "few rows", 20)) <= at_most(20, 0.05)
