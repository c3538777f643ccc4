"""The exceptions and the warning that users catch."""

import sys
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """The data or an option cannot be used. The message names the cause and the fix. It is a `ValueError`."""


class TemporaryError(InputError):
    """A store or a scheduler could not be reached. The same call may succeed later, so it is worth a retry.

    It is an `InputError` too, so catch it first.
    """


class KntWarning(UserWarning):
    """Something may make a verdict wrong. The result's `notices` hold the same words. It is a `UserWarning`."""


class Doubt(str):
    """A notice of something that may make a verdict wrong, which is therefore also raised as a warning."""


class Caution(Doubt):
    """A doubt that the data itself raises, and that belongs beside the verdict."""


def warn_of(notices: Iterable[str]) -> None:
    """The warnings point at the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("knt_dask."):
        frame, level = frame.f_back, level + 1
    for notice in dict.fromkeys(notices):
        if isinstance(notice, Doubt):
            warnings.warn(str(notice), KntWarning, stacklevel=level)
