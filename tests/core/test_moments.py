from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from knt_dask.core.fused import exp_and_sum, signed_sums
from knt_dask.core.kernels import KERNELS
from knt_dask.core.landmarks import LandmarkKernel, QuadraticForm, Standardiser
from knt_dask.core.moments import Moments
from knt_dask.core.spectrum import whitener
from knt_dask.core.streams import Multipliers, signs


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.integers(0, 200), max_size=8), st.sampled_from([0, 1e8]))
def test_merged_moments_match_those_of_all_rows(cuts, offset):
    rows = np.random.default_rng(0).normal(size=(200, 3))
    merged = reduce(Moments.merge, map(Moments.of, np.split(rows + offset, sorted(cuts))))
    assert merged.n == 200
    np.testing.assert_allclose(merged.mean - offset, rows.mean(axis=0), atol=1e-7)
    np.testing.assert_allclose(merged.covariance(), np.cov(rows.T, bias=True), atol=1e-7)


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1, 1e4), (1e-22, 0), (1e22, 0)])
def test_float32_products_keep_seven_digits_at_any_scale(scale, offset):
    rows = (np.random.default_rng(0).normal(size=(20_000, 4)) * scale + offset).astype(np.float32)
    expected = np.cov(rows.astype(np.float64).T, bias=True)
    np.testing.assert_allclose(Moments.of(rows, single=True).covariance(), expected, atol=1e-6 * scale**2)


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_whitening_drops_constant_and_collinear_columns_and_keeps_tiny_ones(dtype):
    free = np.random.default_rng(0).normal(size=(500, 3)) * [1, 1, 1e-3 if dtype is np.float16 else 1e-12]
    rows = np.column_stack([free, np.full(500, 0.1), free[:, 0] / 3 + free[:, 1]]).astype(dtype).astype(np.float64)
    moments = Moments.of(rows)
    matrix = whitener(moments.covariance(), moments.mean, float(np.finfo(dtype).eps))
    np.testing.assert_allclose(matrix.T @ moments.covariance() @ matrix, np.eye(3), atol=1e-9)


@pytest.mark.parametrize("kernel", KERNELS.values())
@pytest.mark.parametrize("offset", [0, 3000.1])
@pytest.mark.parametrize("expected_rows", [0, 10**9], ids=["numpy", "compiled"])
def test_float32_kernel_sums_match_float64_with_far_landmarks_and_offsets(kernel, offset, expected_rows):
    rows = (np.random.default_rng(0).normal(size=(5000, 6)) + offset).astype(np.float32)
    rows[::100] += 14 if kernel.damping else 0
    centre, scale = rows.mean(axis=0, dtype=np.float64), 0.4
    landmarks = LandmarkKernel(kernel, (rows[:150] - centre) * scale, n_rows=expected_rows)
    assert len(landmarks.far) == (2 if kernel.damping else 0)
    expected = kernel.gram((rows - centre) * scale, landmarks.points).sum(axis=0)
    tiles, buffer = Standardiser(centre, scale, "f4").tiles(rows, long=True), landmarks.buffer(rows.shape[1])
    np.testing.assert_allclose(sum(landmarks.sums(tile, buffer) for tile in tiles), expected, rtol=1e-6)


def test_compiled_exp_is_accurate_and_unbiased():
    exponents = np.linspace(-80, 80, 103 * 1003, dtype=np.float32).reshape(103, 1003)
    values, expected = exponents.copy(), np.exp(exponents.astype(np.float64))
    np.testing.assert_allclose(exp_and_sum(values), expected.sum(axis=0), rtol=3e-7)
    np.testing.assert_allclose(values, expected, rtol=1.2e-7)
    assert abs(np.mean(values / expected - 1)) < 5e-9
    assert exp_and_sum(np.array([[-1e9, -np.inf]], np.float32)).max() < 1e-37


@pytest.mark.parametrize("shape", [(1, 1), (48, 128), (101, 300)])
def test_signed_sums_by_tables_match_the_product(shape):
    rows, bits = np.random.default_rng(0).standard_normal(shape, np.float32), Multipliers(0, 72).bits(0, shape[0])
    np.testing.assert_allclose(signed_sums(np.ascontiguousarray(bits), rows), signs(bits, 72).T @ rows, atol=3e-5)


@pytest.mark.parametrize("smallest", [0.1, 0.0])
def test_quadratic_form_by_strips_matches_the_eigenbasis(smallest):
    rng = np.random.default_rng(0)
    basis, weights = np.linalg.qr(rng.normal(size=(150, 150)))[0], np.maximum(np.linspace(1, -1, 150), smallest)
    rows = rng.normal(size=(9, 150))
    np.testing.assert_allclose(QuadraticForm(basis, weights, "f8")(rows), (rows @ basis) ** 2 @ weights)
