"""The rank of the covariance, by testing one rank after another."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from os import PathLike
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from knt_dask import checks
from knt_dask.checks import NanPolicy
from knt_dask.core.folds import Analysis
from knt_dask.core.spectrum import numerical_rank
from knt_dask.errors import Doubt, InputError, warn_of
from knt_dask.normality import open_table, results
from knt_dask.normality.options import Calibration, InnerKernelName, KernelName, Method, Options, Sigma
from knt_dask.normality.result import NormalityResult, drawing
from knt_dask.reading import ReadingOptions, checked_reading, open_families
from knt_dask.runtime.driver import analyse
from knt_dask.runtime.table import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEFAULT_MAX_RANK = 100
# The schedule passes the smallest float near 2e8 rows.
_LEAST_ALPHA = 1e-300
_TABLE_FIELDS = ("rank", "statistic", "pvalue", "log_pvalue", "critical_value", "reject", "mmd", "mmd_interval")


@dataclass(frozen=True, eq=False)
class RankResult:
    """The outcome of `select_rank`.

    Attributes
    ----------
    rank
        The first rank that was not rejected, or `max_rank` if `all_rejected`.
    all_rejected
        Whether every rank was rejected. `rank` is then no estimate.
    tests
        The result for each rank tried, in order. With a `tolerance`, `reject` follows that rule.
    """

    rank: int
    all_rejected: bool
    max_rank: int
    alpha: float
    tolerance: float | None
    n: int
    d: int
    n_omitted: int
    notices: tuple[str, ...]
    tests: tuple[NormalityResult, ...] = field(repr=False)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the MMD at each rank on these Matplotlib axes, or on new ones, and return them."""
        plots = drawing()
        return plots.plot(plots.of_ranks(self), ax, None)

    def to_dict(self) -> dict[str, Any]:
        """As strict JSON, with the tests as a table."""
        tests = [test.to_dict() for test in self.tests]
        return {
            **vars(self),
            **{name: tests[0][name] for name in ("sigma", "kernel", "method", "seed", "trace_kept")},
            "notices": list(self.notices),
            "tests": [{name: test[name] for name in (*_TABLE_FIELDS, "calibration")} for test in tests],
        }


def scheduled_alpha(n: int) -> float:
    """Kellner and Celisse's level, which falls slowly enough for the selected rank to be consistent."""
    return max(math.exp(-0.125 * n**0.45), _LEAST_ALPHA)


def select_rank(
    data: Any,
    *,
    max_rank: int | None = None,
    alpha: float | None = None,
    tolerance: float | None = None,
    kernel: KernelName = "gaussian",
    sigma: Sigma = None,
    standardize: bool = False,
    related: Any = None,
    inner_kernel: InnerKernelName | Callable[..., Any] | None = None,
    inner_params: Mapping[str, Any] | None = None,
    method: Method = "auto",
    calibration: Calibration = "auto",
    n_resamples: int = 999,
    landmarks: int = 1024,
    nan_policy: NanPolicy = "raise",
    rng: int | np.random.Generator | None = 0,
    checkpoint: str | PathLike[str] | None = None,
    **read_options: Unpack[ReadingOptions],
) -> RankResult:
    """Find the lowest rank r at which the rows pass for a Gaussian with a covariance of rank r.

    The Nyström engine serves every rank from two passes. It runs above 20,000 rows, and where the level is
    too small for the replicates, which by default is from about 7,450 rows. Its arithmetic grows with `max_rank`.
    The exact engine tries ranks in batches that double, and each rank costs about one test.

    Parameters
    ----------
    data
        As for `normality_test`.
    max_rank
        The highest rank to try: by default 100, or as high as the data's shape allows if that is less.
    alpha
        The level of each test, and so the chance of too high a rank. The default, ``exp(-0.125·n^0.45)``, is 0.11
        at 600 rows, 0.003 at 5,000 and 6e-28 at a million.
    tolerance
        Reject a rank only if its MMD is significantly above this. At large n any noise outside the leading
        directions rejects every rank, and this is the remedy.
    kernel, sigma, standardize, related, inner_kernel, inner_params, method, calibration
        As for `normality_test`.
    n_resamples, landmarks, nan_policy, rng, checkpoint, **read_options
        As for `normality_test`.

    Returns
    -------
    RankResult
        The selected rank, and the test of each rank that was tried.

    Examples
    --------
    >>> import numpy as np, knt_dask as knt
    >>> rng = np.random.default_rng(0)
    >>> knt.select_rank(rng.normal(size=(2000, 3)) @ rng.normal(size=(3, 20))).rank
    3
    """
    if "rank" in read_options:
        raise InputError("select_rank tries each rank itself. Give `max_rank` in place of rank.")
    max_rank = None if max_rank is None else checks.count("max_rank", max_rank, 1)
    tolerance = None if tolerance is None else checks.non_negative("tolerance", tolerance)
    # The rank and the scheduled level are placeholders until the rows are counted.
    arguments = locals() | {"rank": 1, "alpha": 0.05 if alpha is None else alpha}
    # These clash with a rank unless they have their defaults, and the options say why.
    clashing = {name: value for name, value in read_options.items() if name in ("mean", "cov", "whiten")}
    reading = checked_reading(select_rank, {name: one for name, one in read_options.items() if name not in clashing})
    data, relation = open_families(data, related, reading)
    checked = Options.among(arguments | clashing | {"related": relation})

    def search(table: Table) -> Analysis[RankResult]:
        width = table.n_columns if checked.inner_kernel is None else table.n_rows
        highest = max(1, min(max_rank or _DEFAULT_MAX_RANK, width, table.n_rows - 1))
        checks.enough_rows(table.n_rows, table.n_omitted)
        at_level = replace(checked, alpha=scheduled_alpha(table.n_rows)) if alpha is None else checked
        tests = []
        for test in (yield from results(table, at_level, tuple(range(1, highest + 1)))):
            tests.append(test if tolerance is None else replace(test, reject=test.exceeds(tolerance)))
            if not tests[-1].reject:
                break
        # An inner kernel's space may turn out to have fewer directions than that.
        return _summarise(tests, len(tests) if tests[-1].reject else highest, tolerance)

    result = analyse(open_table(data, checked, checkpoint, {"max_rank": max_rank, "scheduled": alpha is None}), search)
    warn_of(result.notices)
    return result


def _summarise(tests: list[NormalityResult], max_rank: int, tolerance: float | None) -> RankResult:
    last = tests[-1]
    notices = last.notices
    if last.reject:
        notices += (
            Doubt(
                f"Every rank up to {max_rank} was rejected, so {max_rank} is no estimate: the rank is higher, or the "
                "data is noisy or not Gaussian. Raise `max_rank`, or allow for noise with `tolerance`."
            ),
        )
        spanned = numerical_rank(last._spectrum)
        if spanned < min(max_rank, last.n - 1):
            notices += (
                f"The rows span only {spanned} directions, so all ranks from there were one and the same test.",
            )
    shared = {name: getattr(last, name) for name in ("alpha", "n", "d", "n_omitted")}
    return RankResult(
        len(tests), last.reject, max_rank, tolerance=tolerance, notices=notices, tests=tuple(tests), **shared
    )
