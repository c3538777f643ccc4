"""A verdict as a list of cases, from which JUnit and Markdown are written. A run that failed to run has one too."""

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

from knt_dask.reports import made, reason_of, table_name
from knt_dask.validation.finding import Finding
from knt_dask.validation.groups import GroupResult
from knt_dask.validation.judgement import Judgement
from knt_dask.validation.rule import DAMAGE, DEPARTURE, INCONCLUSIVE, UNTESTED
from knt_dask.wording import counted, p_equals, redact

Status = Literal["passed", "failed", "skipped", "error"]
_MOST_GROUPS = 1000


class Case(NamedTuple):
    family: str
    name: str
    status: Status
    """What was found but does not fail the gate is "skipped", and so is what could not be told."""
    message: str = ""


class Sheet(NamedTuple):
    verdict: str
    source: str
    reason: str
    cases: list[Case]
    origin: str
    findings: tuple[Finding, ...] = ()
    notices: tuple[str, ...] = ()

    @classmethod
    def of(cls, report: Judgement, spell: Callable[[str], str] = str) -> "Sheet":
        """`spell` may add the flag to each option that a sentence names."""
        return cls(
            "Passed" if report.passed else "Failed",
            table_name(report),
            spell(reason_of(report)),
            [case._replace(message=spell(case.message)) for case in _cases(report)],
            made(report._baseline_name),
            report.damage + report.description,
            tuple(map(spell, report.notices)),
        )

    @classmethod
    def of_error(cls, source: str, message: str) -> "Sheet":
        message = redact(message)
        return cls("Could not run", redact(source), message, [Case("gate", "run", "error", message)], made())


def _cases(report: Judgement) -> Iterator[Case]:
    failed_on, asked = report.failed_on, report.options["fail_on"]
    has_failed = DEPARTURE in failed_on or UNTESTED in failed_on
    status = _status(fails=has_failed, is_noted=report.departed or not report.conclusive)
    yield Case("gate", report.check, status, reason_of(report))
    if INCONCLUSIVE in asked:
        message = "" if report.conclusive else f"The check is inconclusive, as {report._doubt}."
        yield Case("gate", "conclusive", _status(fails=INCONCLUSIVE in failed_on), message)
    damage = dict.fromkeys([*report._checked, *(finding.kind for finding in report.damage)])
    for kind in {**damage, **dict.fromkeys(one for one in asked if one not in (DEPARTURE, DAMAGE, INCONCLUSIVE))}:
        found = [one for one in report.findings if one.kind == kind and (one.damage or kind in asked)]
        fails = kind in failed_on or (DAMAGE in failed_on and any(one.damage and not one.allowed for one in found))
        message = ("This does not fail the gate. " if found and not fails else "") + " ".join(map(str, found))
        yield Case(
            "damage" if kind in damage else "findings", kind, _status(fails=fails, is_noted=bool(found)), message
        )
    yield from map(_of_group, report.groups[:_MOST_GROUPS])


def _of_group(group: GroupResult) -> Case:
    status = _status(fails=group.status == "failed", is_noted=group.result is None)
    if group.result is None or group.adjusted_pvalue is None:
        return Case("groups", group.label, status, group.reason or "")
    damage = f" Damage: {', '.join(group.damage)}." if group.damage else ""
    figures = f"{counted(group.n, 'row')}, MMD {group.result.mmd:.3g}, adjusted {p_equals(group.adjusted_pvalue)}."
    return Case("groups", group.label, status, figures + damage)


def _status(*, fails: bool, is_noted: bool = False) -> Status:
    return "failed" if fails else "skipped" if is_noted else "passed"
