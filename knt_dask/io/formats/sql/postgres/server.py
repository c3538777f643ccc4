"""Read-only transactions on a PostgreSQL server, whose password stays out of every name and message."""

import re
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import lru_cache
from threading import get_ident
from types import ModuleType
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from knt_dask.errors import InputError, TemporaryError
from knt_dask.io.source import PIECE_BYTES
from knt_dask.io.storage.credentials import scrub
from knt_dask.io.wording import needs_package
from knt_dask.wording import printable

LOCK_SECONDS = 30.0

_HOST = r"(?:\[[^\]@/]*\]|[^:,@/?\[]*)(?::\d*)?"
_URL = re.compile(
    rf"[\w+]+://(?P<user>[^@/?]*@)?(?P<place>{_HOST}(?:,{_HOST})*(?:/[^@?]*)?)(?:\?(?P<settings>\w+=.*))?", re.S
)
# Those in the URL come later, and so win. Without keepalives, a server that vanishes is awaited for hours.
_DEFAULTS = "connect_timeout=30&keepalives_idle=60&keepalives_interval=10&fallback_application_name=knt_dask"
# libpq gives no code for a connection that fails.
_AWAY = re.compile(
    "Connection refused|time(d )?out|could not translate|closed the connection|reset by peer|No route|unreachable"
    "|No such file|database system is|too many (clients|connections)|connection slots"
)
_GAVE_WAY = re.compile("lock timeout|conflict with recovery")
_DRIVER_WORDS = re.compile(r"^[A-Z_]+: |\[libpq\] |Failed to \w+( query)?: |Execution error \S+ |\b(ERROR|FATAL):  ")


@dataclass(frozen=True, repr=False)
class Server:
    name: str
    url: str
    secrets: tuple[str, ...]

    @classmethod
    def at(cls, url: str) -> "Server":
        parts = _URL.fullmatch(url)
        if not parts:  # then no part of it is safe to show
            raise InputError(
                "The URL is not of the form postgresql://user:password@host:port/database. "
                "In a password, write @ as %40, / as %2F and ? as %3F, or else put it in PGPASSWORD."
            )
        user, settings = parts["user"] or "", parts["settings"] or ""
        # A stray & cuts a password in two, so all that follows one is hidden.
        later = re.split("[&=]", settings.partition("password=")[2])
        given = [user[:-1].partition(":")[2], *later]
        return cls(
            f"postgresql://{printable(parts['place'])}",
            f"postgresql://{user}{parts['place']}?{_DEFAULTS}&{settings}{'&' if settings else ''}client_encoding=UTF8",
            tuple({form for text in given if text for form in (text, unquote(text))}),
        )


class Transaction:
    """Sees the database as of one moment: its own start, or that of the transaction that exported `snapshot`."""

    def __init__(self, server: Server, snapshot: str | None = None) -> None:
        try:
            import adbc_driver_manager as manager
            import adbc_driver_postgresql as driver
        except ImportError:
            raise needs_package(server.name, "adbc-driver-postgresql", "is a PostgreSQL database") from None
        self.server, self._manager = server, manager
        try:
            self._database = _shared(driver, server, snapshot, get_ident()) if snapshot else driver.connect(server.url)
            self._connection = manager.AdbcConnection(self._database)
        except manager.Error as error:
            kind = TemporaryError if _AWAY.search(str(error)) else InputError
            raise kind(
                f"No connection could be made to {server.name} ({self._cause(error)}). "
                "Check that the server is running, and the URL, user and password."
            ) from None
        try:
            self.execute("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
            if snapshot is not None:
                self.execute(f"SET TRANSACTION SNAPSHOT {literal(snapshot)}")
            self.execute(f"SET LOCAL lock_timeout = {round(1000 * LOCK_SECONDS)}")
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._connection.close()

    def execute(self, sql: str) -> None:
        with self._explained(), self._statement(sql) as statement:
            statement.execute_update()

    def batches(self, sql: str) -> Generator[pa.RecordBatch, None, None]:
        """The driver fetches them with COPY in binary."""
        with self._explained(), self._statement(sql) as statement:
            statement.set_options(**{"adbc.postgresql.batch_size_hint_bytes": str(PIECE_BYTES // 2)})
            with pa.RecordBatchReader.from_stream(statement.execute_query()[0]) as reader:
                yield from reader

    def column_names(self, sql: str) -> list[str]:
        with self._explained(), self._statement(sql) as statement:
            return pa.schema(statement.execute_schema()).names

    def rows(self, sql: str) -> list[tuple[Any, ...]]:
        return [
            row
            for batch in self.batches(sql)
            for row in zip(*(each.to_pylist() for each in batch.columns), strict=True)
        ]

    @contextmanager
    def _statement(self, sql: str) -> Iterator[Any]:
        with closing(self._manager.AdbcStatement(self._connection)) as statement:
            statement.set_sql_query(sql)
            yield statement

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (self._manager.Error, pa.ArrowException, OSError) as error:
            raise self._failure(error) from None

    def _failure(self, error: Exception) -> InputError:
        name, cause = self.server.name, self._cause(error)
        if "SET TRANSACTION SNAPSHOT" in str(error):
            return TemporaryError(
                f"The snapshot of {name} has ended, as it does with the source or its connection. Open the data "
                "again. If the server's idle_in_transaction_session_timeout is shorter than the run, raise it."
            )
        # A failure in the middle of the rows comes without its code, so the connection itself is asked.
        if not self._is_connected():
            return TemporaryError(f"The connection to {name} was lost ({cause}). Check the server, then run again.")
        if _GAVE_WAY.search(cause) or getattr(error, "sqlstate", None) in ("55P03", "40001"):
            return TemporaryError(f"Reading {name} had to give way to other work ({cause}). Run again later.")
        return InputError(
            f"{name} refused a statement ({cause}). Check the user's rights, and that a query is one SELECT."
        )

    def _is_connected(self) -> bool:
        try:
            with self._statement("ROLLBACK") as statement:
                statement.execute_update()
        except self._manager.Error:
            return False
        return True

    def _cause(self, error: Exception) -> str:
        first_line = _DRIVER_WORDS.sub("", str(error)).partition("\n")[0]
        return scrub(Exception(first_line), self.server.secrets)


@lru_cache(maxsize=64)
def _shared(driver: ModuleType, server: Server, snapshot: str, thread: int) -> Any:
    """The driver's copy of the catalogue of types, which takes far longer than a connection, and holds none."""
    return driver.connect(server.url)


def literal(text: str) -> str:
    return "E'" + text.replace("\\", "\\\\").replace("'", "''") + "'"
