"""From a statistic and its null distribution to a verdict."""

import math
from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.tails import WeightedChiSquare

# In standard deviations. Its exponential must stay a float.
_MOST_LEAD = 600


class Verdict(NamedTuple):
    statistic: float
    log_pvalue: float
    pvalue: float
    critical_value: float
    """Infinite where there are too few replicates ever to reject."""
    reject: bool
    null_distribution: Array

    @classmethod
    def from_replicates(cls, statistic: float, replicates: Array, alpha: float, rounding: float = 0.0) -> "Verdict":
        """A replicate within `rounding` of the statistic is a tie, which counts against rejection."""
        total = len(replicates) + 1
        pvalue = (1 + int(np.count_nonzero(replicates >= statistic - rounding))) / total
        allowed = int(np.count_nonzero(np.arange(1, total) / total <= alpha))
        critical = float(np.sort(replicates)[-allowed] + rounding) if allowed else math.inf
        return cls(float(statistic), math.log(pvalue), pvalue, critical, pvalue <= alpha, replicates)

    @classmethod
    def from_tail(cls, statistic: float, law: WeightedChiSquare, alpha: float, draws: Array) -> "Verdict":
        log_pvalue = law.log_survival(statistic)
        pvalue = max(math.exp(log_pvalue), float(np.finfo(np.float64).tiny))
        reject = log_pvalue <= math.log(alpha)
        return cls(float(statistic), log_pvalue, pvalue, law.upper_quantile(alpha), reject, draws)


def can_reject(alpha: float, n_resamples: int) -> bool:
    return alpha >= 1 / (n_resamples + 1)


def combine_views(verdicts: list[Verdict], weights: list[float], alpha: float) -> tuple[Verdict, int]:
    """Calibrate jointly views whose replicates come from the same draws, and find the one that saw most.

    The joint statistic is -log10 of the weighted harmonic mean of their p-values. The smallest decides it,
    but views that agree add up.
    """
    samples = np.array([np.append(verdict.statistic, verdict.null_distribution) for verdict in verdicts])
    total = samples.shape[1]
    at_least = np.array([total - np.searchsorted(np.sort(sample), sample) for sample in samples])
    at_least[:, 0] = [round(verdict.pvalue * total) for verdict in verdicts]
    # Ranks cannot tell a glaring departure from a view's most extreme null draw. An exponential tail can.
    ordered = np.sort(samples, axis=1)
    lead, spread = ordered[:, -1] - ordered[:, -2], ordered[:, :-1].std(axis=1)
    beyond = np.exp(-lead / np.maximum(spread, lead / _MOST_LEAD + np.finfo(np.float64).tiny))
    pvalues = np.where(at_least == 1, beyond[:, None], at_least) / total
    joint = np.log10(np.average(1 / pvalues, axis=0, weights=weights))
    return Verdict.from_replicates(joint[0], joint[1:], alpha), int(pvalues[:, 0].argmin())
