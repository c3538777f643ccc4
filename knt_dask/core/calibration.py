"""From a statistic and its null distribution to a verdict."""

import math
from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.tails import WeightedChiSquare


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


def combine_views(verdicts: list[Verdict], alpha: float) -> tuple[Verdict, int]:
    """Calibrate the smallest p-value of views whose replicates come from the same draws.

    The joint statistic is -log10 of that p-value. Returns its verdict and the index of the view behind it.
    """
    samples = np.array([np.append(verdict.statistic, verdict.null_distribution) for verdict in verdicts])
    total = samples.shape[1]
    at_least = np.array([total - np.searchsorted(np.sort(sample), sample) for sample in samples])
    at_least[:, 0] = [round(verdict.pvalue * total) for verdict in verdicts]
    # Each view has a most extreme draw of its own. Standard scores order those, within less than one rank.
    spread = np.maximum(samples.std(axis=1, keepdims=True), np.finfo(np.float64).tiny)
    scores = (samples - samples.mean(axis=1, keepdims=True)) / spread
    evidence = -np.log10((at_least - scores / (2 * math.sqrt(total)) / total) / total)
    joint = evidence.max(axis=0)
    return Verdict.from_replicates(joint[0], joint[1:], alpha), int(evidence[:, 0].argmax())
