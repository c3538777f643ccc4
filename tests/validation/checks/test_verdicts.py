"""Every consumer of a check gives the same answer: the gate, `fail_on`, the row flags and each group's status."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest

import knt_dask as knt
from knt_dask.validation.checks.base import RowCheck, past_tail
from knt_dask.validation.checks.chance import Tail
from knt_dask.validation.checks.registry import CHECKS
from knt_dask.validation.measures import survey
from scripts.reference import damage
from tests.validation.checks.documents import D, batch, kinds_of, unit
from tests.validation.helpers import gaussian

QUICK = {"landmarks": 16, "n_resamples": 19}


@cache
def baseline():
    return knt.Baseline.fit(gaussian(2000, 32), landmarks=64)


def flags(rows, **options):
    found = knt.score_rows(rows, **options).compute()["flag"].dropna()
    return {kind: some.index.tolist() for kind, some in found.groupby(found)}


@pytest.mark.parametrize("hashed", [2**18, 2**10])
def test_dropping_the_flagged_copies_keeps_one_of_each_row(hashed, monkeypatch):
    monkeypatch.setattr(survey, "HASHED_ROWS", hashed)
    assert flags(np.repeat(gaussian(3000, 16), 2, axis=0)) == {"repeated_rows": list(range(1, 6000, 2))}


def test_long_rows_fail_by_their_own_name_without_a_baseline():
    rows, long = gaussian(1000, 32), [5, 100, 300, 700, 900]
    rows[long] *= 10
    report = knt.validate(rows, fail_on="mixed_length", **QUICK)
    assert (report.failed_on, sorted(report.damage[0].rows)) == (("mixed_length",), long)
    assert flags(rows) == {"mixed_length": long}


def test_a_few_trusted_duplicates_do_not_excuse_a_long_batch_of_them():
    rng, trusted = np.random.default_rng(0), gaussian(2000, 32)
    trusted[rng.choice(2000, 40, replace=False)] = trusted[rng.choice(2000, 40)]
    rows = rng.permutation(np.repeat(gaussian(10_000, 32, seed=1), 2, axis=0))
    report = knt.validate(rows, baseline=knt.Baseline.fit(trusted, landmarks=64), fail_on="repeated_rows")
    assert (report.failed_on, [one.count for one in report.damage]) == (("repeated_rows",), [10_000])


@pytest.mark.parametrize("has_baseline", [True, False])
def test_labels_tell_a_row_that_one_shuffled_document_repeats_from_a_placeholder(has_baseline):
    rng, documents = np.random.default_rng(0), np.arange(2000) // 100
    trusted, rows = (gaussian(2000, 32, seed=seed) + gaussian(20, 32, seed=seed + 2)[documents] / 2 for seed in (0, 1))
    options = {"baseline": knt.Baseline.fit(trusted, related=documents, landmarks=64)} if has_baseline else QUICK
    order = rng.permutation(2000)

    def damage_of(copies):
        spoiled = rows.copy()
        spoiled[copies] = rows[0]
        return [
            (one.kind, one.count) for one in knt.validate(spoiled[order], related=documents[order], **options).damage
        ]

    assert damage_of(np.arange(25)) == []
    assert damage_of(80 * np.arange(25)) == [("repeated_rows", 25)]


def test_every_damaged_group_fails_however_many_ranges_the_finding_lists():
    rows = gaussian(3200, 32, seed=1)
    for start in range(0, 3000, 200):
        rows[start + 100 : start + 150] = rows[start : start + 50]
    report = knt.validate(rows, baseline=baseline(), by=np.arange(3200) // 200, fail_on="damage")
    assert len(report.damage[0].ranges) < 15
    assert {one.label for one in report.groups if one.status == "failed"} == {str(group) for group in range(15)}


def test_one_fill_row_leaves_the_other_distances_as_they_were():
    rows = gaussian(1000, 32)
    clean = knt.score_rows(rows).compute()["distance"].drop(400)
    rows[400] = -9999
    np.testing.assert_allclose(knt.score_rows(rows).compute()["distance"].drop(400), clean, rtol=0.02)


def test_fail_on_takes_the_findings_of_drift():
    rows = gaussian(500, 32, seed=1)
    rows[:, 3] += 1
    assert knt.validate(rows, baseline=baseline(), fail_on="moved_columns").failed_on == ("moved_columns",)


def test_a_column_of_mostly_round_amounts_is_not_quantised():
    def loans(rng, n):
        amounts = rng.lognormal(7, 0.5, n)
        amounts = np.where(rng.random(n) < 0.97, np.round(amounts / 50) * 50, np.round(amounts))
        return np.column_stack([amounts, rng.normal(40, 10, n), rng.poisson(8, n)])

    for rng in map(np.random.default_rng, range(3)):
        fitted = knt.Baseline.fit(loans(rng, 2000), landmarks=256)
        assert [knt.validate(loans(rng, 1000), baseline=fitted, n_resamples=19).damage for _ in range(5)] == [()] * 5
    rows = loans(rng, 1000)
    rows[:, 0] = np.round(rows[:, 0] / 250) * 250
    assert "quantised_values" in kinds_of(knt.validate(rows, baseline=fitted).damage)


SPOILS = {
    "zero_rows": lambda rows, rng: 0,
    "corrupt_values": lambda rows, rng: np.where(np.arange(D) == 5, 40, rows),
    "mixed_length": lambda rows, rng: 10 * rows,
    "padded_rows": lambda rows, rng: unit(rows * (np.arange(D) < 72)),
    "quantised_values": lambda rows, rng: unit(np.round(7 * rows / abs(rows).max(axis=1, keepdims=True))),
    "foreign_rows": lambda rows, rng: unit(rng.standard_normal(rows.shape)),
}


@pytest.mark.parametrize("count", [1, 20])
@pytest.mark.parametrize("kind", [*SPOILS, "fill"])
def test_damaged_trusted_rows_are_named_and_blind_no_check(kind, count):
    rng = np.random.default_rng(0)
    trusted, rows, bad = batch(rng, 2000), batch(rng, 600), np.sort(rng.choice(2000, count, replace=False))
    trusted[bad] = SPOILS.get(kind, lambda rows, rng: -9999)(trusted[bad], rng)
    with pytest.warns(knt.KntWarning, match=rf"^{count} trusted rows? looks? damaged.* rows? {bad[0]:,}\b"):
        fitted = knt.Baseline.fit(trusted, landmarks=64)
    assert fitted.n == 2000 - count
    planted = {name: list(range(7 + at, 600, 60)) for at, name in enumerate(SPOILS)}
    for name, hit in planted.items():
        rows[hit] = SPOILS[name](rows[hit], rng)
    assert flags(rows, baseline=fitted) == planted


def test_a_harmless_oddity_does_not_hide_a_corrupt_value_in_the_same_row():
    trusted, rows = gaussian(2000, 32), gaussian(500, 32, seed=1)
    trusted[::200] = np.round(trusted[::200] + 0.5) - 0.5
    trusted[:, :10] *= np.random.default_rng(0).random((2000, 10)) > 0.2
    trusted[::200, :10] = 0.5
    fitted, rows[7] = knt.Baseline.fit(trusted, landmarks=64), trusted[200, ::-1]
    rows[:, :10] *= np.random.default_rng(1).random((500, 10)) > 0.2
    assert flags(rows, baseline=fitted) == {}
    rows[7, 19] = 100.5
    assert flags(rows, baseline=fitted) == {"corrupt_values": [7]}


def test_more_odd_rows_than_can_be_damage_are_kept_and_told():
    rng = np.random.default_rng(0)
    trusted = batch(rng, 2000)
    trusted[::25] *= 10
    with pytest.warns(knt.KntWarning, match="80 trusted rows look damaged .* such rows will pass"):
        assert knt.Baseline.fit(trusted, landmarks=64).n == 2000


@dataclass(frozen=True, eq=False)
class SortedRows(RowCheck):
    """All that a new kind of damage takes, besides its line in the registry."""

    kind, seen, cause = "sorted_rows", "A row's values are in order", "a sort along the wrong axis"

    tail: Tail

    @staticmethod
    def scores(rows):
        return {"rises": (np.diff(rows.values) > 0).mean(axis=1)}

    @classmethod
    def learn(cls, examples):
        return cls(examples.tail("rises", least=0.9))

    def excess(self, rows):
        return self.scores(rows)["rises"] - self.tail.limit()

    def is_damage(self, marked, batch):
        return past_tail(marked, batch, self.tail)

    def describe(self, worst, batch):
        return "its values in order", f"At most {self.tail.largest:.0%} of a trusted row's steps rise."


@pytest.fixture
def registered():
    CHECKS.append(SortedRows)
    yield
    CHECKS.remove(SortedRows)


@pytest.mark.usefixtures("registered")
def test_a_new_check_needs_only_its_class_and_a_line_in_the_registry(tmp_path):
    knt.Baseline.fit(gaussian(2000, 128), landmarks=64).save(tmp_path / "b.knt")
    rows, hit = gaussian(400, 128, seed=1), list(range(3, 200, 20))
    options = {"baseline": tmp_path / "b.knt", "fail_on": "sorted_rows"}
    assert knt.validate(rows, **options).passed
    rows[hit] = np.sort(rows[hit])
    report = knt.validate(rows, **options, by=np.arange(400) // 200)
    assert report.failed_on == ("sorted_rows",)
    assert {one.label: one.status for one in report.groups} == {"0": "failed", "1": "passed"}
    assert flags(rows, baseline=tmp_path / "b.knt") == {"sorted_rows": hit}
    assert "| `sorted_rows` | A row's values are in order |" in damage()
