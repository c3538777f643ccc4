"""`knt sketch` and its actions."""

import os
import shlex
from argparse import Namespace
from functools import reduce
from pathlib import Path

import knt_dask as knt
from knt_dask.cli import flags, outputs, wording
from knt_dask.cli.command import Command, Status
from knt_dask.cli.flags import Flag
from knt_dask.cli.terminal import Terminal
from knt_dask.cli.work import Work

SAMPLE = flags.FlagGroup(
    "the sketch",
    Flag("sigma", "SIGMA", "the bandwidth; set from the data if absent", flags.number),
    *flags.TEST.only("landmarks", "nan_policy", "rng").flags,
)
EMPTY = flags.FlagGroup(
    "parts", Flag("empty", None, "take only the landmarks from DATA, to start parts that will merge")
)
UPDATE = flags.TEST.only("nan_policy")
RESULT = flags.TEST.only("alpha")
_RUNNING = flags.RUNNING.only("output", "scheduler", "json")
_CREATE_OUT = flags.Positional("out", "OUT", "the file to write; without one, show the result", nargs="?")
_UPDATE_SKETCH = flags.Positional("sketch", "SKETCH", "the sketch; with --output it is left as it is")
_MERGE_SKETCHES = flags.Positional("sketches", "SKETCH", "parts that started from one empty sketch", nargs="+")


def create(args: Namespace, terminal: Terminal) -> Status:
    path = outputs.chosen_output(args)
    if _is_sketch(args.data):
        if path is not None:
            raise knt.InputError(f"{args.data} is a sketch. Add rows to it with `knt sketch update SKETCH DATA`.")
        return _show_result(knt.Sketch.load(args.data), args.data, args, terminal)
    if path is not None:
        _check_new(path, args)
    elif "empty" in args:
        raise knt.InputError("An empty sketch has no result. Name the file to write, with --output.")
    with Work(args, terminal) as work:
        source = work.open(args.data)
        sketch = knt.Sketch.from_sample(source, **SAMPLE.given(args))
        if "empty" not in args:
            sketch.update(source, **UPDATE.given(args))
    if path is None:
        return _show_result(sketch, source.name, args, terminal)
    return _save(sketch, path, args, terminal)


def update(args: Namespace, terminal: Terminal) -> Status:
    path = getattr(args, "output", args.sketch)
    before, sketch = _stamp(path), knt.Sketch.load(args.sketch)
    _check_replaceable(path, args)
    for batch in args.batches:
        with Work(args, terminal) as work:
            sketch.update(work.open(batch), **UPDATE.given(args))
    if _stamp(path) != before:
        raise knt.InputError(f"Something else wrote {path} meanwhile, so these rows were not added. Run this again.")
    return _save(sketch, path, args, terminal)


def merge(args: Namespace, terminal: Terminal) -> Status:
    if "output" not in args:
        raise knt.InputError("Name the file to write with --output, as in `knt sketch merge a.knt b.knt -o all.knt`.")
    _check_replaceable(args.output, args)
    return _save(reduce(knt.Sketch.merge, map(knt.Sketch.load, args.sketches)), args.output, args, terminal)


def show(args: Namespace, terminal: Terminal) -> Status:
    return _show_result(knt.Sketch.load(args.sketch), args.sketch, args, terminal)


def _is_sketch(path: str | Path) -> bool:
    return os.path.isfile(path) and outputs.loads(knt.Sketch.load, Path(path))


def _check_replaceable(path: str, args: Namespace) -> None:
    outputs.check_file(path, args, "a sketch", _is_sketch)


def _check_new(path: str, args: Namespace) -> None:
    """A sketch may be all that is left of its stream."""
    _check_replaceable(path, args)
    if _is_sketch(os.path.expanduser(path)):
        raise knt.InputError(
            f"{path} is a sketch already. Add rows with `knt sketch update`, see its result with `knt sketch show`, "
            "or remove it to start anew."
        )


def _stamp(path: str) -> tuple[int, int] | None:
    try:
        status = os.stat(os.path.expanduser(path))
    except OSError:
        return None
    return status.st_ino, status.st_mtime_ns


def _save(sketch: "knt.Sketch", path: str, args: Namespace, terminal: Terminal) -> Status:
    sketch.save(path)
    if terminal.gave_json(sketch):
        return Status.DONE
    if "empty" in args:
        terminal.line(
            f"Wrote an empty sketch. Start each part with: knt sketch update {shlex.quote(path)} DATA -o PART"
        )
    else:
        terminal.say(wording.stored("sketch", path, sketch.n, sketch.d))
        terminal.line(f"See its result with: knt sketch show {shlex.quote(path)}")
    return Status.DONE


def _show_result(sketch: "knt.Sketch", name: str, args: Namespace, terminal: Terminal) -> Status:
    result = sketch.result(**RESULT.given(args))
    if not terminal.gave_json(result):
        wording.show_result(terminal, name, result)
    return Status.DONE


_ACTIONS = (
    Command(
        "create",
        "Sketch the first rows of a stream. The word create may be left out.",
        "It draws the landmarks from DATA, adds the rows, and never replaces a sketch.",
        usage="DATA [OUT]",
        examples=("knt sketch create monday.zarr week.knt", "cat rows.csv | knt sketch -"),
        takes=(flags.DATA, _CREATE_OUT, _RUNNING, SAMPLE, EMPTY, RESULT, flags.READING),
        run=create,
    ),
    Command(
        "update",
        "Add batches to a sketch: all of them, or none if one fails.",
        usage="SKETCH DATA...",
        examples=("knt sketch update week.knt tuesday.zarr", "knt sketch update empty.knt east.zarr -o east.knt"),
        takes=(_UPDATE_SKETCH, flags.DATA._replace(name="batches", nargs="+"), _RUNNING, UPDATE, flags.READING),
        run=update,
    ),
    Command(
        "merge",
        "Join sketches that share their landmarks.",
        usage="SKETCH... -o FILE",
        examples=("knt sketch merge east.knt west.knt -o all.knt",),
        takes=(_MERGE_SKETCHES, flags.RUNNING.only("output", "json")),
        run=merge,
    ),
    Command(
        "show",
        "Test all the rows so far.",
        "Each look has its own chance of a false alarm, and the MMD is a lower bound.",
        usage="SKETCH",
        examples=("knt sketch show week.knt",),
        takes=(flags.Positional("sketch", "SKETCH", "the sketch"), flags.RUNNING.only("json"), RESULT),
        run=show,
    ),
)

COMMAND = Command(
    "sketch",
    "Test a stream batch by batch, in constant memory.",
    "A sketch holds real rows, so guard it like the data. Give it one writer at a time: jobs that run side by side "
    "each start from one empty sketch (create --empty), and their parts are merged.",
    examples=tuple(action.examples[0] for action in _ACTIONS),
    actions=_ACTIONS,
    implied=True,
)
