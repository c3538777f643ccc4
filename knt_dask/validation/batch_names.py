"""The key and the time that a user gives a batch, as the text that is stored."""

from contextlib import suppress
from datetime import UTC, date, datetime
from typing import Any

from knt_dask.errors import InputError

_LONGEST_KEY = 1000


def key_text(key: Any) -> str:
    text = key.isoformat() if isinstance(key, date) else str(key)
    if not 0 < len(text) <= _LONGEST_KEY:
        raise InputError(f"`key` must be a name of 1 to {_LONGEST_KEY:,} characters, such as the batch's date.")
    return text


def time_text(time: Any) -> str:
    """A time without a zone is taken as UTC."""
    with suppress(ValueError, OverflowError, OSError):
        if time is None or isinstance(time, int | float):
            return (datetime.now(UTC) if time is None else datetime.fromtimestamp(time, UTC)).isoformat()
        moment = datetime.fromisoformat(str(time))
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).astimezone(UTC).isoformat()
    raise InputError(f"`time` must be a date or a time, such as 2031-05-01T06:00, not {time!r:.60}.")
