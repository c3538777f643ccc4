"""Mardia's multivariate skewness and kurtosis."""

import math
from dataclasses import dataclass
from typing import Any, Literal, Unpack

import numpy as np
from scipy.special import chdtrc, ndtr

from knt_dask import limits
from knt_dask.checks import NanPolicy
from knt_dask.classical._invariant import InvariantTest, orders, simulated_sums
from knt_dask.classical._run import INSTEAD, LEAST_FORMULA_ALPHA, ClassicalResult, ClassicalRun
from knt_dask.core.arrays import Array
from knt_dask.core.calibration import never_zero
from knt_dask.core.folds import Analysis, Block, Fold
from knt_dask.core.kernels import squared_norms
from knt_dask.core.spectrum import Frame
from knt_dask.errors import InputError
from knt_dask.reading import ReadingOptions

MOST_MOMENT_RANK = 400
"""There the third moments take 86 MB."""
_TILE_ROWS = 1024


class Mardia(InvariantTest):
    """The sums are Σ_ij ⟨x_i, x_j⟩³ and Σ_i ‖x_i‖⁴."""

    visits_pairs = False

    @property
    def third_moment_count(self) -> int:
        return math.comb(self.rank + 2, 3)

    @property
    def prefers_moments(self) -> bool:
        """Whether the tensor of third moments is cheaper than the pairs of rows."""
        return self.rank**2 < self.n and self.rank <= MOST_MOMENT_RANK

    def row_sums(self, rows: Array) -> Array:
        return np.array([0, np.square(squared_norms(rows)).sum()])

    def pair_sums(self, first: Array, second: Array) -> Array:
        """A row paired with itself counts too."""
        products = first @ second.T
        return np.array([orders(first, second) * np.vdot(np.square(products), products), 0])

    def sums(self, rows: Array) -> Array:
        return self.sums_of_moments(self.moments(rows)) if self.prefers_moments else super().sums(rows)

    def moments(self, rows: Array) -> Array:
        """Σ x_a x_b x_c for a ≤ b ≤ c, then Σ ‖x‖⁴. They add over blocks of rows."""
        moments = np.zeros(self.third_moment_count + 1)
        for start in range(0, len(rows), _TILE_ROWS):
            columns = np.ascontiguousarray(rows[start : start + _TILE_ROWS].T)
            for b, slab in enumerate(self._slabs(moments)):
                if 2 * b < self.rank:
                    slab += (columns[: b + 1] * columns[b]) @ columns[b:].T
                else:
                    slab += columns[: b + 1] @ (columns[b:] * columns[b]).T
        moments[-1] = self.row_sums(rows)[1]
        return moments

    def sums_of_moments(self, moments: Array) -> Array:
        total = 0.0
        for slab in self._slabs(np.square(moments)):
            # Three indices can be ordered in 6 ways, in 3 if a = b or b = c, and in 1 if both.
            total += 6 * slab[:-1, 1:].sum() + 3 * (slab[-1, 1:].sum() + slab[:-1, 0].sum()) + slab[-1, 0]
        return np.array([total, moments[-1]])

    def _slabs(self, moments: Array) -> list[Array]:
        """For each middle index b, a view of the moments by a and c."""
        slabs, start = [], 0
        for b in range(self.rank):
            stop = start + (b + 1) * (self.rank - b)
            slabs.append(moments[start:stop].reshape(b + 1, -1))
            start = stop
        return slabs

    def textbook_holds(self) -> bool:
        """b₂ is biased by √(d(d+2)/2n) standard deviations. Up to 4 columns its low variance hides that."""
        return self.n >= 50 and (self.rank <= 4 or self.n >= 10 * self.rank * (self.rank + 2))

    def corrected_holds(self) -> bool:
        return self.n >= 500 and self.rank <= 0.75 * self.n

    def textbook(self, sums: Array) -> tuple[float, float]:
        """n·b₁/6, and b₂ standardised by its limiting mean and variance."""
        n, squares = self.n, self.rank * (self.rank + 2)
        return float(sums[0] / (6 * n)), float((sums[1] / n - squares) / math.sqrt(8 * squares / n))

    def textbook_pvalues(self, sums: Array) -> tuple[float, float]:
        return self._pvalues(*self.textbook(sums))

    def corrected_pvalues(self, sums: Array) -> tuple[float, float]:
        return self._pvalues(self._corrected_skewness(sums), self._corrected_kurtosis(sums))

    def score(self, sums: Array) -> float:
        """The larger of the corrected parts as normal scores, that of the kurtosis without its sign."""
        freedom = self.third_moment_count
        skewness = _cube_root_score(self._corrected_skewness(sums) / freedom, freedom)
        return max(skewness, abs(self._corrected_kurtosis(sums)))

    def _pvalues(self, chi_square: float, normal: float) -> tuple[float, float]:
        return float(chdtrc(self.third_moment_count, max(chi_square, 0))), 2 * float(ndtr(-abs(normal)))

    def _corrected_skewness(self, sums: Array) -> float:
        """b₁ on the scale of its χ² law, by its exact mean and its variance as n and d grow together."""
        n, d = self.n, self.rank
        mean = d * (d + 2) * ((n + 1) * (d + 1) - 6) / ((n + 1) * (n + 3))
        spread = (1 - d / n) * math.sqrt(1 + 5 * d / n)
        return self.third_moment_count * (1 + float(sums[0] / n**2 / mean - 1) / spread)

    def _corrected_kurtosis(self, sums: Array) -> float:
        """b₂ as a normal score, by its exact mean and variance and Anscombe and Glynn's inverse χ² law."""
        n, d = self.n, self.rank
        squares = d * (d + 2)
        variance = 8 * squares * (n - 3) * (n - d - 1) * (n - d + 1) / ((n + 1) ** 2 * (n + 3) * (n + 5))
        standardised = float(sums[1] / n - squares * (n - 1) / (n + 1)) / math.sqrt(variance)
        # The leading term of b₂'s own skewness. The 29 is the next term for one column, where it is largest.
        asymmetry = (d + 8) * math.sqrt(8 / (squares * (n + 29)))
        freedom = 6 + 8 / asymmetry * (2 / asymmetry + math.hypot(1, 2 / asymmetry))
        inverse = max(1 + standardised * math.sqrt(2 / (freedom - 4)), 1e-9)
        return -_cube_root_score((1 - 2 / freedom) / inverse, freedom)


def _cube_root_score(ratio: float, freedom: float) -> float:
    """Wilson and Hilferty's normal score of χ²/freedom, which is finite where a tail underflows."""
    variance = 2 / (9 * freedom)
    return (math.cbrt(ratio) - 1 + variance) / math.sqrt(variance)


@dataclass(frozen=True)
class _ThirdMoments(Fold[Array]):
    frame: Frame
    test: Mardia
    label = "Third moments"

    def chunk(self, block: Block) -> Array:
        return self.test.moments(self.frame.coordinates(block.values))


@dataclass(frozen=True)
class MardiaResult(ClassicalResult):
    """Also Mardia's `skewness`, n·b₁/6, and `kurtosis`, b₂ as a z-score, each with its own p-value."""

    skewness: float
    skewness_pvalue: float
    kurtosis: float
    kurtosis_pvalue: float


def _mardia(run: ClassicalRun) -> Analysis[MardiaResult]:
    frame, test = yield from Mardia.whitened(run.table)
    if test.n > limits.MOST_EXACT_ROWS and not test.prefers_moments:
        raise InputError(
            f"Past {limits.MOST_EXACT_ROWS:,} rows Mardia's skewness takes at most {MOST_MOMENT_RANK} "
            f"independent columns, not {test.rank:,}. {INSTEAD}"
        )
    usual_level = run.alpha >= LEAST_FORMULA_ALPHA
    corrects = test.corrected_holds() and (usual_level or test.n > limits.MOST_REDRAWN_ROWS)
    run.choose(test.rank, {"asymptotic": test.textbook_holds() and usual_level, "corrected": corrects}, formulas=True)
    if test.prefers_moments:
        sums = test.sums_of_moments((yield _ThirdMoments(frame, test)))
    else:
        sums = test.sweep(run.table, frame)
    if run.calibration == "simulation":
        cubes, fourths = simulated_sums(test, run.n_resamples, run.seed).T
        tails = run.upper_tail(sums[1], fourths), run.upper_tail(-sums[1], -fourths)
        parts = run.upper_tail(sums[0], cubes), 2 * min(tails)
        pvalue = run.upper_tail(test.score(sums), test.null_scores(run))
    else:
        parts = test.textbook_pvalues(sums) if run.calibration == "asymptotic" else test.corrected_pvalues(sums)
        pvalue = 2 * min(parts)
    skewness, kurtosis = test.textbook(sums)
    return MardiaResult(
        **run.result("mardia", test.score(sums), pvalue, test.rank).to_dict(),
        skewness=skewness,
        skewness_pvalue=never_zero(parts[0]),
        kurtosis=kurtosis,
        kurtosis_pvalue=never_zero(parts[1]),
    )


def mardia(
    data: Any,
    *,
    calibration: Literal["auto", "asymptotic", "corrected", "simulation"] = "auto",
    n_resamples: int = 999,
    alpha: float = 0.05,
    nan_policy: NanPolicy = "raise",
    rng: Any = 0,
    **read_options: Unpack[ReadingOptions],
) -> MardiaResult:
    """Mardia's (1970) skewness and kurtosis, in time n·d³ or n²·d, whichever is less.

    The statistic is the larger of the two as normal scores, and the p-value allows for both.

    Parameters
    ----------
    data
        A path, URL, array or table, as for `knt.open_data`, with more rows than columns.
    calibration
        "asymptotic" is the textbook χ² and normal laws, "corrected" the same with finite-sample moments, and
        "simulation" the exact null. "auto" takes the first of these that holds the level.
    n_resamples, alpha, nan_policy, rng, **read_options
        As for `knt.normality_test`.

    Returns
    -------
    MardiaResult
        The verdict, and the skewness and the kurtosis with their own p-values.

    Notes
    -----
    Past 200,000 rows it takes a rank of up to 400, at which a task needs 86 MB, and past 5,000 rows a rank of up to
    0.75·n. Under a formula the p-value is twice the smaller of the two parts' own.

    - "asymptotic" needs alpha ≥ 0.01, n ≥ 50, and either rank ≤ 4 or n ≥ 10·rank·(rank + 2). At 50 rows it is
      conservative, where "simulation" uses the whole level.
    - "corrected" needs n ≥ 500, rank ≤ 0.75·n, and either alpha ≥ 0.01 or n > 5,000.

    Examples
    --------
    >>> result = mardia(np.random.default_rng(0).uniform(size=(500, 3)))
    >>> result.reject, result.kurtosis_pvalue < result.skewness_pvalue
    (True, True)
    """
    return ClassicalRun(mardia, locals(), "corrected").finish(_mardia)
