"""Results in plain words."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from knt_dask.cli.terminal import Terminal
from knt_dask.wording import counted, estimate, interval, p_equals, shortened

if TYPE_CHECKING:
    from knt_dask.normality.result import NormalityResult
    from knt_dask.validation.finding import Finding
    from knt_dask.validation.report import ValidationReport

_NULLS = {
    "known": "the Gaussian with the given mean and covariance",
    "known_mean": "a Gaussian with the given mean",
    "rank": "a Gaussian of rank {rank}",
}

DAMAGE = "Damage, the worst first:"
_QUOTED_ROWS, _LONGEST_QUOTE = 3, 100


def heading(name: str, n: int, d: int, n_omitted: int = 0) -> str:
    omitted = f" ({counted(n_omitted, 'more row')} left out)" if n_omitted else ""
    return f"{name}: {counted(n, 'row')} of {counted(d, 'column')}{omitted}"


def stored(kind: str, path: str, n: int, d: int) -> str:
    size = f"{counted(n, 'row')} of {counted(d, 'column')}"
    return f"Wrote {path}, a {kind} of {size}. It holds real rows, so guard it like the data."


def verdict(result: "NormalityResult") -> str:
    null = _NULLS.get(result.null, "a Gaussian").format(rank=result.rank)
    evidence = f"{p_equals(result.pvalue)}, level {result.alpha:g}"
    if result.reject:
        return f"Rejected: the data departs from {null} ({evidence})."
    return f"Not rejected: no departure from {null} was found ({evidence})."


def show_result(terminal: Terminal, name: str, result: "NormalityResult") -> None:
    terminal.say(heading(name, result.n, result.d, result.n_omitted))
    terminal.say()
    terminal.say(verdict(result), style="bold yellow" if result.reject else "bold green")
    terminal.cautions(result.notices)
    terminal.say(f"Effect size: MMD {_effect(result)}.", style="bold")
    if result.reject and result.view:
        terminal.say(f"The departure shows most in the view: {result.view}.")
    terminal.say(_advice(result))
    terminal.say()
    terminal.say(_how(result), style="dim")


def show_findings(terminal: Terminal, report: "ValidationReport") -> None:
    described = "Findings that describe the data" + (", and are not damage:" if report._sought_damage else ":")
    show_list(terminal, DAMAGE, report.damage)
    show_list(terminal, described, report.description)
    if report.audit is not None and not report.findings and report.baseline is None:
        terminal.say()
        terminal.say("The audit has no findings.")


def show_list(terminal: Terminal, title: str, findings: "Sequence[Finding]") -> None:
    if findings:
        terminal.say()
        terminal.say(title)
    for finding in findings:
        terminal.bullet(finding._above_quotes)
        for name, quoted in finding._quotes(_QUOTED_ROWS):
            terminal.line(f"    {name}: {shortened(quoted, _LONGEST_QUOTE)}")


def _is_lower_bound(result: "NormalityResult") -> bool:
    return getattr(result, "mmd_is_lower_bound", False)


def _effect(result: "NormalityResult") -> str:
    if _is_lower_bound(result):
        return f"at least {result.mmd:.3g} (95% interval of that bound {interval(result.mmd_interval)})"
    return estimate(result.mmd, result.mmd_interval)


def _advice(result: "NormalityResult") -> str:
    if result.reject:
        return (
            "With enough rows any real data is rejected, so judge by the MMD: the distance from the Gaussian, where "
            "0 is a perfect match. Compare it with that of data you trust."
        )
    if _is_lower_bound(result):
        return (
            "That is no proof of normality: a small departure, or one away from the landmarks, could have gone unseen."
        )
    return (
        "That is no proof of normality. The MMD is the distance from the Gaussian, and one as large as "
        f"{result.mmd_interval[1]:.3g} could have gone unseen."
    )


def _how(result: "NormalityResult") -> str:
    parts = [
        f"Method {result.method}",
        f"{result.calibration} calibration",
        f"{result.kernel} kernel",
        f"sigma {result.sigma:.3g}",
        *(["whitened"] if result.whiten else []),
        *(["standardised columns"] if result.standardize else []),
        *([f"about {result.effective_rows:,.0f} effective rows"] if result.effective_rows else []),
        *([f"{result.trace_kept:.1%} of the inner kernel's trace kept"] if result.trace_kept is not None else []),
        f"seed {result.seed}",
    ]
    return ", ".join(parts) + "."
