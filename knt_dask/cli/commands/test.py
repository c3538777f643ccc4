"""`knt test`."""

from argparse import ArgumentParser, Namespace

import knt_dask as knt
from knt_dask.cli import flags, inputs, outputs, wording
from knt_dask.cli.commands.base import Command
from knt_dask.cli.status import Status
from knt_dask.cli.terminal import Terminal


def declare(parser: ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help=flags.DATA_HELP)
    flags.declare(parser, [flags.RUNNING, flags.TEST, flags.READING])


def run(args: Namespace, terminal: Terminal) -> Status:
    outputs.check_page(args)
    keywords = inputs.test_keywords(args, terminal)
    with inputs.working(args, terminal):
        source = inputs.open_source(args.data, args, terminal)
        result = knt.normality_test(source, **keywords)
    terminal.notices(result.notices)
    if "json" in args:
        terminal.json(result.to_dict())
    else:
        wording.show_result(terminal, source.name, result)
    return Status.DONE


COMMAND = Command(
    "test",
    "Test the rows for normality, and measure how far off they are.",
    "The exit status is 0 whatever the verdict: to stop a pipeline, use `knt validate`.",
    usage="DATA",
    examples=(
        "knt test embeddings.zarr",
        "knt test latents.npy --mean 0 --cov 1",
        "knt test cells.zarr --variable obsm/X_pca --html report.html",
    ),
    declare=declare,
    run=run,
)
