"""Replicates that each need a new sample: the rotation test and the parametric bootstrap."""

from collections.abc import Callable
from functools import partial

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.conditional import statistic_mean
from knt_dask.core.kernel_mean import KernelMean
from knt_dask.core.kernels import squared_norms
from knt_dask.core.spectrum import Frame, decompose, gram_coordinates, numerical_rank
from knt_dask.core.sphere import FEWEST_DIMENSIONS
from knt_dask.core.streams import generator, haar_frame
from knt_dask.normality.mixing import Mixing, is_long_mixing, is_worth_mixing, mixing_stage
from knt_dask.normality.options import Request
from knt_dask.normality.views import Views
from knt_dask.runtime.stage import replicate_stage
from knt_dask.runtime.table import Table

LABELS = {"rotation": "Rotation test", "parametric": "Parametric bootstrap"}
_STACK_CELLS = 2**17
_WANTED_JOBS = 256
STRIP_ROWS = 64


def rotation_replicates(table: Table, request: Request, frame: Frame, views: Views, nulls: list[KernelMean]) -> Array:
    """Views by replicates. `nulls` holds each kernel view's kernel mean."""
    nulls = [_supported(null, table.n_rows) for null in nulls]
    rank = len(nulls[0].variances)
    if nulls[0].fits_covariance and is_worth_mixing(table.n_rows, rank):
        mixing = Mixing(frame, views, nulls, request.seed, is_long_mixing(table.n_rows, request.n_resamples))
        return table.run(mixing_stage(LABELS["rotation"], table, mixing, job_spans(request.n_resamples)))
    return _replicates(table, request, "rotation", partial(_rotated, views, nulls), rank)


def parametric_replicates(table: Table, request: Request, null: KernelMean) -> Array:
    null = _supported(null, table.n_rows)
    draw = partial(_refitted, null, whiten=request.whiten, rescale=request.sigma is None)
    return _replicates(table, request, "parametric", draw, len(null.variances)) + refit_centre(null, table.n_rows)


def _supported(null: KernelMean, n: int) -> KernelMean:
    """Without the coordinates that have no variance."""
    if not null.fits_covariance:
        return null
    return null.cut(min(numerical_rank(null.variances), n - null.fits_mean)).leading()


def stack_spans(n_resamples: int, n: int, rank: int) -> tuple[int, list[range]]:
    """The replicates in a stack, which has one random stream, and the stacks of each job."""
    size = max(1, _STACK_CELLS // (n * max(STRIP_ROWS, rank)))
    return size, job_spans(-(-n_resamples // size))


def job_spans(count: int) -> list[range]:
    per_job = max(4, -(-count // _WANTED_JOBS))
    return [range(count)[start : start + per_job] for start in range(0, count, per_job)]


def _replicates(table: Table, request: Request, calibration: str, draw: Callable[..., Array], rank: int) -> Array:
    size, spans = stack_spans(request.n_resamples, table.n_rows, rank)
    draw, streams = partial(draw, n=table.n_rows, size=size), partial(generator, request.seed, "redraw")
    return table.run(replicate_stage(LABELS[calibration], draw, streams, spans))[:, : request.n_resamples]


def _rotated(views: Views, nulls: list[KernelMean], rng: np.random.Generator, *, n: int, size: int) -> Array:
    scale = views.kernels[0].scale
    samples = rotated_samples(rng, nulls[0], n, size) / scale
    statistics = [statistic(null, samples * view.scale) for view, null in zip(views.kernels, nulls, strict=True)]
    statistics += [view.of_redrawn(samples, rng) for view in views.scores]
    return np.array(statistics)


def _refitted(null: KernelMean, rng: np.random.Generator, *, n: int, size: int, **fitting: bool) -> Array:
    return np.array([[refitted_statistic(rng, null, n, **fitting) for _ in range(size)]])


def statistic(kernel_mean: KernelMean, rows: Array) -> Array:
    """T for a sample in the kernel mean's coordinates, or for each of a stack of samples."""
    n = rows.shape[-2]
    own = -kernel_mean.kernel.damping * squared_norms(rows)[..., None]
    left = np.concatenate([rows, own, np.ones_like(own)], axis=-1)
    right = np.concatenate([rows, np.ones_like(own), own], axis=-1)
    total = np.zeros(rows.shape[:-2])
    for top in range(0, n, STRIP_ROWS):
        strip = left[..., top : top + STRIP_ROWS, :] @ right[..., top:, :].swapaxes(-1, -2)
        by_column = np.exp(strip, out=strip).sum(axis=-2)
        total += 2 * by_column.sum(axis=-1) - by_column[..., :STRIP_ROWS].sum(axis=-1)
    return total / n - 2 * kernel_mean.at(rows).sum(axis=-1) + n * kernel_mean.squared_norm


def rotated_samples(rng: np.random.Generator, null: KernelMean, n: int, size: int) -> Array:
    """Samples with the very moments that were fitted, or plain draws where nothing was."""
    rank, spread = len(null.variances), np.sqrt(null.variances)
    if not null.fits_covariance:
        return rng.standard_normal((size, n, rank)) * spread
    return haar_frame(rng, n, rank, centred=null.fits_mean, size=size) * (np.sqrt(n) * spread)


def refitted_statistic(rng: np.random.Generator, null: KernelMean, n: int, *, whiten: bool, rescale: bool) -> float:
    """One replicate of the classical bootstrap, less its `refit_centre`.

    With `rescale`, σ follows the trace of the new sample as it followed that of the data.
    """
    rows = rng.standard_normal((n, len(null.variances))) * np.sqrt(null.variances)
    if not null.fits_covariance:
        return float(statistic(null, rows))
    if null.fits_mean:
        rows -= rows.mean(axis=0)
    if rows.shape[1] >= n:
        variances, rows = gram_coordinates(rows @ rows.T)
    else:
        variances, basis = decompose(rows.T @ rows / n)
        rows = rows @ basis
    if whiten:
        variances, rows = null.variances, rows * np.sqrt(null.variances / variances)
    elif rescale:
        ratio = null.variances.sum() / variances.sum()
        variances, rows = variances * ratio, rows * np.sqrt(ratio)
    refitted = KernelMean(null.kernel, variances, null.fits_mean)
    return float(statistic(refitted, rows)) - refit_centre(refitted, n)


def refit_centre(kernel_mean: KernelMean, n: int) -> float:
    """E[T | Σ̂]. A refitted spectrum is more spread than the one drawn from, which at high d moves T by many
    standard deviations; taking each replicate about its own mean removes that."""
    if not kernel_mean.fits_covariance or n - 1 < FEWEST_DIMENSIONS:
        return 0.0
    return statistic_mean(kernel_mean, n)
