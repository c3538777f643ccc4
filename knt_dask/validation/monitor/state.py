"""All that a monitor knows, how a batch changes it, and its file."""

import json
import uuid
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.errors import Doubt, InputError
from knt_dask.runtime.missing import filled
from knt_dask.validation import storage
from knt_dask.validation.baseline import Baseline
from knt_dask.validation.baseline.given import as_baseline
from knt_dask.validation.baseline.stored import read_fields
from knt_dask.validation.drift.features import VIEWS
from knt_dask.validation.monitor.damage import DamageWatch
from knt_dask.validation.monitor.evidence import FADING_WINDOWS, DriftWatch, Look
from knt_dask.validation.monitor.explaining import explain
from knt_dask.validation.monitor.history import History, Update
from knt_dask.validation.monitor.measuring import ReadBatch
from knt_dask.validation.monitor.step import MonitorStep
from knt_dask.validation.records import require
from knt_dask.validation.rule import Rule

_OTHER_CONTENT = Doubt(
    "This key was given before with other rows. These were checked for damage, but are not counted. "
    "Give a new `key` to count them."
)


@dataclass
class MonitorState:
    damage: DamageWatch
    drift: DriftWatch
    history: History = field(default_factory=History)
    n: int = 0
    n_baselines: int = 0
    """How many times the baseline has been replaced."""
    standing: tuple[str, ...] = ()
    """What failed after the last batch, unless the evidence has been forgotten since."""
    drift_onset: int | None = None
    cursor: dict[str, Any] | None = None
    """Where `watch` stopped."""
    lineage: str = field(default_factory=lambda: uuid.uuid4().hex)
    revision: str = ""
    """New at every save, so that a writer can tell that another came between."""

    def forget(self, baseline: Baseline | None = None) -> None:
        baseline, self.n_baselines = baseline or self.drift.baseline, self.n_baselines + (baseline is not None)
        self.damage = self.damage.anew(baseline)
        ranks = {"ranks": self.drift.ranks} if baseline is self.drift.baseline else {}
        self.drift, self.standing, self.drift_onset = DriftWatch(baseline, self.drift.run_length), (), None
        vars(self.drift).update(ranks)

    def take(self, batch: ReadBatch, key: str | None, time: str) -> MonitorStep:
        if (known := self.history.find(key, batch.digest)) is not None:
            return self._again(known, batch)
        # A batch that cannot be judged must leave no trace.
        damage = replace(self.damage, owed=dict(self.damage.owed))
        findings, withheld = damage.judge(batch, self.n)
        values, usable = filled(batch.values, damage.baseline._medians if damage.nan_policy == "flag" else None)
        if len(at := np.flatnonzero(usable & ~withheld)):
            ids = [None] * len(at) if batch.ids is None else [batch.ids[index] for index in at]
            self.drift.add(values[at], self.n + batch.offsets[at], ids, n=batch.n, weight=batch.n / len(values))
        look = self.drift.strongest
        drift = explain(self.drift, look) if look.evidence >= 1 else None
        if drift is not None and damage.waiting and self._is_time_to_look(drift.onset, batch.n):
            # Damage may be what has changed, so the rows that wait are judged now.
            damage = replace(self.damage, owed=dict(self.damage.owed))
            findings = damage.judge(
                batch, self.n, since=drift.onset if self.drift_onset is None else self.drift_onset
            ).findings
        findings.sort(key=lambda finding: (not finding.damage, -finding._severity))
        failing = [one for one in findings if damage.rule.failures(False, [one])]
        onsets = [min((*one.rows, *(first for first, _ in one.ranges)), default=self.n) for one in failing]
        if drift is not None:
            onset, of_drift = drift
            self.drift_onset = onset if self.drift_onset is None else self.drift_onset
            findings += of_drift
            onsets += [self.drift_onset] if damage.rule.failures(True, of_drift) else []
        else:
            self.drift_onset = None
        failed_on = damage.rule.failures(look.evidence >= 1, findings)
        step = MonitorStep(
            alarm=bool(failed_on),
            failed_on=failed_on,
            is_new=not set(failed_on) <= set(self.standing),
            onset=min(onsets, default=None),
            findings=tuple(findings),
            evidence=look.evidence,
            view=look.view or None,
            first_row=self.n,
            n=batch.n,
            key=key,
            time=time,
            notices=batch.source.notices,
        )
        self.history.add(Update.of(replace(step, notices=()), batch.digest, batch.is_telling, self.n_baselines))
        self.damage, self.n, self.standing = damage, self.n + batch.n, failed_on
        return step

    def _is_time_to_look(self, onset: int, n: int) -> bool:
        """When a drift is new, and whenever its rows have doubled, since a fault of the columns needs many."""
        before = self.n - (onset if self.drift_onset is None else self.drift_onset)
        return self.drift_onset is None or before.bit_length() < (before + n).bit_length()

    def _again(self, known: Update, batch: ReadBatch) -> MonitorStep:
        step = replace(known.step, repeated=True, is_new=False)
        if known.digest == batch.digest:
            return step
        alone = self.damage.anew(self.damage.baseline)
        findings = alone.judge(batch, step.first_row, since=step.first_row).findings
        failed_on = alone.rule.failures(step.evidence >= 1, findings)
        onset = (step.first_row if step.onset is None else step.onset) if failed_on else None
        changes: dict[str, Any] = {"alarm": bool(failed_on), "failed_on": failed_on, "onset": onset}
        return replace(step, **changes, findings=tuple(findings), notices=(_OTHER_CONTENT,))

    def write(self, path: storage.Location) -> None:
        damage, drift, revision = self.damage, self.drift, uuid.uuid4().hex
        (of_baseline, inner), d = drift.baseline._stored(), drift.baseline.d
        waiting = np.concatenate([np.zeros((0, d), np.float32), *damage.waiting])
        arrays = {f"baseline/{name}": array for name, array in inner.items()} | {
            "waiting": np.where(np.isfinite(waiting), waiting, 0),
            "gaps": np.flatnonzero(~np.isfinite(waiting)),
            "history": _packed("\n".join(entry.text for entry in self.history.entries.values())),
            "ids": _packed(json.dumps([damage.waiting_ids, drift.ids])),
        }
        if drift.table is not None and drift.sums is not None:
            arrays |= {"numbers": drift.numbers, "table": drift.table, "sums": drift.sums}
            arrays["recent"] = np.concatenate(drift.recent)
        header = {
            name: getattr(self, name) for name in ("n", "n_baselines", "standing", "drift_onset", "cursor", "lineage")
        }
        header |= {"run_length": drift.run_length, "fail_on": damage.rule.fail_on, "allow": dict(damage.rule.allow)}
        header |= {"nan_policy": damage.nan_policy, "precision": damage.precision, "owed": damage.owed}
        header |= {"n_updates": self.history.n_updates, "n_alarms": self.history.n_alarms, "revision": revision}
        header |= {
            "seen": drift.seen,
            "n_recent": sum(map(len, drift.recent)),
            "looks": drift.looks,
            "baseline": of_baseline,
        }
        storage.save(path, "monitor", header, arrays)
        self.revision = revision

    @classmethod
    def read(cls, file: storage.Stored) -> "MonitorState":
        """Inside `storage.opened`, which reports whatever is amiss as a damaged file."""
        header, baseline = file.header, Baseline(**read_fields(file.part("baseline")))
        require(baseline._drift is not None and header["nan_policy"] in ("raise", "omit", "flag"))
        rule = monitor_rule(baseline, header["fail_on"], header["allow"])
        waiting, (waiting_ids, ids) = file.array("waiting", "f", None, baseline.d), json.loads(_unpacked(file, "ids"))
        gaps = file.array("gaps", "i", None)
        require(len(waiting_ids) == len(waiting) and ((gaps >= 0) & (gaps < waiting.size)).all())
        waiting.flat[gaps] = np.nan
        owed = {kind: float(rows) for kind, rows in dict(header["owed"]).items()}
        drift = DriftWatch(baseline, file.number("run_length", int, 1), file.number("seen", int, 0))
        damage = DamageWatch(baseline, rule, header["nan_policy"], drift.run_length, owed=owed)
        if len(waiting):
            damage.waiting, damage.waiting_ids, damage.precision = [waiting], waiting_ids, float(header["precision"])
        if drift.seen:
            width = 2 + sum(map(drift.model.features.width, VIEWS))
            drift.numbers, drift.ids = file.array("numbers", "i", len(ids)), ids
            drift.table, drift.sums = (
                file.array("table", "f", len(ids), None),
                file.array("sums", "f", len(FADING_WINDOWS), width),
            )
            drift.recent = [file.array("recent", "f", file.number("n_recent", int, 1), baseline.d)]
            drift.looks = {name: (int(seen), Look(*look)) for name, (seen, look) in dict(header["looks"]).items()}
        entries = [Update.parse(line) for line in _unpacked(file, "history").splitlines()]
        history = History.of(entries, file.number("n_updates", int, len(entries)), file.number("n_alarms", int, 0))
        counts = (file.number(name, int, 0) for name in ("n", "n_baselines"))
        others = (header[name] for name in ("drift_onset", "cursor", "lineage", "revision"))
        return cls(damage, drift, history, next(counts), next(counts), file.texts("standing"), *others)


def watchable(baseline: Any, nan_policy: str) -> Baseline:
    loaded = as_baseline(baseline, options={"nan_policy": nan_policy})
    if loaded._drift is None:
        raise InputError(
            "A baseline of version 1 does not know how healthy rows vary, so it cannot be watched. Fit it again."
        )
    return loaded


def monitor_rule(baseline: Baseline, fail_on: Any, allow: Any) -> Rule:
    return (
        Rule(None, by=False, skip_small_groups=False, audit=True)
        .failing_on(fail_on, baseline)
        .allowing(allow, baseline)
    )


def _packed(text: str) -> Array:
    """Text that grows with the stream is kept out of the header, as words of four bytes."""
    return np.frombuffer(text.encode("ascii") + b"\0" * (-len(text) % 4), "<u4")


def _unpacked(file: storage.Stored, name: str) -> str:
    return file.array(name, "u", None).astype("<u4").tobytes().rstrip(b"\0").decode("ascii")
