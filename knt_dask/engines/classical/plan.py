"""Which calibration holds the level at this size, and the refusals where none does."""

from typing import NamedTuple

from knt_dask import limits
from knt_dask.core.calibration import can_reject
from knt_dask.core.classical.invariant import InvariantTest
from knt_dask.core.classical.mardia import MOST_MOMENT_RANK, Mardia
from knt_dask.engines.table import Table
from knt_dask.errors import InputError

LEAST_FORMULA_ALPHA = 0.01
"""The textbook formulas are checked by simulation down to this level."""
_MOST_DIRECTION_CELLS = 50_000_000
_INSTEAD = "Use knt.normality_test or knt.classical.random_projection."


class Options(NamedTuple):
    """The checked keywords of one call."""

    calibration: str
    n_resamples: int
    alpha: float
    seed: int


def choose_calibration(options: Options, size: str, holds: dict[str, bool]) -> str:
    """The calibration asked for, or for "auto" the first in `holds` that can serve data of this `size`."""
    usable = [name for name, held in holds.items() if held]
    asked = options.calibration
    if not usable:
        raise InputError(
            f"For {size} at alpha={options.alpha:g}, no approximation is known to hold the level, and "
            f"the test's null is simulated only up to {limits.MOST_REDRAWN_ROWS:,} rows. {_INSTEAD}"
        )
    if asked not in ("auto", *usable):
        reason = (
            f"is limited to {limits.MOST_REDRAWN_ROWS:,} rows, so it cannot serve"
            if asked == "simulation"
            else f"is not known to hold the level {options.alpha:g} for"
        )
        raise InputError(f'calibration="{asked}" {reason} {size}. Use calibration="{usable[0]}".')
    return usable[0] if asked == "auto" else asked


def check_resamples(options: Options) -> None:
    if not can_reject(options.alpha, options.n_resamples):
        raise InputError(
            f"With n_resamples={options.n_resamples}, no p-value can reach alpha={options.alpha:g}. "
            f"Raise n_resamples to at least 1/alpha (the most is {limits.MOST_RESAMPLES:,}), or raise alpha."
        )


def check_shape(table: Table, *, quadratic: bool) -> None:
    """What an affine-invariant test can refuse before it reads a row."""
    n, d = table.n_rows, table.n_columns
    if d >= n:
        raise InputError(f"This test whitens, so it needs more rows than columns, not {n:,} x {d:,}. {_INSTEAD}")
    if d > limits.MOST_COLUMNS:
        raise InputError(f"This test takes at most {limits.MOST_COLUMNS:,} columns, not {d:,}. {_INSTEAD}")
    if quadratic and n > limits.MOST_EXACT_ROWS:
        raise InputError(
            f"This test visits every pair of rows, and takes at most {limits.MOST_EXACT_ROWS:,}, not {n:,}. " + _INSTEAD
        )


def check_rank(test: InvariantTest) -> None:
    if test.rank == 0:
        raise constant_rows()
    if test.rank >= test.n - 1:
        raise InputError(
            f"Any {test.n:,} rows that span {test.rank:,} directions look alike once whitened, so nothing is "
            f"left to test. {_INSTEAD}"
        )
    if isinstance(test, Mardia) and test.n > limits.MOST_EXACT_ROWS and not test.prefers_moments:
        raise InputError(
            f"Past {limits.MOST_EXACT_ROWS:,} rows Mardia's skewness takes at most {MOST_MOMENT_RANK} "
            f"independent columns, not {test.rank:,}. {_INSTEAD}"
        )


def check_directions(d: int, count: int) -> None:
    if d * count > _MOST_DIRECTION_CELLS:
        raise InputError(
            f"{count} directions in {d:,} columns are more than {_MOST_DIRECTION_CELLS:,} numbers. "
            "Lower n_projections, or test fewer columns."
        )


def constant_rows() -> InputError:
    return InputError("The rows do not vary, so there is nothing to test. Check the step that wrote them.")
