"""A report as one self-contained page, and as a few lines for a notebook.

Jinja escapes every value, so names and labels from the data stay text.
"""

import math
from datetime import UTC, datetime
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from knt_dask import wording
from knt_dask._version import __version__
from knt_dask.io.source import RowSource
from knt_dask.validation.describe.summary import VIEWS
from knt_dask.validation.judgement import Judgement
from knt_dask.wording import printable

_PICTURES = ("samples", "views", "null", "mmd", "witness", "quantiles", "spectrum")
_MOST_GROUPS = 200
_MOST_NOTEBOOK_FINDINGS = 5
_LONGEST_VALUE = 80


def render(report: Judgement) -> str:
    """One page that loads nothing from anywhere. Pictures that do not apply are left out."""
    from knt_dask.reports import audit_pictures, canvas, plots, shown  # Matplotlib is slow to load

    painters = plots.of_result(report)
    pictures = [
        audit_pictures.strip_picture(shown.Shown.of(report)),
        *(canvas.painted(painters[kind]) for kind in _PICTURES),
    ]
    return (
        templates()
        .get_template("report.html")
        .render(
            report=report,
            name=table_name(report),
            reason=reason_of(report),
            figures=_figures(report),
            pictures=list(filter(None, pictures)),
            groups=report.groups[:_MOST_GROUPS],
            view=_view(report),
            sought_damage=report._sought_damage,
            settings=_settings(report),
        )
    )


def notebook_summary(report: Judgement) -> str:
    """The verdict and the worst findings."""
    template = templates().get_template("notebook.html")
    return template.render(
        report=report, reason=reason_of(report), findings=(report.damage + report.description)[:_MOST_NOTEBOOK_FINDINGS]
    )


@cache
def templates() -> Environment:
    environment = Environment(
        loader=PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        finalize=lambda value: value if isinstance(value, Markup) else printable(value),
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"count": "{:,}".format, "figure": "{:.3g}".format, "pvalue": wording.pvalue}
    environment.globals["made"] = made
    return environment


def made(baseline: str | None = None) -> str:
    """When, by which version, and against what."""
    against = f", against the baseline {baseline}" if baseline else ""
    return f"Made on {datetime.now(UTC):%Y-%m-%d at %H:%M} UTC by knt_dask {__version__}{against}."


def table_name(report: Judgement) -> str:
    return f"{report.n:,} rows" if report.source_name == RowSource.name else report.source_name


def reason_of(report: Judgement) -> str:
    reason = report.summary().partition(": ")[2]
    return reason[0].upper() + reason[1:]


def _figures(report: Judgement) -> list[tuple[str, str, str]]:
    """A name, a value and a remark for each tile."""
    result, worst = report.result, " of the worst group" if report.groups else ""
    pvalue = ("p-value" + worst, wording.pvalue(result.pvalue), f"alpha {report.alpha:g}")
    if report.groups:
        failed = sum(group.status == "failed" for group in report.groups)
        pvalue = ("Groups that failed", f"{failed:,}", f"of {len(report.groups):,}, at alpha {report.alpha:g}")
    elif report.tolerance:
        above = math.exp(result.log_pvalue_above(report.tolerance))
        pvalue = ("p-value against the tolerance", wording.pvalue(above), pvalue[2])
    omitted = f", {report.n_omitted:,} rows left out" if report.n_omitted else ""
    tiles = [("Rows", f"{report.n:,}", wording.counted(report.d, "column") + omitted)]
    if result.method != "rows":
        tiles.append(("MMD" + worst, f"{result.mmd:.3g}", wording.interval(result.mmd_interval)))
    if report.tolerance:
        tiles.append(("Tolerance", f"{report.tolerance:g}", "on the MMD"))
    return [*tiles, pvalue]


def _view(report: Judgement) -> str | None:
    view = getattr(report.result, "view", None)
    return VIEWS[view][0] if report.result.reject and view in VIEWS else None


def _settings(report: Judgement) -> dict[str, str]:
    stored = report.to_dict()
    ran: tuple[str, ...] = (
        "method",
        "calibration",
        "n_resamples",
        "kernel",
        "sigma",
        "null",
        "rank",
        "whiten",
        "seed",
        "views",
    )
    ran += ("standardize", "effective_rows", "n_sampled")
    settings = {name: stored["result"].get(name) for name in ran}
    settings |= {"inner_kernel": report.options.get("inner_kernel"), "nan_policy": report.options.get("nan_policy")}
    settings["fail_on"] = ", ".join(report.options["fail_on"])
    if report.baseline:
        settings |= {"trusted data": report.baseline["source"], "baseline rows": f"{report.baseline['n']:,}"}
        settings["related rows"] = f"about {report.baseline['reach']:,}" if report.baseline["reach"] else "none"
    shown = {name: _short(value) for name, value in settings.items() if value is not None}
    return shown | {"versions": ", ".join(f"{name} {number}" for name, number in stored["versions"].items())}


def _short(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_short(inner)}" for name, inner in value.items())
    return wording.shortened(f"{value:.4g}" if isinstance(value, float) else str(value), _LONGEST_VALUE)
