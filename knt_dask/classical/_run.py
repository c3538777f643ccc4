"""What the classical tests share: their options, the choice of a calibration, and their result."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

import numpy as np

from knt_dask import checks, limits
from knt_dask.core.arrays import Array
from knt_dask.core.calibration import Verdict, can_reject, never_zero
from knt_dask.core.folds import Analysis, Result
from knt_dask.core.streams import generator
from knt_dask.errors import InputError, warn_of
from knt_dask.reading import open_source
from knt_dask.runtime.driver import analyse
from knt_dask.runtime.runner import compute
from knt_dask.runtime.stage import replicate_stage
from knt_dask.runtime.table import Table

LEAST_FORMULA_ALPHA = 0.01
"""The textbook formulas are checked by simulation down to this level."""
INSTEAD = "Use knt.normality_test or knt.classical.random_projection."
CONSTANT_ROWS = "The rows do not vary, so there is nothing to test. Check the step that wrote them."
_JOBS = 32


@dataclass(frozen=True)
class ClassicalResult:
    """The outcome of a classical test.

    Attributes
    ----------
    test
        The name of the function that made it.
    statistic, pvalue, alpha, reject
        Large statistics speak against normality, and `reject` is ``pvalue <= alpha``.
    n, d, n_omitted
        Rows used, columns, and rows left out.
    rank
        The directions in which the rows vary, to which the test was applied. None for random projections.
    calibration
        Where the p-value came from: "asymptotic", "simulation" or, for Mardia, "corrected".
    n_resamples, seed
        Null samples drawn, 0 for a formula, and the value of `rng` that repeats them.
    notices
        Choices that were made while reading the data.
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
    notices: tuple[str, ...] = field(default=(), kw_only=True)

    def to_dict(self) -> dict[str, Any]:
        """The fields, as values of strict JSON."""
        return asdict(self) | {"notices": list(self.notices)}


class ClassicalRun:
    """The table and the checked options of one call, from the arguments of the public function."""

    def __init__(self, function: Callable[..., Any], arguments: dict[str, Any], *more_calibrations: str) -> None:
        offered = ("auto", "asymptotic", "simulation", *more_calibrations)
        self.calibration = checks.choice("calibration", arguments["calibration"], offered)
        self.n_resamples, self.alpha = checks.resamples(arguments["n_resamples"]), checks.level(arguments["alpha"])
        self.seed, nan_policy = checks.seed(arguments["rng"]), checks.nan_policy(arguments["nan_policy"])
        self.table = Table(open_source(function, arguments["data"], arguments["read_options"]), nan_policy)

    def finish(self, test: Callable[["ClassicalRun"], Analysis[Result]]) -> Result:
        def start(table: Table) -> Analysis[Result]:
            checks.enough_rows(table.n_rows, table.n_omitted)
            return test(self)

        return analyse(self.table, start)

    def choose(self, rank: int, holds: dict[str, bool], *, formulas: bool) -> str:
        """Settle `calibration`: the one asked for, or for "auto" the first that holds the level, simulation last.

        `holds` names the approximations. They are either all `formulas` or all drawn from replicates.
        """
        most, size = limits.MOST_REDRAWN_ROWS, f"{self.table.n_rows:,} rows in {rank:,} dimensions"
        usable = [name for name, held in (holds | {"simulation": self.table.n_rows <= most}).items() if held]
        if not usable:
            raise InputError(
                f"For {size} at alpha={self.alpha:g}, no approximation is known to hold the level, and "
                f"the test's null is simulated only up to {most:,} rows. {INSTEAD}"
            )
        if self.calibration not in ("auto", *usable):
            reason = f"is not known to hold the level {self.alpha:g} for"
            if self.calibration == "simulation":
                reason = f"is limited to {most:,} rows, so it cannot serve"
            raise InputError(f'calibration="{self.calibration}" {reason} {size}. Use calibration="{usable[0]}".')
        self.calibration = usable[0] if self.calibration == "auto" else self.calibration
        if formulas and self.calibration != "simulation":
            self.n_resamples = 0
        elif not can_reject(self.alpha, self.n_resamples):
            raise InputError(
                f"With n_resamples={self.n_resamples}, no p-value can reach alpha={self.alpha:g}. "
                f"Raise n_resamples to at least 1/alpha (the most is {limits.MOST_RESAMPLES:,}), or raise alpha."
            )
        return self.calibration

    def upper_tail(self, observed: float, replicates: Array) -> float:
        return Verdict.from_replicates(observed, replicates, self.alpha).pvalue

    def result(self, test: str, statistic: float, pvalue: float, rank: int | None) -> ClassicalResult:
        pvalue, table = never_zero(pvalue), self.table
        sizes: dict[str, Any] = {"n": table.n_rows, "d": table.n_columns, "n_omitted": table.n_omitted}
        sizes["notices"] = table.notices
        warn_of(table.notices)
        used = {name: getattr(self, name) for name in ("alpha", "calibration", "n_resamples", "seed")}
        return ClassicalResult(test, float(statistic), pvalue, reject=pvalue <= self.alpha, rank=rank, **sizes, **used)


def simulate(draw: Callable[[np.random.Generator], Any], n_resamples: int, seed: int) -> Array:
    """Replicates by the values of `draw`."""
    replicates, size = range(n_resamples), -(-n_resamples // _JOBS)
    spans = [replicates[start : start + size] for start in replicates[::size]]
    return compute(replicate_stage("Simulating the null", draw, partial(generator, seed, "classical null"), spans)).T
