"""What a validation returns."""

import platform
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

from knt_dask._version import __version__
from knt_dask.validation import storage
from knt_dask.validation.audit import Audit, Finding
from knt_dask.validation.criteria import Result
from knt_dask.validation.groups import GroupResult

SCHEMA_VERSION = 1
_LIBRARIES = ("numpy", "scipy", "dask", "zarr")
_MOST_NAMED_GROUPS = 3
_LONGEST_LABEL = 40


class ValidationError(Exception):
    """The data failed a validation, whose `report` says how. A run that could not finish raises InputError."""

    def __init__(self, message: str, report: "ValidationReport | None" = None) -> None:
        super().__init__(message)
        self.report = report


@dataclass(frozen=True, kw_only=True, eq=False)
class ValidationReport:
    """The verdict of `validate`, and what lies behind it.

    Attributes
    ----------
    passed
        Whether the pipeline may go on. The report's truth value is the same.
    check
        "normality", or "drift" where there is a baseline.
    result
        A `NormalityResult` or a `DriftResult`. With `by`, that of the tested group with the smallest p-value.
    groups
        With `by`, a `GroupResult` for each label: failed ones, the worst first, then untested, then passed.
    findings, audit
        What the audit saw, the worst first, and the figures behind it. They never decide `passed`.
    tolerance, alpha, options, seed, baseline
        What was asked. `baseline` is the baseline's description.
    source_name, n, d, n_omitted
        The data, its rows and columns, and the rows left out as missing or unlabelled.
    notices
        Choices and doubts that a reader of the report should know of.
    """

    passed: bool
    check: str
    result: Result
    groups: tuple[GroupResult, ...] = ()
    audit: Audit | None = None
    tolerance: float | None
    alpha: float
    options: dict[str, Any]
    seed: int
    baseline: dict[str, Any] | None = None
    source_name: str
    n: int
    d: int
    n_omitted: int
    notices: tuple[str, ...] = ()

    @property
    def findings(self) -> tuple[Finding, ...]:
        return () if self.audit is None else tuple(self.audit.findings)

    def summary(self) -> str:
        """The verdict in one or two plain sentences."""
        reasons = self._about_groups() if self.groups else self._about_rows()
        return f"{'Passed' if self.passed else 'Failed'}: {reasons}"

    def raise_for_failure(self) -> None:
        """Raise `ValidationError`, with the summary and the worst findings, unless the data passed."""
        if not self.passed:
            findings = [f"- {finding.message}" for finding in self.findings[:3]]
            raise ValidationError("\n".join([self.summary(), *findings]), self)

    def to_dict(self) -> dict[str, Any]:
        """As strict JSON that follows `report.schema.json`, beside this module."""
        return {
            "schema_version": SCHEMA_VERSION,
            "passed": self.passed,
            "summary": self.summary(),
            "check": self.check,
            "tolerance": self.tolerance,
            "alpha": self.alpha,
            "source": self.source_name,
            "n": self.n,
            "d": self.d,
            "n_omitted": self.n_omitted,
            "findings": [finding.to_dict() for finding in self.findings],
            "notices": list(self.notices),
            "baseline": self.baseline,
            "options": self.options,
            "seed": self.seed,
            "versions": {
                "knt_dask": __version__,
                "python": platform.python_version(),
                **{name: version(name) for name in _LIBRARIES},
            },
            "groups": [group.to_dict() for group in self.groups],
            "result": self.result.to_dict(),
        }

    def to_html(self, path: storage.Location) -> None:
        """Write the report as one self-contained page, atomically."""
        from knt_dask.validation.page import render  # Matplotlib is slow to load

        storage.write_atomically(path, render(self).encode(errors="backslashreplace"))

    def _repr_html_(self) -> str:
        from knt_dask.validation.page import notebook_summary

        return notebook_summary(self)

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return f"<ValidationReport: {self.summary()} Findings: {len(self.findings)}.>"

    @property
    def _target(self) -> str:
        if self.baseline is not None:
            return "the baseline"
        if self.options["cov"] is not None:
            return "the given Gaussian"
        if self.options["rank"] is not None:
            return f"a Gaussian of rank {self.options['rank']}"
        return "a Gaussian" if self.options["mean"] is None else "a Gaussian with the given mean"

    def _about_rows(self) -> str:
        low, high = self.result.mmd_interval
        distance = f"{self.result.mmd:.3g} (95% interval {low:.3g} to {high:.3g})"
        if self.tolerance:
            return (
                f"the MMD between the {self.n:,} rows and {self._target} is {distance}, "
                f"{'not ' * self.passed}significantly above the tolerance of {self.tolerance:g}."
            )
        pvalue = f"p = {self.result.pvalue:.3g}" if self.result.pvalue > 1e-300 else "p < 1e-300"
        return (
            f"the {self.n:,} rows {'do not ' * self.passed}differ significantly from {self._target} "
            f"({pvalue}, alpha = {self.alpha:g}). The MMD is {distance}."
        )

    def _about_groups(self) -> str:
        failed, untested = ([one for one in self.groups if one.status == status] for status in ("failed", "untested"))
        tested = len(self.groups) - len(untested)
        plural = len(failed) > 1
        fault = f"{'differ' if plural else 'differs'} significantly from {self._target}"
        if self.tolerance:
            fault = (
                f"{'are' if plural else 'is'} significantly further from {self._target} "
                f"than the tolerance of {self.tolerance:g}"
            )
        count = f"{len(failed):,}" if failed else "none"
        text = f"{count} of {tested:,} tested group{'s' * (tested > 1)} {fault}{_named(failed)}."
        if not untested:
            return text
        missed = f"{len(untested):,} group{'s' * (len(untested) > 1)} could not be tested{_named(untested)}."
        return f"{text} {missed}" if failed or self.passed else f"{missed} {text[0].upper()}{text[1:]}"


def _named(groups: list[GroupResult]) -> str:
    """`repr` keeps control characters in a label from reaching a terminal."""
    labels = [group.label for group in groups[:_MOST_NAMED_GROUPS]]
    shown = [repr(label if len(label) <= _LONGEST_LABEL else label[:_LONGEST_LABEL] + "...") for label in labels]
    more = f" and {len(groups) - len(shown):,} more" if len(groups) > len(shown) else ""
    return f" ({', '.join(shown)}{more})" if groups else ""
