"""A table that audits its rows while a test reads them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from knt_dask.core.arrays import Array
from knt_dask.core.audit.axes import Axes, axes_of_moments, axes_of_rows
from knt_dask.core.audit.gauge import Gauge
from knt_dask.core.audit.repeats import used_precision
from knt_dask.core.moments import Moments
from knt_dask.core.nulls import Null
from knt_dask.engines.audit.scoring import Scored, ScoreFold
from knt_dask.engines.audit.survey import Survey, SurveyFold
from knt_dask.engines.audit.together import Together
from knt_dask.engines.moments import FirstPass, MomentsFold
from knt_dask.engines.runner import Runner
from knt_dask.engines.stage import State
from knt_dask.engines.table import Block, Fold, Table
from knt_dask.io.source import RowSource
from knt_dask.result import NormalityResult
from knt_dask.validation.audit.evidence import Basics, Evidence, Shape
from knt_dask.validation.audit.ranges import locate_ranges
from knt_dask.validation.audit.summary import Audit, summarise


class AuditedTable(Table):
    """The first pass over it also surveys the rows, and the second also scores them.

    With `integrity_only` there is no second part: only damage counts, and not being Gaussian does not.
    """

    def __init__(
        self,
        source: RowSource,
        nan_policy: str = "raise",
        runner: Runner | None = None,
        *,
        integrity_only: bool = False,
    ) -> None:
        super().__init__(source, nan_policy, runner)
        self.integrity_only = integrity_only
        # Each is set only once its pass has ended, so a pass that `settled` cuts short leaves nothing behind.
        self._basics: Basics | None = None
        self._axes: Axes | None = None
        self._axes_due = not integrity_only
        self._scoring: tuple[ScoreFold, Scored] | None = None

    def reduce(self, fold: Fold[State]) -> State:
        if self._basics is None:
            return self._survey(fold)
        if self._scoring is None and self._axes is not None:
            return self._score(self._basics, self._axes, fold)[0]
        return super().reduce(fold)

    def gather(self, label: str, function: Callable[[Block], State]) -> State:
        if not self._axes_due and self._basics is not None:
            return super().gather(label, function)
        fold = SurveyFold(self)
        precision = None if self.integrity_only else self.source.precision
        state, survey, self._axes = super().gather(label, partial(_survey_at_once, function, fold, precision))
        self._basics, self._axes_due = Basics(self.source, self.n_rows, fold, survey), False
        return state

    def audit(self, result: Any = None, *, null: Null | None = None, reference: Array | None = None) -> Audit:
        """Make the passes that the test has not made, and judge. Call it inside `settled`.

        `result` and `null` are the test's, and `reference` holds rows of the baseline.
        """
        if self._axes_due and self._is_wide:
            self.gather("Principal axes", _nothing)
        elif self._basics is None:
            self._survey(MomentsFold(single=True, fit=not self.integrity_only))
        basics = self._basics
        assert basics is not None
        if self._scoring is None and self._axes is not None:
            self._score(basics, self._axes)
        evidence = Evidence(basics, self._axes, self._shape(basics), self.integrity_only, null, reference)
        return summarise(evidence, result if isinstance(result, NormalityResult) else None)

    @property
    def _is_wide(self) -> bool:
        return self.n_columns > self.n_rows

    def _survey(self, fold: Fold[State]) -> State:
        folds: list[Fold[Any]] = [fold, survey := SurveyFold(self)]
        wanted = self._axes_due and not self._is_wide
        shared = isinstance(fold, MomentsFold) and fold.fit
        if wanted and not shared:
            folds.append(MomentsFold(single=True))
        states = super().reduce(Together(*folds))
        self._basics = Basics(self.source, self.n_rows, survey, states[1])
        if wanted:
            self._axes = axes_of_moments(_of_all_rows(states[0 if shared else 2]), self._basics.precision)
            self._axes_due = False
        return states[0]

    def _score(self, basics: Basics, axes: Axes, *others: Fold[Any]) -> list[Any]:
        fold = ScoreFold(Gauge(axes, basics.ordinary_sample), basics.aside, basics.bins)
        *states, scored = super().reduce(Together(*others, fold))
        self._scoring = fold, scored
        pairs = zip(basics.repeats.copies, scored.copies, strict=True)
        counted = [copies._replace(size=rows.size, rows=rows) for copies, rows in pairs]
        basics.repeats = replace(basics.repeats, copies=counted)
        return states

    def _shape(self, basics: Basics) -> Shape | None:
        if self._scoring is None or self._scoring[1].scores is None:
            return None
        fold, scores = self._scoring[0], self._scoring[1].scores
        return Shape(fold.gauge, scores, fold.bins, locate_ranges(self, fold, scores, basics.repeats.redundancy))


def _of_all_rows(first: FirstPass) -> Moments:
    return first.moments.merge(Moments.of(first.held_values)) if len(first.held_values) else first.moments


def _survey_at_once(
    function: Callable[[Block], State], fold: SurveyFold, precision: float | None, block: Block
) -> tuple[State, Survey, Axes | None]:
    survey = fold.chunk(block)
    axes = None if precision is None else axes_of_rows(block.values, used_precision(survey.sample, precision))
    return function(block), survey, axes


def _nothing(block: Block) -> None:
    return None
