"""The command's exit statuses."""

from enum import IntEnum


class Status(IntEnum):
    DONE = 0
    FAILED_VALIDATION = 1
    COULD_NOT_RUN = 2
    INTERRUPTED = 130
