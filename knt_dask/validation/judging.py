"""From an open table to its report: the test, the checks and the description, on shared reads."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from knt_dask import limits
from knt_dask.core.folds import Analysis, only, together
from knt_dask.errors import Doubt
from knt_dask.runtime.driver import analyse
from knt_dask.runtime.table import Table
from knt_dask.validation.blind_spots import unscaled_columns, why_inconclusive
from knt_dask.validation.checks.inspection import Inspection, inspect_alone, inspect_batch
from knt_dask.validation.criteria import DRIFT_OPTIONS, Criterion, Drift
from knt_dask.validation.describe import gather_evidence
from knt_dask.validation.describe.findings.shapes import draw_for_columns
from knt_dask.validation.describe.summary import Audit, summarise
from knt_dask.validation.drift.findings import what_changed
from knt_dask.validation.drift.result import DriftResult
from knt_dask.validation.groups import Tested, judge_groups
from knt_dask.validation.groups.locating import locate
from knt_dask.validation.measures.facts import Surveyor
from knt_dask.validation.report import ValidationReport
from knt_dask.validation.rule import DEPARTURE, INCONCLUSIVE, UNTESTED, Rule

# Thousands of groups may each have their own. All stay in the groups' results.
_MOST_RESULT_NOTICES = 10
_OLD_CHECKPOINT = "The checkpoint is from a release that did not look for damage, so that took reads of its own."

Beside = Callable[[Table], Analysis[Any]]
"""Starts an analysis that shares the reads of the gate."""


def _test(table: Table, criterion: Criterion, rule: Rule) -> Analysis[Tested]:
    if rule.by:
        return (yield from judge_groups(table, criterion, rule.tolerance))
    if not criterion.gates:
        return Tested((yield from criterion.test(table)), criterion)
    criterion = criterion.able_to_reject(criterion.options.alpha, [table.n_rows], table.n_columns)
    result = yield from criterion.test(table)
    criterion.require_power(result, criterion.options.alpha)
    return Tested(result, criterion)


def _examine(table: Table, criterion: Criterion, rule: Rule) -> Analysis[dict[str, Any]]:
    """The test, the audit and the search for damage, on shared reads."""
    test, baseline = _test(table, criterion, rule), criterion.baseline
    if not rule.audit:
        return {"test": (yield from test)}
    # Groups taken together are a mixture, and a baseline need not be Gaussian: the shape is no finding there.
    surveyor, expects_gaussian = Surveyor(table), baseline is None and not rule.by
    # The description comes before the checks, which use its exact count of copies.
    analyses: dict[str, Analysis[Any]] = {"test": test}
    analyses["audit"] = gather_evidence(surveyor, expects_gaussian=expects_gaussian)
    if isinstance(criterion, Drift) and (reference := criterion.baseline._reference) is not None:
        analyses["checks"] = inspect_batch(surveyor, reference, criterion.baseline._rows, related=criterion.related)
        return (yield from together(analyses))
    related, trusted_rows = criterion.options.related, None if baseline is None else baseline._rows
    later: dict[str, Analysis[Any]] = {
        "checks": inspect_alone(
            surveyor,
            related="auto" if related is None else related,
            trusted_rows=trusted_rows,
            marks=rule.seeks_damage(baseline),
        )
    }
    if expects_gaussian:
        later["drawn"] = only(draw_for_columns(table.n_rows, table.n_columns, related))
    if not table.takes_shortcuts:
        # Its passes stay as they were, so that their work is reused.
        return (yield from together(analyses)) | (yield from together(later)) | {"notice": _OLD_CHECKPOINT}
    return (yield from together(analyses | later))


def judge(table: Table, criterion: Criterion, rule: Rule) -> ValidationReport:
    return _decide(table, criterion, rule, analyse(table, lambda table: _examine(table, criterion, rule)))


def judge_beside(table: Table, criterion: Criterion, rule: Rule, other: Beside) -> tuple[ValidationReport, Any]:
    both = analyse(table, lambda table: together({"own": _examine(table, criterion, rule), "other": other(table)}))
    return _decide(table, criterion, rule, both["own"]), both["other"]


def _decide(table: Table, criterion: Criterion, rule: Rule, found: dict[str, Any]) -> ValidationReport:
    inspection: Inspection | None = found.get("checks")
    if inspection is not None and rule.allow:
        found["checks"] = inspection = inspection.with_findings(rule.excused(inspection.findings, table.source.n_rows))
    tested, tested_rows = _without_allowed_rows(table, found["test"], inspection, rule)
    if rule.by:
        tested = locate(tested_rows, tested, inspection, rule)
    result, criterion, baseline, groups = tested.result, tested.criterion, criterion.baseline, tested.groups
    departed = _has_departed(tested, rule)
    audit = _findings(table, found, tested, departed=departed) if rule.audit else None
    against: tuple[str, ...] = ()
    if audit and not (departed or rule.by) and rule.tolerance is None:
        against = criterion.contradictions((one for one in audit.findings if not one.allowed), result)
        departed = bool(against)
    failed_on = rule.failures(departed, audit.findings if audit else ())
    fewest = limits.FEWEST_ROWS if rule.skip_small_groups else 0
    if DEPARTURE in rule.fail_on and any(one.result is None and one.n >= fewest for one in groups):
        failed_on += (UNTESTED,)
    results = [group.result for group in groups if group.result is not None] or [result]
    doubt = (
        None
        if departed or failed_on
        else next(filter(None, (why_inconclusive(one, baseline) for one in results)), None)
    )
    if doubt and INCONCLUSIVE in rule.fail_on:
        failed_on += (INCONCLUSIVE,)
    options = criterion.options.to_dict() | {"related": criterion.options.related or False}
    if isinstance(criterion, Drift):
        options = {name: options[name] for name in DRIFT_OPTIONS} | {"related": criterion.related}
    return ValidationReport(
        passed=not failed_on,
        failed_on=failed_on,
        departed=departed,
        check=criterion.name,
        result=result,
        groups=groups,
        audit=audit,
        tolerance=rule.tolerance,
        alpha=criterion.options.alpha,
        options=options
        | rule._asdict()
        | {"fail_on": list(rule.fail_on), "allow": dict(rule.allow), "nan_policy": table.nan_policy},
        seed=criterion.options.rng,
        baseline=None if baseline is None else baseline.to_dict(),
        source_name=table.source.name,
        n=table.n_rows - tested.n_unlabelled,
        d=result.d,
        n_omitted=table.n_omitted + tested.n_unlabelled,
        notices=(*_notices(table, tested), *filter(None, [found.get("notice")])),
        unjudged_columns=unscaled_columns(found["audit"].facts, baseline, audit.findings) if audit and baseline else (),
        _doubt=doubt,
        _contradictions=against,
        _sought_damage=rule.seeks_damage(baseline),
        _checked=inspection.kinds if inspection and rule.seeks_damage(baseline) else (),
        _baseline_name=None if baseline is None else baseline._name,
    )


def _has_departed(tested: Tested, rule: Rule) -> bool:
    return any(group.departed for group in tested.groups) if rule.by else tested.result.exceeds(rule.tolerance or 0)


def _without_allowed_rows(
    table: Table, tested: Tested, inspection: Inspection | None, rule: Rule
) -> tuple[Tested, Table]:
    """Damage that is allowed must not come back as a departure. So if there is one, the other rows are tested alone."""
    allowed = [] if inspection is None else [one for one in inspection.rulings if one.finding.allowed]
    if inspection is None or not allowed or not _has_departed(tested, rule):
        return tested, table
    counting, flags = analyse(table, lambda _: inspection._replace(rulings=allowed).flags())
    if table.source.n_rows - sum(finding.count or 0 for finding in counting) < limits.FEWEST_ROWS:
        return tested, table
    sound = table.only(flags.are_sound)
    return analyse(sound, lambda table: _test(table, tested.criterion, rule)), sound


def _findings(table: Table, found: dict[str, Any], tested: Tested, *, departed: bool) -> Audit:
    result, criterion = tested.result, tested.criterion
    inspection: Inspection = found["checks"]
    if tested.groups:
        audit = summarise(found["audit"], inspection.findings, None)
    else:
        evidence = replace(found["audit"], drawn=found.get("drawn"), **criterion.audit_context(table.source, result))
        audit = summarise(evidence, inspection.findings, result)
    findings = list(audit.findings)
    if criterion.baseline is not None:
        findings.sort(key=lambda finding: not finding.damage)
    if departed and isinstance(result, DriftResult):
        group = next((group.label for group in tested.groups if group.result is result), None)
        at = sum(finding.damage for finding in findings)
        damaged = {row for finding in findings[:at] for row in finding.rows}
        findings[at:at] = what_changed(result, table.source, group, damaged)
    return replace(audit, findings=tuple(findings))


def _notices(table: Table, tested: Tested) -> Iterator[str]:
    results = [group.result for group in tested.groups if group.result is not None] or [tested.result]
    own = dict.fromkeys(notice for result in results for notice in result.notices if notice not in table.notices)
    # A checkpoint keeps the notices of groups as plain text.
    yield from (*table.notices, *(Doubt(one) if tested.groups else one for one in list(own)[:_MOST_RESULT_NOTICES]))
    if (baseline := tested.criterion.baseline) is not None:
        yield from map(Doubt, baseline._doubts)
        yield from baseline._matching_notices(table.source.columns)
    if tested.n_unlabelled:
        yield f"Rows without a label were left out: {tested.n_unlabelled:,}."
