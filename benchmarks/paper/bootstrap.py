"""The fast bootstrap against the classical one: the null at n = 1,000, and CPU seconds."""

import time

import numpy as np
from scipy.stats import ks_2samp

import knt_dask as knt
from benchmarks.paper.common import ALPHA, STYLES, log_ticks, mixture, panels

N, D = 1000, 10
CALIBRATIONS = {"fast": "multiplier", "classical": "parametric"}
TIMED_REPLICATES = 250


def statistic(rng, run):
    return knt.normality_test(mixture(rng, N, D, "null"), n_resamples=1).statistic


def cpu_seconds(rows, calibration):
    start = time.process_time()
    knt.normality_test(rows, calibration=calibration, n_resamples=TIMED_REPLICATES)
    return time.process_time() - start


def measure(plan):
    rng = np.random.default_rng(0)
    rows, truth = mixture(rng, N, D, "null"), plan.repeat(statistic, "bootstrap", 500)
    laws = {"statistic": truth}
    for name, calibration in CALIBRATIONS.items():
        result = knt.normality_test(rows, calibration=calibration, n_resamples=99 if plan.quick else 999)
        laws[name] = result.null_distribution.tolist()
    for name, draws in laws.items():
        yield {
            "law": name,
            "draws": len(draws),
            "mean": float(np.mean(draws)),
            "95% point": float(np.quantile(draws, 1 - ALPHA)),
            "KS p-value against the statistic": float(ks_2samp(draws, truth).pvalue),
            "values": draws,
        }
    for n in plan.sizes(250, 500, 1000, 2000):
        rows = mixture(rng, n, D, "null")
        seconds = {name: min(cpu_seconds(rows, way) for _ in range(2)) for name, way in CALIBRATIONS.items()}
        yield {"n": n, **seconds, "ratio": seconds["classical"] / seconds["fast"]}


def draw(table):
    figure, ((left, right),) = panels(1, 2)
    laws, times = table.dropna(subset="law"), table.dropna(subset="n")
    bins = np.histogram_bin_edges(np.concatenate(laws["values"].tolist()), 24)
    left.hist(laws["values"].iloc[0], bins, density=True, color="0.82", label="statistic")
    for (name, draws), style in zip(laws[["law", "values"]].to_numpy()[1:], STYLES, strict=False):
        left.hist(draws, bins, density=True, histtype="step", color=style["color"], linewidth=1.5, label=name)
        right.plot(times["n"], times[name], label=name, **style)
    left.set(title=f"The null at n = {N:,}", xlabel="statistic", ylabel="density", axisbelow=True)
    right.set(title=f"{TIMED_REPLICATES} replicates", xlabel="n", ylabel="CPU seconds", yscale="log")
    log_ticks(right, times["n"])
    left.legend(frameon=False)
    return figure
