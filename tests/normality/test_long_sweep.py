"""The compiled tiles of a long sweep, whose fitted products are partly float32."""

import numpy as np
import pytest

from knt_dask.core.kernel_mean import KernelMean
from knt_dask.core.kernels import KERNELS
from knt_dask.core.streams import Multipliers, signs
from knt_dask.normality.exact.fused_signs import quadratic_forms
from knt_dask.normality.exact.influence import Factors, fill_influence, split_weights

SPECTRA = {"flat": np.linspace(1.2, 0.8, 64), "1/k": 1 / np.arange(1, 65), "mixed units": 1e-4 ** (np.arange(64) % 5)}


def null_of(spectrum, narrowing, kernel="gaussian", fits_mean=True):
    variances, kernel = SPECTRA[spectrum], KERNELS[kernel]
    return KernelMean(
        kernel, variances * (narrowing * kernel.gain * kernel.default_spread / variances.sum()), fits_mean
    )


@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize(
    ("narrowing", "kernel", "fits_mean"),
    [
        (1, "gaussian", False),
        (1, "exponential", True),
        *((times, "gaussian", True) for times in (0.01, 0.1, 1, 30, 1e3)),
    ],
)
@pytest.mark.parametrize("within", [True, False])
def test_compiled_tiles_match_those_in_float64(spectrum, narrowing, kernel, fits_mean, within):
    null = null_of(spectrum, narrowing, kernel, fits_mean)
    rows = np.random.default_rng(0).standard_t(5, size=(640, 64)) * np.sqrt(null.variances * 0.6)
    left = Factors(null, rows[:420])
    right = left if within else Factors(null, rows[420:])
    expected, tile = np.full((2, len(left), len(right)), np.nan, np.float32)
    wanted, sums = fill_influence(left, right, expected), fill_influence(left, right, tile, long=True)
    assert np.linalg.norm(tile - expected) <= 2e-5 * np.linalg.norm(expected)
    np.testing.assert_allclose(sums.by_row, wanted.by_row, rtol=1e-10, atol=1e-300)
    np.testing.assert_allclose(sums.by_column, wanted.by_column, rtol=1e-10, atol=1e-300)
    assert sums.bandwidth_slope == pytest.approx(wanted.bandwidth_slope, rel=1e-10)


@pytest.mark.parametrize(("narrowing", "dtype"), [(1e-3, np.float64), (1, np.float32), (1e3, np.float64)])
def test_extreme_bandwidths_take_float64(narrowing, dtype):
    assert split_weights(null_of("1/k", narrowing), np.float32)[1].dtype == dtype


@pytest.mark.parametrize(
    ("shape", "upper"), [((1, 1), False), ((64, 32), False), ((75, 101), False), ((101, 3), False), ((99, 99), True)]
)
def test_forms_by_tables_match_the_products(shape, upper):
    tile = np.random.default_rng(0).standard_normal(shape, np.float32)
    tile = np.triu(tile, 1) if upper else tile
    top, side = Multipliers(0, 72).bits(0, shape[0]), Multipliers(0, 72).bits(500, shape[1])
    expected = np.einsum("ib,ij,jb->b", signs(top, 72).astype(float), tile, signs(side, 72))
    np.testing.assert_allclose(quadratic_forms(tile, top, side, upper), expected, atol=1e-4)
