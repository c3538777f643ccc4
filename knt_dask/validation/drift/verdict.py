"""A batch against a baseline in every view, in one pass."""

import math
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from knt_dask import limits
from knt_dask.core.calibration import never_zero
from knt_dask.core.clusters import MOST_RELATED_SHARE, ClusterSums
from knt_dask.core.effect import Distance
from knt_dask.core.folds import Analysis
from knt_dask.core.sampling import DrawFold, Related
from knt_dask.core.streams import generator, sample_positions
from knt_dask.errors import Doubt
from knt_dask.normality.options import Options
from knt_dask.runtime.stage import at_once
from knt_dask.validation.baseline import Baseline
from knt_dask.validation.drift.assumptions import (
    Assumption,
    RowCounts,
    noises,
    statistic_law,
    view_log_pvalues,
    widened,
)
from knt_dask.validation.drift.changes import WitnessFunction, describe, highest_rows
from knt_dask.validation.drift.clusters import Clustering, HashedFamilies, Stretches
from knt_dask.validation.drift.features import OVERALL, VIEWS
from knt_dask.validation.drift.law import ShiftedF, simes
from knt_dask.validation.drift.model import DriftModel, Variability
from knt_dask.validation.drift.passes import ClusterFold, MeanFold
from knt_dask.validation.drift.ranks import NOTABLE
from knt_dask.validation.drift.result import SAMPLE_ROWS, BatchFold, DriftResult, plain_result, unmeasured_result
from knt_dask.validation.drift.row_views import RowViewResults, row_views
from knt_dask.validation.measures.relatedness import INDEPENDENT, Relatedness

# Among the views of means, each one's share of the level where rows are independent. The overall view sees every row.
_WEIGHTS = dict.fromkeys(VIEWS, 0.1) | {OVERALL: 0.6}
# The rows that are ranked take at most so many cells, unless they would then be too few for a picture.
_RANKED_CELLS = 2**21
_RANKED_ROWS = (1024, 8192)

_FEW_FAMILIES = Doubt(
    "The batch holds too few families of related rows to show how much they vary, and the baseline's rows were "
    "independent, so the drift test may fail a healthy batch. Fit the baseline on whole families, with `related`."
)
_RELATED_NEIGHBOURS = Doubt(
    "Neighbouring rows are alike in the batch, but were not in the baseline. If they come in families, such as the "
    "passages of a document, that alone can pass for drift: say so with `related`."
)
_HIDDEN_FAMILIES = Doubt(
    "In both the batch and the baseline, a row's very nearest neighbours are from its own table. If the rows are "
    "passages of documents in no order, that alone passes for drift: give the documents' ids as `related`, to the "
    "baseline and to the check."
)


def check_drift(baseline: Baseline, n: int, options: Options, related: Related = "auto") -> Analysis[DriftResult]:
    """With "auto", the batch's rows are taken to be related as the baseline's were."""
    if n < limits.FEWEST_ROWS:
        views = row_views(baseline, (yield DrawFold(np.arange(n), related)), n, related, options.rng)
        return _with_verdict(unmeasured_result(baseline, n, options), views, {}, {})
    if (model := baseline._drift) is None:
        return plain_result(baseline, n, options, (yield BatchFold(baseline, n, options.rng)))
    clustering = _clustering(n, related)
    used = None if clustering else Stretches.at_random(n, model.reach, options.rng)
    state, sample, means, *sums = yield (
        BatchFold(baseline, n, options.rng),
        DrawFold(sample_positions(options.rng, "drift rows", n, min(n, ranked_rows(baseline.d))), related),
        MeanFold(model.features, used),
        *([ClusterFold(model.features, clustering)] if clustering else []),
    )
    plain, views = at_once(
        partial(plain_result, baseline, n, options, state),
        partial(row_views, baseline, sample, n, related, options.rng),
    )
    own = _own_variability(sums[0], clustering, related) if clustering else None
    assumptions = _assumptions(model, own, independent=not related)
    log_pvalues = view_log_pvalues(model, means, assumptions)
    if own is None and model.related is None:
        result, weights = plain, np.array([_WEIGHTS[view] for view in VIEWS])
        log_pvalues[OVERALL] = _independent_log_pvalue(baseline, model, plain)
    else:
        result, weights = _recalibrated(baseline, model, plain, assumptions), np.ones(len(VIEWS))

    strongest = min(VIEWS, key=log_pvalues.__getitem__)
    witness = WitnessFunction(model.features, strongest, means, model.means)
    changes = describe(model, witness, sample, trusted=baseline._rows, assumptions=assumptions, alpha=options.alpha)
    result = replace(result, over_represented=changes.rows, _n_ranked=changes.n_ranked, _picture=changes.picture)
    result = _with_verdict(result, views, log_pvalues, dict(zip(VIEWS, weights / weights.sum(), strict=True)))
    notices = result.notices
    if own is None and model.related is None:
        if clustering:
            notices += (_FEW_FAMILIES,)
        elif result.reject and related and Relatedness.fit(sample, model.features.scales, n=n) != INDEPENDENT:
            notices += (_RELATED_NEIGHBOURS,)
        elif result.reject and views.shows_families and not model.declared:
            notices += (_HIDDEN_FAMILIES,)
    names = baseline.columns or range(baseline.d)
    moved = tuple(one._replace(column=names[int(one.column)]) for one in changes.columns)
    return replace(result, notices=notices, moved_columns=moved if result.reject else ())


def _with_verdict(
    result: DriftResult, of_rows: RowViewResults, of_means: dict[str, float], weights: dict[str, float]
) -> DriftResult:
    """All views together. If one of single rows is the strongest, it names the rows."""
    if not (views := of_means | of_rows.log_pvalues):
        return result
    weights = weights | of_rows.weights
    log_pvalue = simes(views.values(), [weights[view] for view in views])
    reject, view = log_pvalue <= math.log(result.alpha), min(views, key=views.__getitem__)
    if view in of_rows.evidence:
        named = highest_rows(of_rows.sample.rows, of_rows.evidence[view] - NOTABLE)
        result = replace(result, over_represented=named, _n_ranked=len(of_rows.sample.rows))
    return replace(
        result,
        log_pvalue=log_pvalue,
        pvalue=never_zero(math.exp(log_pvalue)),
        reject=reject,
        view=view,
        views={name: never_zero(math.exp(value)) for name, value in views.items()},
        over_represented=result.over_represented if reject else (),
    )


def ranked_rows(d: int) -> int:
    return int(np.clip(_RANKED_CELLS // d, *_RANKED_ROWS))


def _clustering(n: int, related: Related) -> Clustering | None:
    if related == "labels":
        return HashedFamilies()
    return None if related == "auto" or not related else Stretches.in_runs(n, related)


def _own_variability(sums: ClusterSums, clustering: Clustering, related: Related) -> Variability | None:
    """What the batch shows of itself. None if it has too few clusters."""
    clusters = clustering.clusters(sums.numbers, sums.sizes)
    if isinstance(clustering, Stretches):
        clusters = clusters._replace(band=-(-int(related) // clustering.length))
    return Variability.of(sums.views, clusters) if clusters.related_share <= MOST_RELATED_SHARE else None


def _assumptions(model: DriftModel, own: Variability | None, *, independent: bool) -> list[Assumption]:
    """A batch has drifted only if no assumption explains it."""
    trusted = model.related or model.independent
    assumptions = [Assumption(model.independent if independent else trusted, trusted)]
    if own is not None:
        # A baseline in which no relation was found may hold the same families, shuffled.
        assumptions.append(Assumption(own, trusted if model.related or model.declared else own))
    return assumptions


def _statistic_law(baseline: Baseline, model: DriftModel, plain: DriftResult, assumption: Assumption) -> ShiftedF:
    whole, exact = RowCounts(plain.n, baseline.n), plain.method != "nystrom"
    if exact:
        used = RowCounts(min(plain.n, SAMPLE_ROWS), len(baseline._rows))
    else:
        used = RowCounts(plain.n, baseline.n - len(baseline._summary.means))
    sources = noises(model, assumption, OVERALL, whole)
    return statistic_law(model, sources, used=used, whole=whole, exact=exact)


def _independent_log_pvalue(baseline: Baseline, model: DriftModel, plain: DriftResult) -> float:
    """That of the plain test, carried on by a fitted tail where the statistic is beyond every permutation."""
    if plain.method == "nystrom" or plain.pvalue > 1 / (len(plain.null_distribution) + 1):
        return plain.log_pvalue
    law = _statistic_law(baseline, model, plain, Assumption(model.independent, model.independent))
    return min(plain.log_pvalue, law.log_survival(plain.statistic))


def _recalibrated(
    baseline: Baseline, model: DriftModel, plain: DriftResult, assumptions: list[Assumption]
) -> DriftResult:
    """With the null law and the interval of the assumption under which the statistic varies most."""
    laws = [_statistic_law(baseline, model, plain, assumption) for assumption in assumptions]
    limits = [law.upper_quantile(plain.alpha) for law in laws]
    widest, whole = int(np.argmax(limits)), RowCounts(plain.n, baseline.n)
    sources = noises(model, assumptions[widest], OVERALL, whole)
    return replace(
        plain,
        critical_value=limits[widest],
        null_distribution=laws[widest].draw(generator(plain.seed, "drift null"), plain.n_resamples),
        calibration="long-run",
        _effect=widened(model, cast(Distance, plain._effect), sources, whole),
    )
