"""The commands, in the order of the help. A new one is a file here and an entry in `COMMANDS`."""

from knt_dask.cli.commands import demo, rank, test

COMMANDS = (test.COMMAND, rank.COMMAND, demo.COMMAND)
