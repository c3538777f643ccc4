"""One Python test in a process of its own: NAME FILE COUNT ROWS COLUMNS.

Prints "seconds rejected" for each sample in the file. Each test imports only its own library.
"""

import sys
import time
from functools import partial

import numpy as np

ALPHA = 0.05
ABSENT = 3
"""The exit status for a library that is not installed."""


def true_variances(d: int) -> np.ndarray:
    """Every law in the benchmark has mean zero and this diagonal covariance."""
    return 1 / np.arange(1, d + 1)


def gaussian_model(rows: np.ndarray, told: bool) -> tuple[np.ndarray, np.ndarray]:
    if told:
        return np.zeros(rows.shape[1]), np.diag(true_variances(rows.shape[1]))
    return rows.mean(axis=0), np.cov(rows.T)


def kernel_test(rows: np.ndarray, seed: int, **options: str) -> bool:
    import knt_dask as knt

    return knt.normality_test(rows, alpha=ALPHA, rng=seed, **options).reject


def henze_zirkler(rows: np.ndarray, seed: int, dtype: type = np.float64) -> bool:
    from pingouin import multivariate_normality

    return multivariate_normality(rows.astype(dtype, copy=False)).pval <= ALPHA


def fssd(rows: np.ndarray, seed: int, told: bool = False) -> bool:
    """Five random locations. The width is tuned on a fifth of the rows, and the rest are tested."""
    from hyppo.kgof import FSSD, FSSDH0SimCovObs, KGauss, Normal, fit_gaussian_draw, meddistance
    from hyppo.kgof.fssd import fssd_grid_search_kernel

    density = Normal(*gaussian_model(rows, told))
    tuning, tested = np.split(rows, [len(rows) // 5])
    locations = fit_gaussian_draw(tuning, 5, seed=seed)
    median = meddistance(tuning, subsample=1000)
    kernels = [KGauss(median**2 * 2.0**power) for power in range(-3, 4)]
    best, _ = fssd_grid_search_kernel(density, tuning, locations, kernels)
    test = FSSD(density, kernels[best], locations, FSSDH0SimCovObs(seed=seed), ALPHA)
    return test.test(tested)["h0_rejected"]


def compress_then_test(rows: np.ndarray, seed: int, told: bool = False) -> float:
    """A two-sample test, so the second sample is drawn from the Gaussian. The width is the median distance."""
    from goodpoints.ctt import ctt
    from scipy.spatial.distance import pdist

    drawn = np.random.default_rng(seed).multivariate_normal(*gaussian_model(rows, told), len(rows))
    median = np.median(pdist(np.vstack([rows[:256], drawn[:256]])))
    return ctt(rows, drawn, g=4, lam=median, alpha=ALPHA, null_seed=seed, statistic_seed=seed).rejects


TESTS = {
    "knt": kernel_test,
    "knt, adaptive": partial(kernel_test, sigma="adaptive"),
    "pingouin": henze_zirkler,
    "pingouin, float32": partial(henze_zirkler, dtype=np.float32),
    "hyppo FSSD": fssd,
    "hyppo FSSD, told": partial(fssd, told=True),
    "goodpoints CTT": compress_then_test,
    "goodpoints CTT, told": partial(compress_then_test, told=True),
}


def main(name: str, path: str, count: str, n: str, d: str) -> int:
    test, shape = TESTS[name], (int(n), int(d))
    try:
        # Imports and first-call costs stay out of the times.
        test(np.random.default_rng(0).standard_normal((256, 4)), 0)
    except ModuleNotFoundError:
        return ABSENT
    with open(path, "rb") as samples:
        for seed in range(int(count)):
            rows = np.fromfile(samples, count=shape[0] * shape[1]).reshape(shape)
            start = time.perf_counter()
            rejected = test(rows, seed)
            print(time.perf_counter() - start, float(rejected), flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
