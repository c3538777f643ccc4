"""Ways of looking at the rows. The plain test has one; the adaptive test calibrates several jointly."""

import math
from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.embedding import Embedding
from knt_dask.core.kernels import Kernel
from knt_dask.core.nulls import Null
from knt_dask.core.scores import ComponentScores, RadiusScores, Scores
from knt_dask.core.spectrum import WHITENING_CUTOFF, Frame, numerical_rank
from knt_dask.core.validity import multiplier_rows

_NARROWING = 4.0
# The other three overlap, and lend each other evidence. What the radius sees, it mostly sees alone.
VIEW_WEIGHTS = {"default": 1.0, "narrow": 1.0, "components": 1.0, "radius": 2.0}


class KernelView(NamedTuple):
    """The kernel test at one bandwidth."""

    name: str
    sigma: float
    scale: float
    """Takes the frame's coordinates to the embedding's."""
    embedding: Embedding


class Views(NamedTuple):
    """The first kernel view gives the effect size."""

    kernels: list[KernelView]
    scores: list[Scores]

    @property
    def names(self) -> list[str]:
        return [view.name for view in self.kernels] + [view.name for view in self.scores]


def kernel_view(name: str, kernel: Kernel, null: Null, variances: Array, sigma: float | None) -> KernelView:
    """A `sigma` of None is the kernel's default."""
    sigma = kernel.default_spread / float(variances.sum()) if sigma is None else sigma
    kernel.check(sigma, variances)
    embedding = Embedding(kernel, variances * (kernel.gain * sigma), null.fits_mean, null.fits_covariance)
    return KernelView(name, sigma, math.sqrt(kernel.gain * sigma), embedding)


def choose_views(
    kernel: Kernel, null: Null, frame: Frame, n: int, *, sigma: float | None, adaptive: bool, precision: float
) -> Views:
    default = kernel_view("default", kernel, null, frame.variances, sigma)
    if not adaptive:
        return Views([default], [])
    narrow = kernel_view("narrow", kernel, null, frame.variances, _NARROWING * default.sigma)
    # Between these sizes the multipliers serve the default view, but would make the narrow one reject too often.
    too_narrow = multiplier_rows(default.embedding) <= n < multiplier_rows(narrow.embedding)
    kernels = [default] if too_narrow else [default, narrow]
    if not null.fits_mean:
        return Views(kernels, [])
    rank = numerical_rank(frame.variances, WHITENING_CUTOFF)
    if frame.rigid:
        # Rounding to the stored precision leaves this much variance in any direction, and it is not Gaussian.
        rounding = (precision / 2) ** 2 * (frame.variances[0] + np.max(frame.centre**2))
        rank = max(1, min(rank, int(np.count_nonzero(frame.variances > rounding))))
    variances = frame.variances[:rank]
    scores: list[Scores] = [ComponentScores(variances)] if frame.rigid else []
    if rank < n - 2:
        scores.append(RadiusScores(variances, n))
    return Views(kernels, scores)
