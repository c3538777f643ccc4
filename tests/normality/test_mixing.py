"""The rotation test in many dimensions, whose replicates come from cheap rotations of one hub."""

import dask
import dask.array as da
import numpy as np
import pytest
from scipy import stats

import knt_dask as knt
from knt_dask.core.kernels import KERNELS
from knt_dask.core.nulls import null_for
from knt_dask.core.spectrum import Frame, gram_coordinates
from knt_dask.core.streams import generator
from knt_dask.normality import mixing, redraw
from knt_dask.normality.views import choose_views
from tests import oracle
from tests.chunking import several_partitions


def gaussian(n, d, seed=0):
    return np.random.default_rng(seed).normal(size=(n, d))


def mixing_of(rows, *, kernel="gaussian", sigma=None, mean=None, adaptive=False, seed=0):
    centred = rows - (rows.mean(axis=0) if mean is None else mean)
    variances, coordinates = gram_coordinates(centred @ centred.T)
    frame, null = Frame(np.zeros(len(variances)), None, variances), null_for(1, mean=mean, cov=None, rank=None)
    views = choose_views(KERNELS[kernel], null, frame, len(rows), sigma=sigma, adaptive=adaptive, precision=1e-16)
    return mixing.Mixing(frame, views, [view.kernel_mean for view in views.kernels], seed), coordinates


@pytest.mark.parametrize("centred", [True, False])
def test_rotations_are_orthogonal_and_their_blocks_undo_themselves(centred):
    rotation = mixing.Rotation.draw(np.random.default_rng(0), 300, centred=centred)
    matrix = rotation.turn(np.eye(300))
    np.testing.assert_array_equal(matrix @ matrix.T, np.eye(300))
    np.testing.assert_array_equal(rotation.block @ rotation.block, np.eye(mixing.BLOCK_ROWS))
    assert np.allclose(matrix.sum(axis=0), 1) == centred


@pytest.mark.parametrize("long", [False, True], ids=["numpy", "compiled"])
@pytest.mark.parametrize("most_rank", [0, 500], ids=["turned products", "multiplied rows"])
@pytest.mark.parametrize("options", [{}, {"mean": 0}, {"kernel": "exponential"}, {"adaptive": True}], ids=str)
def test_a_replicate_is_the_statistic_of_the_turned_rows(options, most_rank, long, monkeypatch):
    monkeypatch.setattr(mixing, "MOST_MULTIPLIED_RANK", most_rank)
    monkeypatch.setattr(mixing, "STRIP_COLUMNS", 16)
    monkeypatch.setattr(mixing, "_MOST_ERROR", 0)
    test, coordinates = mixing_of(gaussian(53, 20) + 0.3, **options)
    test = test._replace(long=long)
    hub, kernels = test.hub(coordinates), test.views.kernels
    rotation = mixing.Rotation.draw(generator(0, "mixing", 7), 53, centred="mean" not in options)
    rows = rotation.turn(hub.rows) / kernels[0].scale
    np.testing.assert_allclose(rows.T @ rows / 53, np.diag(test.frame.variances), atol=1e-12)
    given = {name: value for name, value in options.items() if name != "adaptive"}
    expected = [oracle.statistic(rows, sigma=view.sigma, **given) for view in kernels]
    expected += [view.statistic(view.features(rows).sum(axis=0), 53) for view in test.views.scores]
    np.testing.assert_allclose(test.replicates(hub, range(7, 8))[:, 0], expected, rtol=1e-9)
    np.testing.assert_allclose(test.replicates(hub.single(), range(7, 8))[:, 0], expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("rows", "sigma", "dtype"),
    [
        (gaussian(130, 400), None, np.float32),
        (gaussian(130, 400) * 10.0 ** np.linspace(-6, 0, 400), None, np.float32),
        (gaussian(130, 400), 1e-6, np.float64),
        (gaussian(130, 400), 1e80, np.float64),
        (np.eye(130), None, np.float64),
    ],
)
def test_float32_only_where_its_rounding_is_far_below_the_spread(rows, sigma, dtype):
    test, coordinates = mixing_of(rows, sigma=sigma)
    assert test.hub(coordinates).rows.dtype == dtype


@pytest.mark.parametrize("long", [False, True], ids=["numpy", "compiled"])
def test_a_simplex_ties_with_all_its_rotations(long, monkeypatch):
    monkeypatch.setattr(redraw, "is_long_mixing", lambda *_: long)
    assert knt.normality_test(np.eye(130), n_resamples=39).pvalue == 1


@pytest.mark.parametrize("mean", [None, 0])
def test_the_level_is_exact_even_if_rotations_hardly_mix(mean, monkeypatch):
    monkeypatch.setattr(mixing, "ROUNDS", 1)
    ranks = []
    for run in range(300):
        test, coordinates = mixing_of(gaussian(24, 30, run), mean=mean, seed=run)
        statistic = redraw.statistic(test.nulls[0], coordinates * test.views.kernels[0].scale)
        ranks.append(np.count_nonzero(test.replicates(test.hub(coordinates), range(4)) >= statistic))
    assert stats.chisquare(np.bincount(ranks, minlength=5)).pvalue > 0.001


def test_the_replicates_of_far_from_gaussian_rows_have_the_law_of_uniform_rotations():
    rows = gaussian(135, 100) * np.exp(gaussian(135, 1, seed=1) / 2)
    result = knt.normality_test(rows, n_resamples=499)
    null = mixing_of(rows)[0].nulls[0]
    uniform = redraw.statistic(null, redraw.rotated_samples(np.random.default_rng(0), null, 135, 500))
    assert result.statistic > uniform.mean() + 100 * uniform.std()
    assert stats.ks_2samp(result.null_distribution, uniform).pvalue > 0.001


@pytest.mark.parametrize(
    ("d", "options"), [(130, {}), (100, {"whiten": True}), (100, {"rank": 95}), (100, {"sigma": "adaptive"})], ids=str
)
def test_chunks_workers_and_omitted_rows_change_nothing(d, options):
    rows = gaussian(140, d)
    expected = knt.normality_test(rows, n_resamples=39, **options)
    chunked = da.from_array(np.insert(rows, [0, 77], np.nan, axis=0), chunks=(33, 40))
    with dask.config.set(scheduler="threads", num_workers=3), several_partitions():
        result = knt.normality_test(chunked, n_resamples=39, nan_policy="omit", **options)
    np.testing.assert_allclose(result.null_distribution, expected.null_distribution, rtol=1e-6)


def test_a_checkpoint_of_uniform_rotations_is_not_mixed_with_these(tmp_path, monkeypatch):
    rows = gaussian(130, 200)
    with monkeypatch.context() as patch:
        patch.setattr(redraw, "is_worth_mixing", lambda *_: False)
        uniform = knt.normality_test(rows, n_resamples=39, checkpoint=tmp_path)
    resumed = knt.normality_test(rows, n_resamples=39, checkpoint=tmp_path)
    np.testing.assert_array_equal(resumed.null_distribution, knt.normality_test(rows, n_resamples=39).null_distribution)
    assert not np.isin(resumed.null_distribution, uniform.null_distribution).any()
