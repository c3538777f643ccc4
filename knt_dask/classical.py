"""The classical tests of multivariate normality: Henze-Zirkler, energy, random projections and Mardia.

Each runs blockwise on the current Dask scheduler, and gives a p-value that holds its level or refuses.
"""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from knt_dask import checks, limits
from knt_dask.core.arrays import Array
from knt_dask.core.calibration import Verdict
from knt_dask.core.classical import projections
from knt_dask.core.classical.energy import Energy
from knt_dask.core.classical.henze_zirkler import HenzeZirkler
from knt_dask.core.classical.invariant import InvariantTest
from knt_dask.core.classical.mardia import Mardia
from knt_dask.core.spectrum import Frame
from knt_dask.engines.classical import plan
from knt_dask.engines.classical.invariant import finite_covariance, observed_sums, whitening_frame
from knt_dask.engines.classical.projections import fit_projections, observed_distance
from knt_dask.engines.classical.simulation import null_sums, simulate
from knt_dask.engines.table import Table
from knt_dask.io import open_data

__all__ = ["ClassicalResult", "MardiaResult", "energy", "henze_zirkler", "mardia", "random_projection"]

_Result = TypeVar("_Result")
_Test = TypeVar("_Test", bound=InvariantTest)

_CALIBRATIONS = ("auto", "asymptotic", "simulation")


@dataclass(frozen=True)
class ClassicalResult:
    """The outcome of a classical test.

    Attributes
    ----------
    test : str
        The name of the function that made it.
    statistic, pvalue, alpha, reject
        Large statistics speak against normality, and `reject` is ``pvalue <= alpha``.
    n, d, n_omitted : int
        Rows used, columns, and rows left out.
    rank : int or None
        The directions in which the rows vary, to which the test was applied. None for random projections.
    calibration : str
        Where the p-value came from: "asymptotic", "simulation" or, for Mardia, "corrected".
    n_resamples, seed : int
        Null samples drawn, 0 for a formula, and the value of `rng` that repeats them.
    """

    test: str
    statistic: float
    pvalue: float
    alpha: float
    reject: bool
    n: int
    d: int
    n_omitted: int
    rank: int | None
    calibration: str
    n_resamples: int
    seed: int

    def to_dict(self) -> dict[str, Any]:
        """The fields, as values of strict JSON."""
        return asdict(self)


@dataclass(frozen=True)
class MardiaResult(ClassicalResult):
    """Also Mardia's `skewness`, n·b₁/6, and `kurtosis`, b₂ as a z-score, each with its own p-value."""

    skewness: float
    skewness_pvalue: float
    kurtosis: float
    kurtosis_pvalue: float


def henze_zirkler(
    data: Any,
    *,
    calibration: str = "auto",
    n_resamples: int = 999,
    alpha: float = 0.05,
    nan_policy: str = "raise",
    rng: Any = 0,
) -> ClassicalResult:
    """Henze and Zirkler's (1990) test, in time n²·d.

    Parameters
    ----------
    data
        A path, URL, array or table, as for `knt.open_data`, with more rows than columns.
    calibration : {"auto", "asymptotic", "simulation"}
        The authors' lognormal approximation, or the exact null by simulation. "auto" takes the
        approximation where it holds the level.
    n_resamples, alpha, nan_policy, rng
        As for `knt.normality_test`.

    Examples
    --------
    >>> henze_zirkler(np.random.default_rng(0).exponential(size=(200, 3))).reject
    True
    """
    return _Run(data, calibration, n_resamples, alpha, nan_policy, rng).settled(_henze_zirkler)


def energy(
    data: Any,
    *,
    calibration: str = "auto",
    n_resamples: int = 999,
    alpha: float = 0.05,
    nan_policy: str = "raise",
    rng: Any = 0,
) -> ClassicalResult:
    """Székely and Rizzo's (2005) energy test, in time n²·d.

    Parameters
    ----------
    data
        A path, URL, array or table, as for `knt.open_data`, with more rows than columns.
    calibration : {"auto", "asymptotic", "simulation"}
        "simulation" draws the exact null. "asymptotic" draws it at 20 rows per column, at least 500, and
        carries it to n. "auto" does so where that is fewer rows.
    n_resamples, alpha, nan_policy, rng
        As for `knt.normality_test`.

    Examples
    --------
    >>> energy(np.random.default_rng(0).exponential(size=(100, 3))).pvalue
    0.001
    """
    return _Run(data, calibration, n_resamples, alpha, nan_policy, rng).settled(_energy)


def mardia(
    data: Any,
    *,
    calibration: str = "auto",
    n_resamples: int = 999,
    alpha: float = 0.05,
    nan_policy: str = "raise",
    rng: Any = 0,
) -> MardiaResult:
    """Mardia's (1970) skewness and kurtosis, in time n·d³ or n²·d, whichever is less.

    The statistic is the larger of the two as normal scores, and the p-value allows for both.

    Parameters
    ----------
    data
        A path, URL, array or table, as for `knt.open_data`, with more rows than columns.
    calibration : {"auto", "asymptotic", "corrected", "simulation"}
        The textbook χ² and normal laws, the same with finite-sample moments, or the exact null by
        simulation. "auto" takes the first of these that holds the level.
    n_resamples, alpha, nan_policy, rng
        As for `knt.normality_test`.

    Examples
    --------
    >>> result = mardia(np.random.default_rng(0).uniform(size=(500, 3)))
    >>> result.skewness_pvalue < 0.05, result.kurtosis_pvalue < 0.05
    (False, True)
    """
    offered = (*_CALIBRATIONS, "corrected")
    return _Run(data, calibration, n_resamples, alpha, nan_policy, rng, offered).settled(_mardia)


def random_projection(
    data: Any,
    *,
    n_projections: int = 15,
    calibration: str = "auto",
    n_resamples: int = 999,
    alpha: float = 0.05,
    nan_policy: str = "raise",
    rng: Any = 0,
) -> ClassicalResult:
    """The largest Kolmogorov-Smirnov distance of a random projection from its fitted Gaussian, in time n·d.

    Parameters
    ----------
    data
        A path, URL, array or table, as for `knt.open_data`, of any shape. It is not whitened, so the
        columns with most variance count most.
    n_projections : int
        How many directions to draw from N(0, I).
    calibration : {"auto", "asymptotic", "simulation"}
        "simulation" draws the exact null, given the projections' correlations. "asymptotic" draws it at
        1,000 rows and carries it to n. "auto" does so past 1,000 rows.
    n_resamples, alpha, nan_policy, rng
        As for `knt.normality_test`. `rng` also decides the directions.

    Examples
    --------
    >>> random_projection(np.random.default_rng(0).standard_cauchy(size=(50, 400))).reject
    True
    """
    count = checks.count("n_projections", n_projections, 1, projections.MOST_PROJECTIONS)
    run = _Run(data, calibration, n_resamples, alpha, nan_policy, rng)
    return run.settled(partial(_random_projection, count))


class _Run:
    """The table and the checked options of one call."""

    def __init__(
        self,
        data: Any,
        calibration: str,
        n_resamples: int,
        alpha: float,
        nan_policy: str,
        rng: Any,
        offered: tuple[str, ...] = _CALIBRATIONS,
    ) -> None:
        calibration = checks.choice("calibration", calibration, offered)
        self.options = plan.Options(calibration, checks.resamples(n_resamples), checks.level(alpha), checks.seed(rng))
        nan_policy = checks.nan_policy(nan_policy)
        self.table = Table(open_data(data), nan_policy)
        self.n_resamples = 0

    def settled(self, test: Callable[["_Run"], _Result]) -> _Result:
        def work() -> _Result:
            checks.enough_rows(self.table.n_rows, self.table.n_omitted)
            return test(self)

        return self.table.settled(work)

    def whitened(self, kind: type[_Test]) -> tuple[Frame, _Test]:
        plan.check_shape(self.table, quadratic=kind is not Mardia)
        frame = whitening_frame(self.table)
        test = kind(self.table.n_rows, len(frame.variances))
        plan.check_rank(test)
        return frame, test

    def choose(self, rank: int, holds: dict[str, bool], *, formulas: bool) -> str:
        """`holds` names the approximations. They are either all `formulas` or all drawn from replicates."""
        n = self.table.n_rows
        holds = {**holds, "simulation": n <= limits.MOST_REDRAWN_ROWS}
        calibration = plan.choose_calibration(self.options, f"{n:,} rows in {rank:,} dimensions", holds)
        if calibration == "simulation" or not formulas:
            plan.check_resamples(self.options)
            self.n_resamples = self.options.n_resamples
        return calibration

    def null_sums(self, test: InvariantTest) -> Array:
        return null_sums(self.table, test, self.n_resamples, self.options.seed)

    def null_scores(self, test: InvariantTest) -> Array:
        return np.array([test.score(sums) for sums in self.null_sums(test)])

    def upper_tail(self, observed: float, replicates: Array) -> float:
        return Verdict.from_replicates(observed, replicates, self.options.alpha).pvalue

    def result(self, test: str, statistic: float, pvalue: float, calibration: str, rank: int | None) -> ClassicalResult:
        table, alpha, seed = self.table, self.options.alpha, self.options.seed
        pvalue = _never_zero(pvalue)
        verdict = (float(statistic), pvalue, alpha, pvalue <= alpha)
        sizes = (table.n_rows, table.n_columns, table.n_omitted, rank)
        return ClassicalResult(test, *verdict, *sizes, calibration, self.n_resamples, seed)


def _never_zero(pvalue: float) -> float:
    return float(np.clip(pvalue, np.finfo(np.float64).tiny, 1))


def _henze_zirkler(run: _Run) -> ClassicalResult:
    frame, test = run.whitened(HenzeZirkler)
    holds = test.lognormal_holds() and run.options.alpha >= plan.LEAST_FORMULA_ALPHA
    calibration = run.choose(test.rank, {"asymptotic": holds}, formulas=True)
    sums = observed_sums(run.table, frame, test)
    if calibration == "asymptotic":
        pvalue = test.lognormal_pvalue(test.statistic(sums))
    else:
        pvalue = run.upper_tail(test.score(sums), run.null_scores(test))
    return run.result("henze_zirkler", test.statistic(sums), pvalue, calibration, test.rank)


def _energy(run: _Run) -> ClassicalResult:
    frame, test = run.whitened(Energy)
    stand_in = test.stand_in()
    holds = stand_in.n < test.n and stand_in.n <= limits.MOST_REDRAWN_ROWS
    calibration = run.choose(test.rank, {"asymptotic": holds}, formulas=False)
    statistic = test.score(observed_sums(run.table, frame, test))
    if calibration == "asymptotic":
        replicates = test.carry(run.null_scores(stand_in), stand_in)
    else:
        replicates = run.null_scores(test)
    return run.result("energy", statistic, run.upper_tail(statistic, replicates), calibration, test.rank)


def _mardia(run: _Run) -> MardiaResult:
    frame, test = run.whitened(Mardia)
    usual_level = run.options.alpha >= plan.LEAST_FORMULA_ALPHA
    holds = {
        "asymptotic": test.textbook_holds() and usual_level,
        "corrected": test.corrected_holds() and (usual_level or test.n > limits.MOST_REDRAWN_ROWS),
    }
    calibration = run.choose(test.rank, holds, formulas=True)
    sums = observed_sums(run.table, frame, test)
    if calibration == "simulation":
        cubes, fourths = run.null_sums(test).T
        tails = run.upper_tail(sums[1], fourths), run.upper_tail(-sums[1], -fourths)
        parts = run.upper_tail(sums[0], cubes), 2 * min(tails)
        pvalue = run.upper_tail(test.score(sums), run.null_scores(test))
    else:
        parts = test.textbook_pvalues(sums) if calibration == "asymptotic" else test.corrected_pvalues(sums)
        pvalue = 2 * min(parts)
    skewness, kurtosis = test.textbook(sums)
    return MardiaResult(
        **run.result("mardia", test.score(sums), pvalue, calibration, test.rank).to_dict(),
        skewness=skewness,
        skewness_pvalue=_never_zero(parts[0]),
        kurtosis=kurtosis,
        kurtosis_pvalue=_never_zero(parts[1]),
    )


def _random_projection(count: int, run: _Run) -> ClassicalResult:
    table, seed, d = run.table, run.options.seed, run.table.n_columns
    plan.check_directions(d, count)
    fit = fit_projections(table, projections.directions(seed, d, count))
    covariance = finite_covariance(fit.moments)
    if not covariance.diagonal().all():
        raise plan.constant_rows()
    n = table.n_rows
    calibration = run.choose(d, {"asymptotic": n > projections.STAND_IN_ROWS}, formulas=False)
    statistic = observed_distance(table, fit)
    rows = n if calibration == "simulation" else projections.STAND_IN_ROWS
    factor = projections.correlation_factor(covariance, min(d, rows - 1))
    replicates = simulate(table, partial(projections.null_distance, factor, rows), run.n_resamples, seed)
    pvalue = run.upper_tail(statistic, projections.carry_distances(replicates, rows, n))
    return run.result("random_projection", statistic, pvalue, calibration, None)
