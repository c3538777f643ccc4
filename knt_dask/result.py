"""What a test returns."""

import html
import math
from dataclasses import dataclass, field
from typing import Any, Protocol

from knt_dask.core.arrays import Array
from knt_dask.core.effect import TypeTwoBound
from knt_dask.engines.request import Witness

_PLANNED_POWER = 0.8


class Effect(Protocol):
    @property
    def mmd(self) -> float: ...

    def interval(self) -> tuple[float, float]: ...

    def log_pvalue_above(self, tolerance: float) -> float: ...


@dataclass(frozen=True, kw_only=True, eq=False)
class Measurement:
    """A verdict and a distance, whether from a Gaussian or from a baseline."""

    statistic: float
    pvalue: float
    log_pvalue: float
    critical_value: float
    reject: bool
    alpha: float
    null_distribution: Array = field(repr=False)
    n: int
    d: int
    n_omitted: int = 0
    sigma: float
    kernel: str
    method: str
    calibration: str
    n_resamples: int
    seed: int
    notices: tuple[str, ...] = ()
    _effect: Effect = field(repr=False)

    @property
    def mmd(self) -> float:
        return self._effect.mmd

    @property
    def mmd_interval(self) -> tuple[float, float]:
        return self._effect.interval()

    def log_pvalue_above(self, tolerance: float) -> float:
        """The logarithm of the p-value against "the MMD is at most `tolerance`". Never below `log_pvalue`."""
        above = self._effect.log_pvalue_above(tolerance) if tolerance else -math.inf
        return max(self.log_pvalue, above)

    def exceeds(self, tolerance: float) -> bool:
        """Whether the MMD is significantly above `tolerance`, at the level `alpha`."""
        return self.log_pvalue_above(tolerance) <= math.log(self.alpha)

    def to_dict(self) -> dict[str, Any]:
        """The public fields as strict JSON. An infinite critical value is null."""
        stored = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        del stored["null_distribution"]
        return {
            "statistic": self.statistic,
            "pvalue": self.pvalue,
            "reject": self.reject,
            "mmd": self.mmd,
            "mmd_interval": list(self.mmd_interval),
            **stored,
            "critical_value": self.critical_value if math.isfinite(self.critical_value) else None,
            "notices": list(self.notices),
            "null_distribution": self.null_distribution.tolist(),
        }


@dataclass(frozen=True, kw_only=True, eq=False)
class NormalityResult(Measurement):
    """The verdict of `normality_test`, and the size of the departure.

    Attributes
    ----------
    statistic, critical_value, null_distribution
        The statistic, the value above which it rejects, and its replicates under the null. With
        ``sigma="adaptive"`` all three are on the scale of -log10 of the harmonic mean of the views' p-values.
    pvalue, log_pvalue, reject, alpha
        The p-value is never zero. Its natural logarithm stays exact where it underflows.
    mmd, mmd_interval
        The estimated distance Δ between the data's law and the null, and its 95% interval.
    n, d, n_omitted
        Rows used (landmarks included), columns, and rows left out as missing.
    sigma, kernel, null, rank, whiten, method, calibration, n_resamples, seed
        What was run, with every "auto" resolved.
    view, views
        With ``sigma="adaptive"``: the view with the strongest evidence, and each view's own p-value.
    rows_needed
        Rows at which the Type II bound promises 80% power against a departure of this size; None if there is none.
    trace_kept
        With an inner kernel: the share of the variance in its space that the features hold.
    notices
        Choices and doubts that a reader of the result should know of.
    """

    null: str
    rank: int | None = None
    whiten: bool = False
    effective_dimension: float
    view: str | None = None
    views: dict[str, float] | None = None
    trace_kept: float | None = None
    _bound: TypeTwoBound = field(repr=False)
    _witness: Witness | None = field(repr=False, default=None)
    _spectrum: Array = field(repr=False)

    @property
    def rows_needed(self) -> int | None:
        return self._bound.rows_for(_PLANNED_POWER)

    def type2_bound(self, n: int | None = None) -> float:
        """A bound on the chance that n rows (by default, as many as were used) would miss this departure."""
        return self._bound.at(self.n if n is None else n)

    def to_dict(self) -> dict[str, Any]:
        """The public fields as strict JSON. An infinite critical value is null."""
        return super().to_dict() | {"rows_needed": self.rows_needed}

    def __repr__(self) -> str:
        low, high = self.mmd_interval
        return (
            f"{type(self).__name__}(reject={self.reject}, pvalue={self.pvalue:.3g}, statistic={self.statistic:.6g}, "
            f"mmd={self.mmd:.3g}, mmd_interval=({low:.3g}, {high:.3g}), n={self.n}, d={self.d}, "
            f"method={self.method!r}, calibration={self.calibration!r})"
        )

    def _summary_rows(self) -> list[tuple[str, str]]:
        low, high = self.mmd_interval
        verdict = "Rejected" if self.reject else "Not rejected"
        bound = "at least " * getattr(self, "mmd_is_lower_bound", False)
        view = f", seen best in the {self.view} view" if self.view and self.reject else ""
        return [
            ("Normality", f"{verdict} at alpha = {self.alpha:g}{view}"),
            ("p-value", f"{self.pvalue:.3g}" if self.pvalue > 1e-300 else "< 1e-300"),
            ("MMD", f"{bound}{self.mmd:.3g} (95% interval {low:.3g} to {high:.3g})"),
            ("Data", f"{self.n:,} × {self.d:,}" + f", {self.n_omitted:,} rows left out" * bool(self.n_omitted)),
            ("Test", f"{self.null} null, {self.method} engine, {self.calibration} calibration"),
            *(("Notice", notice) for notice in self.notices),
        ]

    def _repr_html_(self) -> str:
        left = 'style="text-align: left"'
        rows = "".join(
            f"<tr><th {left}>{name}</th><td {left}>{html.escape(text)}</td></tr>" for name, text in self._summary_rows()
        )
        return f'<table class="tex2jax_ignore mathjax_ignore">{rows}</table>'
