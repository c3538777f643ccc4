"""Do the tests notice when a check is changed for the worse? python -m benchmarks.mutation

Each figure of `checks/constants.py` is raised and lowered, and each of some decisions is altered. Every change is made
in a copy of the package, and the checks' tests run until one fails.
"""

import argparse
import os
import random
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from knt_dask.validation.checks import constants

ROOT, CHECKS = Path(__file__).parent.parent, Path("knt_dask/validation/checks")
TESTS = [f"tests/validation/checks/test_{name}.py" for name in ("constants", "check", "breakage", "verdicts", "learn")]
DECISIONS = [
    ("chance.py", "self.rows > most_rows or ", ""),
    ("chance.py", "related.places_in_a_family", "0"),
    ("base.py", "too_far or too_many", "too_many"),
    ("base.py", " or too_many_past_limit(batch.frequency(marked), batch.related)", ""),
    ("marking.py", "check.keeps_sound_rows or ", "True or "),
    ("marking.py", "at[~check.gives_way(rows.take(at), checks[index + 1 :])]", "at"),
    ("marking.py", "elif repair is not None and", "elif False and"),
    ("examples.py", "if self.wary and wary:", "if False:"),
    ("inspection.py", "if ruling.columns is not None and", "if False and"),
    ("inspection.py", "if ruling.marker is not None and", "if False and"),
    ("kinds/repeated_rows/locating.py", "rows > rows[first][groups]", "counts[groups] > 1"),
    ("kinds/missing_values.py", "if seen.incomplete.outweighs(", "if False and seen.incomplete.outweighs("),
    ("kinds/unseen_values.py", " or confined > most_spoiled(len(column))", ""),
]


def mutants():
    """A name, a file, and a change of its text."""
    for name, value in vars(constants).items():
        if name.isupper():
            for factor in (100, 0.01) if name in ("LEVEL", "RARE") else (4, 0.25):
                if name.endswith("RATIO"):
                    changed = value**factor
                elif name == "RANK_ENERGY":
                    changed = 1 - (1 - value) * factor
                else:
                    changed = max(round(value * factor), 1) if isinstance(value, int) else min(value * factor, 1)
                yield f"{name} = {changed:.4g}", "constants.py", lambda text, line=f"{name} = {changed}\n": text + line
    for file, old, new in DECISIONS:
        assert old in (ROOT / CHECKS / file).read_text(), old
        yield f"{file}: {old!r} to {new!r}", file, lambda text, old=old, new=new: text.replace(old, new)


def is_caught(mutant):
    name, file, change = mutant
    with tempfile.TemporaryDirectory() as folder:
        for part in ("knt_dask", "tests", "scripts", "benchmarks"):
            shutil.copytree(ROOT / part, Path(folder, part))
        path = Path(folder, CHECKS, file)
        path.write_text(change(path.read_text()))
        command, environment = [sys.executable, "-m", "pytest", "-x", *TESTS], os.environ | {"PYTHONPATH": folder}
        status = subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=False).returncode
    assert status in (0, 1), f"The tests could not run with {name}."
    print(f"{'caught ' if status else 'MISSED '} {name}", flush=True)
    return status == 1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a regular expression for the changes to make")
    parser.add_argument("--jobs", type=int, default=os.cpu_count())
    parser.add_argument("--sample", type=int, help="make only so many changes, drawn at random")
    options = parser.parse_args()
    chosen = [one for one in mutants() if re.search(options.only, one[0])]
    chosen = random.Random(0).sample(chosen, options.sample) if options.sample else chosen
    with ThreadPoolExecutor(options.jobs) as pool:
        caught = list(pool.map(is_caught, chosen))
    print(f"The tests caught {sum(caught)} of {len(caught)} changes.")


if __name__ == "__main__":
    main()
