"""`knt rank`."""

from argparse import Namespace
from typing import TYPE_CHECKING

import knt_dask as knt
from knt_dask.cli import flags, outputs, wording
from knt_dask.cli.command import Command, Status
from knt_dask.cli.flags import Flag
from knt_dask.cli.terminal import Terminal
from knt_dask.cli.work import Work
from knt_dask.wording import interval, pvalue

if TYPE_CHECKING:
    from knt_dask.rank import RankResult

SEARCH = flags.FlagGroup(
    "the search",
    Flag("max_rank", "N", "the highest rank to try; 100 if absent", flags.whole_number),
    Flag("tolerance", "MMD", "reject a rank only if its MMD is significantly above this", flags.number),
    Flag("alpha", "LEVEL", "the level of each test; exp(-0.125 n^0.45) if absent", flags.number),
)


_TEST = flags.TEST.without("mean", "cov", "rank", "whiten", "alpha")


def run(args: Namespace, terminal: Terminal) -> Status:
    outputs.check_checkpoint(args)
    with Work(args, terminal) as work:
        source, related = work.open_related(args.data)
        result = knt.select_rank(source, **flags.TEST.given(args) | SEARCH.given(args), **related)
    if not terminal.gave_json(result):
        _show(terminal, source.name, result)
    return Status.DONE


def _show(terminal: Terminal, name: str, result: "RankResult") -> None:
    terminal.say(wording.heading(name, result.n, result.d, result.n_omitted))
    terminal.say()
    rows = [
        (
            str(test.rank),
            f"{test.mmd:.3g}",
            interval(test.mmd_interval),
            pvalue(test.pvalue),
            "rejected" if test.reject else "not rejected",
        )
        for test in result.tests
    ]
    terminal.table([("rank", "MMD", "95% interval", "p-value", "verdict"), *rows])
    terminal.say()
    rule = f"level {result.alpha:.3g}" + ("" if result.tolerance is None else f", tolerance {result.tolerance:g}")
    if result.all_rejected:
        terminal.say(f"No rank found: every rank up to {result.max_rank} was rejected ({rule}).", style="bold yellow")
        terminal.say("Look for the rank at which the MMD stops falling, and give a --tolerance just above that MMD.")
    else:
        terminal.say(f"Selected rank: {result.rank}, the lowest that was not rejected ({rule}).", style="bold green")
    terminal.cautions(result.notices)


COMMAND = Command(
    "rank",
    "Find the lowest rank of covariance that fits the rows.",
    "It tests rank 1, 2, 3 and so on, and stops at the first that is not rejected. If all are rejected it says so "
    "and still exits with 0; all_rejected in the JSON tells the two cases apart.",
    usage="DATA",
    examples=("knt rank embeddings.zarr", "knt rank embeddings.zarr --max-rank 50 --tolerance 0.01"),
    takes=(flags.DATA, SEARCH, flags.RUNNING.only("scheduler", "json"), _TEST, flags.RELATED, flags.READING),
    run=run,
)
