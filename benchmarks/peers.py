"""knt.normality_test beside other libraries: python -m benchmarks.peers [timing | power]

Each test runs in a process of its own, under a limit of time and memory. Prints Markdown tables.
"""

import argparse
import shutil
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

from benchmarks.peer_runs import contenders

R_MODES = {"R energy": "test", "R energy, statistic alone": "statistic", "R energy, shared null": "shared"}
TIMED = [
    "knt",
    "pingouin",
    "pingouin, float32",
    "R energy",
    "R energy, statistic alone",
    "hyppo FSSD",
    "goodpoints CTT",
]
SCORED = [*(name for name in contenders.TESTS if name != "pingouin, float32"), "R energy, shared null"]
TARGET_SHAPE = (10_000, 64)
REPEATS = 2
MOST_BYTES = min(8e9, psutil.virtual_memory().total / 2)


class Outcome(NamedTuple):
    seconds: np.ndarray
    rejected: np.ndarray
    peak_bytes: int
    failure: str
    """Why the process did not finish its samples, if it did not."""


def gaussian(rng: np.random.Generator, n: int, d: int) -> np.ndarray:
    return rng.standard_normal((n, d))


def mixture(rng: np.random.Generator, n: int, d: int) -> np.ndarray:
    rows = gaussian(rng, n, d)
    rows[:, 0] = 0.6 * rows[:, 0] + 0.8 * rng.choice([-1, 1], n)
    return rows


LAWS = {
    "Gaussian": gaussian,
    "Mixture": mixture,
    "Skew": lambda rng, n, d: (rng.gamma(25, size=(n, d)) - 25) / 5,
    "Student": lambda rng, n, d: gaussian(rng, n, d) * np.sqrt(28 / rng.chisquare(30, (n, 1))),
    "Uniform": lambda rng, n, d: rng.uniform(-(3**0.5), 3**0.5, (n, d)),
}


def write_samples(path: Path, laws: list[str], n: int, d: int) -> None:
    rng = np.random.default_rng([n, d])
    with path.open("wb") as file:
        for law in laws:
            (LAWS[law](rng, n, d) * np.sqrt(contenders.true_variances(d))).tofile(file)


def command(name: str) -> list[str]:
    if name in R_MODES:
        return ["Rscript", str(Path(contenders.__file__).with_name("energy.R")), R_MODES[name]]
    return [sys.executable, contenders.__file__, name]


def watch(process: psutil.Popen, seconds: float) -> tuple[int, str]:
    """Its peak resident memory, and the limit at which it was ended, if any."""
    peak, limit, deadline = 0, "", time.monotonic() + seconds
    while process.poll() is None and not limit:
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, process.memory_info().rss)
        if peak > MOST_BYTES:
            limit = f"over {MOST_BYTES / 1e9:.0f} GB"
        elif time.monotonic() > deadline:
            limit = f"over {seconds:g} s"
        time.sleep(0.01)
    if limit:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    return peak, limit


def run(name: str, samples: Path, sizes: tuple[int, int, int], seconds: float) -> Outcome:
    if not shutil.which(command(name)[0]):
        return Outcome(np.empty(0), np.empty(0), 0, "absent")
    printed, errors = samples.with_suffix(".out"), samples.with_suffix(".err")
    with printed.open("w") as out, errors.open("w") as err:
        arguments = [*command(name), str(samples), *map(str, sizes)]
        with psutil.Popen(arguments, stdout=out, stderr=err) as process:
            peak, failure = watch(process, seconds)
    if process.returncode == contenders.ABSENT:
        failure = "absent"
    elif process.returncode and not failure:
        message = errors.read_text()
        failure = "out of memory" if "allocate" in message else "failed"
        print(f"{name}:", *message.splitlines()[-2:], file=sys.stderr)
    return Outcome(*np.array(printed.read_text().split(), float).reshape(-1, 2).T, peak, failure)


def print_table(header: list[str], rows: dict[str, list[str]]) -> None:
    for cells in [header, ["---"] * len(header), *([name, *cells] for name, cells in rows.items())]:
        print("|", " | ".join(cells), "|")
    print(flush=True)


def timing(samples: Path, names: list[str], shapes: list[tuple[int, int]], seconds: float) -> None:
    """The better of two calls. A test that finished none at one shape is spared the larger ones."""
    rows: dict[str, list[str]] = {name: [] for name in names}
    stopped: dict[str, str] = {}
    at_target = {}
    for shape in shapes:
        write_samples(samples, ["Gaussian"] * REPEATS, *shape)
        for name in names:
            if name in stopped:
                rows[name].append(stopped[name])
                continue
            outcome = run(name, samples, (1 if name in R_MODES else REPEATS, *shape), seconds)
            if not len(outcome.seconds):
                rows[name].append(outcome.failure)
                stopped[name] = "absent" if outcome.failure == "absent" else "not tried"
                continue
            rows[name].append(f"{outcome.seconds.min():.3g} s, {outcome.peak_bytes / 1e6:,.0f} MB")
            if shape == TARGET_SHAPE:
                at_target[name] = np.array([outcome.seconds.min(), outcome.peak_bytes])
    print_table(["Test", *(f"{n:,} x {d}" for n, d in shapes)], rows)
    rivals = [costs for name, costs in at_target.items() if name.startswith("pingouin")]
    if rivals and "knt" in at_target:
        speed, memory = np.min(rivals, axis=0) / at_target["knt"]
        print(
            f"At 10,000 x 64, pingouin at its best takes {speed:.1f} times as long as knt (target: 2) "
            f"and {memory:.1f} times the memory (target: 10).\n"
        )


def power(samples: Path, names: list[str], shape: tuple[int, int], runs: int, seconds: float) -> None:
    """Every test sees the same samples. False alarms, being rare, get four times the runs."""
    laws = np.repeat(list(LAWS), [4 * runs if law == "Gaussian" else runs for law in LAWS])
    write_samples(samples, laws.tolist(), *shape)
    rows = {}
    for name in names:
        outcome = run(name, samples, (len(laws), *shape), seconds)
        rows[name] = [outcome.failure or f"{outcome.rejected[laws == law].mean():.2f}" for law in LAWS]
    print_table([f"{shape[0]:,} x {shape[1]}", *LAWS], rows)


def shape(text: str) -> tuple[int, int]:
    n, d = text.split("x")
    return int(n), int(d)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["timing", "power"], help="both if left out")
    parser.add_argument("--shapes", type=shape, nargs="+", metavar="ROWSxCOLUMNS", help="smallest first")
    parser.add_argument("--only", nargs="+", choices=[*contenders.TESTS, *R_MODES], metavar="TEST")
    parser.add_argument("--runs", type=int, default=50, help="samples of each alternative")
    parser.add_argument("--limit", type=float, help="seconds for one process: 15 for timing, 900 for power")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        samples = Path(folder, "samples.bin")
        if args.part != "power":
            shapes = args.shapes or [(1024, 16), TARGET_SHAPE, (65_536, 64)]
            timing(samples, args.only or TIMED, shapes, args.limit or 15)
        if args.part != "timing":
            for size in args.shapes or [(256, 8), (256, 64)]:
                power(samples, args.only or SCORED, size, args.runs, args.limit or 900)


if __name__ == "__main__":
    main()
