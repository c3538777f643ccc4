"""Replicates that each need a new sample, spread over the workers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from knt_dask.core import redraw
from knt_dask.core.arrays import Array
from knt_dask.core.embedding import Embedding
from knt_dask.core.spectrum import numerical_rank
from knt_dask.core.streams import generator
from knt_dask.core.views import Views
from knt_dask.engines.request import Request
from knt_dask.engines.runner import Runner
from knt_dask.engines.stage import Job, Stage

_STACK_CELLS = 2**17
_WANTED_JOBS = 256


def rotation_replicates(runner: Runner, request: Request, views: Views, nulls: list[Embedding], n: int) -> Array:
    """Views by replicates. `nulls` holds each kernel view's embedding."""
    nulls = [_supported(null, n) for null in nulls]
    return _spread(
        runner, request, "Rotation test", partial(_rotated, views, nulls, n), n * max(64, len(nulls[0].variances))
    )


def parametric_replicates(runner: Runner, request: Request, null: Embedding, n: int) -> Array:
    null = _supported(null, n)
    draw = partial(_refitted, null, n, request.whiten, request.sigma is None)
    replicates = _spread(runner, request, "Parametric bootstrap", draw, n * max(64, len(null.variances)))
    return replicates + redraw.refit_centre(null, n)


def _supported(null: Embedding, n: int) -> Embedding:
    """Without the coordinates that have no variance."""
    if not null.fits_covariance:
        return null
    return null.cut(min(numerical_rank(null.variances), n - null.fits_mean)).leading()


def stack_spans(n_resamples: int, cells: int) -> tuple[int, list[range]]:
    """The replicates in a stack, and the stacks of each job."""
    size = max(1, _STACK_CELLS // cells)
    n_stacks = -(-n_resamples // size)
    per_job = max(4, -(-n_stacks // _WANTED_JOBS))
    return size, [range(start, min(start + per_job, n_stacks)) for start in range(0, n_stacks, per_job)]


def _spread(runner: Runner, request: Request, label: str, draw: Callable[..., Array], cells: int) -> Array:
    """Each stack of replicates has a stream of its own, so the result does not depend on the cut into jobs."""
    size, spans = stack_spans(request.n_resamples, cells)
    jobs = [Job(partial(_draw_stacks, request.seed, stacks, size)) for stacks in spans]
    return runner.run(Stage(label, jobs, _side_by_side, draw))[:, : request.n_resamples]


def _draw_stacks(seed: int, stacks: range, size: int, draw: Any) -> Array:
    return np.hstack([draw(generator(seed, "redraw", stack), size) for stack in stacks])


def _side_by_side(first: Array, second: Array) -> Array:
    return np.hstack([first, second])


def _rotated(views: Views, nulls: list[Embedding], n: int, rng: np.random.Generator, size: int) -> Array:
    scale = views.kernels[0].scale
    samples = redraw.rotated_samples(rng, nulls[0], n, size) / scale
    statistics = [redraw.statistic(null, samples * view.scale) for view, null in zip(views.kernels, nulls, strict=True)]
    statistics += [view.statistic(view.features(samples).sum(axis=-2), n) for view in views.scores]
    return np.array(statistics)


def _refitted(null: Embedding, n: int, whiten: bool, rescale: bool, rng: np.random.Generator, size: int) -> Array:
    return np.array([[redraw.refitted_statistic(rng, null, n, whiten=whiten, rescale=rescale) for _ in range(size)]])
