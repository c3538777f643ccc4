"""The exact engine: every pair of rows, in time quadratic in n."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.calibration import Verdict
from knt_dask.core.conditional import multiplier_shift
from knt_dask.core.effect import EffectSize, TypeTwoBound, influence_moments
from knt_dask.core.embedding import Embedding
from knt_dask.core.kernels import squared_norms
from knt_dask.core.nulls.base import check_spread
from knt_dask.core.spectrum import Frame, gram_coordinates, numerical_rank
from knt_dask.core.streams import sample_positions
from knt_dask.core.views import Views
from knt_dask.engines.choice import Choice, exact_calibration
from knt_dask.engines.moments import HeldOut, MomentsFold
from knt_dask.engines.redraw import parametric_replicates, rotation_replicates
from knt_dask.engines.request import Outcome, Request, Witness, leading_axes, require_finite
from knt_dask.engines.sweep import Lane, LaneSums, RowTerms, Sample, Sweep, SweepSums
from knt_dask.engines.table import Block, Table
from knt_dask.io.memory import ArraySource

_SAMPLE_ROWS = 1024
_FIRST_RANKS = 8
# By Markov's inequality, a null statistic passes this multiple of its mean once in as many samples at most.
_MOST_TIMES_THE_MEAN = 1e6


def run_exact(table: Table, request: Request) -> Iterator[Outcome]:
    """One outcome, or one for each of `request.ranks`, computed as they are asked for."""
    source_rows = None
    if table.n_columns > table.n_rows and request.null.fits_covariance:
        table, frame, source_rows = _through_gram(table, request)
    else:
        moments = table.reduce(MomentsFold(fit=request.null.fits_covariance)).moments
        frame = request.null.frame(moments, whiten=request.whiten, precision=request.precision)
    engine = _Engine(table, request, frame, request.views(frame, table.n_rows), source_rows)
    if not request.ranks:
        yield engine.full_null()
    # Each rank costs a sweep and the search stops early, so ranks share sweeps in batches that double.
    start = 0
    while start < len(request.ranks):
        stop = 2 * start or _FIRST_RANKS
        yield from engine.rank_nulls(request.ranks[start:stop])
        start = stop


def _centred_gram(mean: Array | None, block: Block) -> tuple[Array, Array]:
    centred = np.subtract(block.values, block.values[0] if mean is None else mean, dtype=np.float64)
    if mean is None:
        centred -= centred.mean(axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        return centred @ centred.T, block.rows


def _through_gram(table: Table, request: Request) -> tuple[Table, Frame, Array]:
    """With more columns than rows, the Gram matrix is the smaller of the two to decompose."""
    gram, source_rows = table.gather("Gram matrix", partial(_centred_gram, request.null.mean))
    check_spread(float(gram.trace()))
    variances, coordinates = gram_coordinates(gram)
    if request.whiten:
        rank = numerical_rank(variances, max(1e-11, request.precision**2))
        variances, coordinates = np.ones(rank), coordinates[:, :rank] / np.sqrt(variances[:rank])
    frame = Frame(np.zeros(len(variances)), None, variances, rigid=not request.whiten)
    return Table(ArraySource(coordinates), runner=table.runner), frame, source_rows


def _statistic(embedding: Embedding, sums: LaneSums, terms: RowTerms) -> float:
    n = len(sums.kernel)
    with np.errstate(invalid="ignore"):
        kernel_mean = (sums.kernel.sum() + terms.self_kernel.sum()) / n
        statistic = float(kernel_mean - 2 * terms.heights.sum() + n * embedding.squared_norm)
    require_finite(statistic, sums.influence, sums.quadratic_forms)
    return statistic


def _multiplier_replicates(lane: Lane, sums: LaneSums, terms: RowTerms, multiplied_rows: Array) -> Array:
    null, n, forms = lane.embedding, len(sums.kernel), sums.quadratic_forms
    if null.fits_mean:
        # The inner products of centred rows have a fixed sum, so the part of H along them adds nothing to the
        # spread of T. It would add to that of the replicates, by a share that grows as (d/n)².
        inner_forms = squared_norms(multiplied_rows[:, : len(null.variances)] * lane.scale) - terms.norms.sum()
        along = sums.alignment + 2 * null.kernel.damping * (terms.norms @ sums.influence)
        forms = forms - inner_forms * along / (n**2 * (null.variances @ null.variances) - terms.norms @ terms.norms)
    return forms / n + terms.diagonal.mean() + multiplier_shift(null, n)


def _witness(sums: LaneSums, terms: RowTerms) -> Array:
    """At each row, from the other rows."""
    return sums.kernel / (len(sums.kernel) - 1) - terms.heights


@dataclass(frozen=True)
class _Engine:
    table: Table
    request: Request
    frame: Frame
    views: Views
    source_rows: Array | None

    @property
    def n(self) -> int:
        return self.table.n_rows

    @property
    def sample(self) -> HeldOut:
        return HeldOut(sample_positions(self.request.seed, "sample", self.n, min(self.n, _SAMPLE_ROWS)))

    def full_null(self) -> Outcome:
        lanes = [Lane(view.embedding, view.scale) for view in self.views.kernels]
        nulls = [lane.embedding for lane in lanes]
        choice = exact_calibration(self.request, nulls[0], self.n)
        sums, terms, sample = self._sweep(lanes, lanes, [choice], leading_axes(self.frame.variances))
        statistics = [_statistic(*parts) for parts in zip(nulls, sums.lanes, terms, strict=True)]
        replicates = self._replicates(choice, lanes, sums.lanes, terms, sums)
        for view, scores in zip(self.views.scores, sums.scores or [], strict=True):
            statistics.append(float(view.statistic(scores.totals, self.n)))
            if choice.calibration == "multiplier":
                replicates.append(view.replicates(scores, self.n))
        influence = 2 * sums.lanes[0].influence / (self.n - 1) + self._bandwidth_influence(sums.lanes[0], terms[0])
        return self._outcome(choice, statistics, replicates, influence, sums.lanes[0], terms[0], sample)

    def rank_nulls(self, ranks: tuple[int, ...]) -> Iterator[Outcome]:
        """T keeps all coordinates; its replicates are those of the ordinary test on the leading ones."""
        view = self.views.kernels[0]
        cuts = [Lane(view.embedding.cut(rank), view.scale, influence=False) for rank in ranks]
        leading = [Lane(cut.embedding.leading(), view.scale) for cut in cuts]
        choices = [exact_calibration(self.request, lane.embedding, self.n) for lane in leading]
        axes = np.arange(min(max(2, *ranks), len(self.frame.variances)))
        sums, terms, sample = self._sweep([cuts[0], *leading], cuts + leading, choices, axes)
        whole = sums.lanes[0]
        for index, choice in enumerate(choices):
            null, part = leading[index].embedding, sums.lanes[1 + index]
            whole_terms, part_terms = terms[index], terms[len(ranks) + index]
            whole_terms = whole_terms._replace(diagonal=part_terms.diagonal, diagonal_slope=part_terms.diagonal_slope)
            statistic = _statistic(cuts[index].embedding, whole, whole_terms)
            replicates = self._replicates(choice, [leading[index]], [part], [part_terms], sums)
            influence = part.influence / (self.n - 1) + _witness(whole, whole_terms) - _witness(part, part_terms)
            influence = 2 * influence + self._bandwidth_influence(whole, whole_terms)
            # The dropped coordinates also damp each row's pull on the fit. A sample of rows measures that.
            at, rows = self.sample.positions, sample.coordinates[:, : len(null.variances)] * view.scale
            damped = np.expm1(-null.kernel.damping * (whole_terms.norms - part_terms.norms)[at])
            influence = influence[at] - 2 * null.response(rows, rows) @ damped / len(at)
            yield self._outcome(choice, [statistic], replicates, influence, whole, whole_terms, sample)

    def _sweep(
        self, lanes: list[Lane], terms: list[Lane], choices: list[Choice], axes: Array
    ) -> tuple[SweepSums, list[RowTerms], Sample]:
        multipliers = any(choice.calibration == "multiplier" for choice in choices)
        n_resamples = self.request.n_resamples if multipliers else 0
        sums = Sweep(
            self.n, self.frame, lanes, terms, self.views.scores, self.request.seed, n_resamples, self.sample, axes
        ).run(self.table)
        assert sums.terms is not None and sums.sample is not None
        return sums, sums.terms, sums.sample

    def _replicates(
        self, choice: Choice, lanes: list[Lane], sums: list[LaneSums], terms: list[RowTerms], swept: SweepSums
    ) -> list[Array]:
        runner, nulls = self.table.runner, [lane.embedding for lane in lanes]
        if choice.calibration == "rotation":
            return list(rotation_replicates(runner, self.request, self.views, nulls, self.n))
        if choice.calibration == "parametric":
            return list(parametric_replicates(runner, self.request, nulls[0], self.n))
        assert swept.multiplied_rows is not None
        return [_multiplier_replicates(*parts, swept.multiplied_rows) for parts in zip(lanes, sums, terms, strict=True)]

    def _bandwidth_influence(self, sums: LaneSums, terms: RowTerms) -> Array | float:
        if not self.request.sigma_follows_data:
            return 0.0
        slope = (sums.bandwidth_slope / self.n + terms.statistic_slope - terms.diagonal_slope) / (self.n - 1)
        return -slope * terms.norms / terms.norms.mean()

    def _outcome(
        self,
        choice: Choice,
        statistics: list[float],
        replicates: list[Array],
        influence: Array,
        sums: LaneSums,
        terms: RowTerms,
        sample: Sample,
    ) -> Outcome:
        n, view = self.n, self.views.kernels[0]
        # T is a difference of sums of size n·‖N‖², and each exponent one of terms of the size of the trace.
        rounding = 5e-14 * (2 + n * view.embedding.squared_norm) + 1e-15 * float(view.embedding.variances.sum())
        # Under an unbounded kernel, one far row inflates its own replicates as much as T, and would hide itself.
        ceiling = _MOST_TIMES_THE_MEAN * view.embedding.self_kernel_mean
        verdicts = {
            name: Verdict.from_replicates(statistic, np.minimum(draws, ceiling), self.request.alpha, rounding)
            for name, statistic, draws in zip(self.views.names, statistics, replicates, strict=True)
        }
        notices = choice.notices
        if self.request.n_resamples > 1 and replicates[0].std() < rounding:
            notices += ("The null's spread is below rounding at this sigma, so the test can hardly reject.",)
        diagonal, null_variance = float(terms.diagonal.mean()), float(replicates[0].var()) / (n - 1) ** 2
        squared = (statistics[0] - diagonal) / (n - 1)
        sampling_variance, skew = influence_moments(influence, n)
        bias = (float(replicates[0].mean()) - diagonal) / (n - 1)
        # Row means carry the noise of single pairs too, which adds twice the null's variance.
        effect = EffectSize.of(squared, null_variance, sampling_variance - 2 * null_variance, bias, skew)
        critical = verdicts[view.name].critical_value
        bound = TypeTwoBound(squared, critical, diagonal - squared, float(terms.self_kernel.max()))
        rows = sample.rows if self.source_rows is None else self.source_rows[sample.rows]
        witness = Witness(rows, sample.coordinates[:, :2], _witness(sums, terms)[self.sample.positions])
        return Outcome(verdicts, effect, bound, witness, self.frame.variances, view.sigma, choice.calibration, notices)
