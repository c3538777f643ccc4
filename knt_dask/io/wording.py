"""Phrases that the readers' messages share. Users' text goes through here, so it stays one plain line."""

import re
from collections.abc import Iterable

from knt_dask.errors import InputError

_MOST_LISTED = 12
_MOST_QUOTED = 60


class EmptyInput(InputError):
    """No rows. Among several parts, such a one is passed over."""

    @classmethod
    def of(cls, name: str) -> "EmptyInput":
        return cls(f"{name} is empty: it has no rows of numbers. Check the step that wrote it.")


def redact(text: str) -> str:
    """Strip the user, password and query from every URL in `text`."""
    text = re.sub(r"://(?:[^/\s:]*:(?!:)[^\s?]*|[^/\s?]*)@", "://", text)
    return re.sub(r"(://[^?\s]*)\?[^\s'\"]*=[^\s'\"]*", r"\1", text)


def printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def quoted(text: object) -> str:
    text = redact(str(text))
    return repr(text if len(text) <= _MOST_QUOTED else text[:_MOST_QUOTED] + "...")


def listed(items: Iterable[str]) -> str:
    items = list(items)
    more = f" and {len(items) - _MOST_LISTED:,} more" if len(items) > _MOST_LISTED else ""
    return ", ".join(items[:_MOST_LISTED]) + more


def names(items: Iterable[object]) -> str:
    return listed(map(quoted, items))


def option(keyword: str, value: object = None) -> str:
    """A keyword with its flag, such as `decimal="," (--decimal ,)`."""
    flag = "--" + keyword.replace("_", "-")
    if value is None:
        return f"{keyword}= ({flag})"
    return f'{keyword}="{value}" ({flag} {value})' if isinstance(value, str) else f"{keyword}={value} ({flag} {value})"


def reason(error: BaseException) -> str:
    """A library's own account of a failure."""
    text = " ".join(redact(str(error)).split()).rstrip(".")
    return printable(text[:200]) or type(error).__name__


def damaged(name: str, error: BaseException | str) -> InputError:
    cause = error if isinstance(error, str) else reason(error)
    return InputError(f"{name} is damaged or cut short ({cause}). Write or copy it again.")


def sparse(name: str) -> InputError:
    return InputError(
        f"{name} is sparse, and data that is mostly zeros is not Gaussian. "
        "Test a dense embedding of it, such as its principal components."
    )
