"""The gate's checks and views over a stream, with a budget of false alarms and a memory."""

import os
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any, Self, Unpack

from knt_dask import checks
from knt_dask.checks import GateNanPolicy
from knt_dask.core.records import Public, with_notices
from knt_dask.errors import Doubt, InputError, TemporaryError, warn_of
from knt_dask.reading import ReadingOptions, checked_reading
from knt_dask.runtime.locks import locked
from knt_dask.validation import storage
from knt_dask.validation.baseline import Baseline
from knt_dask.validation.batch_names import key_text, time_text
from knt_dask.validation.monitor.damage import DamageWatch
from knt_dask.validation.monitor.evidence import DriftWatch
from knt_dask.validation.monitor.history import COLUMNS
from knt_dask.validation.monitor.measuring import read_batch
from knt_dask.validation.monitor.state import MonitorState, monitor_rule, watchable
from knt_dask.validation.monitor.step import MonitorStep
from knt_dask.validation.rule import INCONCLUSIVE

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_SHORTEST_RUN, _LONGEST_RUN = 20, 10**12
# The updates since the last save are kept up to this size, in case another writer comes between.
_MOST_UNSAVED_BYTES, _UPDATE_BYTES = 2**27, 2**12
_OF_VERSION_2 = Doubt("The baseline is of version 2, so single rows are not ranked. Fit it again to see more drift.")


class Monitor(metaclass=Public):
    """Watch a stream of batches for drift and damage. Evidence adds up over batches of any size, from one row.

    Its file holds the baseline and the latest rows, so guard it like the data.

    Parameters
    ----------
    baseline
        A `Baseline`, the path of one, or a table of trusted rows to fit one on.
    run_length
        The budget: at least so many healthy rows pass between false alarms, on average. A batch that is longer than
        a hundredth of it counts as a hundredth, so that at most 1% of large healthy batches alarm.
    fail_on
        What raises an alarm: "drift", "damage", a kind of finding, or a list of these. By default the first two do.
    allow
        For kinds of damage that count rows, the share of the stream that raises no alarm.
    nan_policy
        As for `validate`.

    Attributes
    ----------
    n
        The rows seen so far.
    history
        A pandas data frame with a line for each of the last 20,000 updates.
    last
        The latest `MonitorStep`, or None.
    notices
        What may make the budget or the verdicts less sure.

    Examples
    --------
    >>> import numpy as np, knt_dask as knt
    >>> rng = np.random.default_rng(0)
    >>> monitor = knt.Monitor(knt.Baseline.fit(rng.normal(size=(1000, 8))))
    >>> [monitor.update(rng.normal(shift, size=(50, 8))).alarm for shift in (0, 0, 1)]
    [False, False, True]
    """

    def __init__(
        self,
        baseline: Baseline | storage.Location,
        *,
        run_length: int = 100_000,
        fail_on: str | Collection[str] | None = None,
        allow: Mapping[str, float] | None = None,
        nan_policy: GateNanPolicy = "flag",
    ) -> None:
        trusted = watchable(baseline, nan_policy)
        rule = monitor_rule(trusted, fail_on, allow)
        if INCONCLUSIVE in rule.fail_on:
            raise InputError('`fail_on` cannot take "inconclusive" in a monitor, which waits until it has enough rows.')
        if isinstance(run_length, float) and run_length % 1 == 0:
            run_length = int(run_length)
        run_length = checks.count("run_length", run_length, _SHORTEST_RUN, _LONGEST_RUN)
        damage = DamageWatch(trusted, rule, checks.nan_policy(nan_policy, can_flag=True), run_length)
        self._begin(MonitorState(damage, DriftWatch(trusted, run_length)))
        warn_of(self.notices)

    def _begin(self, state: MonitorState) -> None:
        self._state, self._unsaved_bytes = state, 0
        self._unsaved: list[Callable[[MonitorState], Any]] = []

    @property
    def baseline(self) -> Baseline:
        return self._state.drift.baseline

    @property
    def run_length(self) -> int:
        return self._state.drift.run_length

    @property
    def n(self) -> int:
        return self._state.n

    @property
    def last(self) -> MonitorStep | None:
        return self._state.history.last

    @property
    def history(self) -> "pd.DataFrame":
        import pandas as pd

        frame = pd.DataFrame(self._state.history.records(), columns=COLUMNS)
        frame["time"] = pd.to_datetime(frame["time"], format="ISO8601", utc=True)
        return frame.astype({"onset": "Int64", "alarm": bool, "is_new": bool, "evidence": float})

    @property
    def notices(self) -> tuple[str, ...]:
        baseline, found = self.baseline, list[str](map(Doubt, self.baseline._doubts))
        if baseline._novelty is None:
            found.append(_OF_VERSION_2)
        if self.run_length > baseline.n:
            found.append(
                f"The run length of {self.run_length:,} is longer than the baseline's {baseline.n:,} rows, so the "
                "budget is an extrapolation. It errs on the safe side. More trusted rows would show drift sooner."
            )
        return tuple(found)

    def update(
        self, batch: Any, *, key: Any = None, time: Any = None, id: Any = None, **read_options: Unpack[ReadingOptions]
    ) -> MonitorStep:
        """Take the next batch. Damage alarms at once, and drift when its evidence has added up.

        An alarm for drift stands while its rows are in the windows, which span 6,400 rows, or until `reset`.

        Parameters
        ----------
        batch, **read_options
            As `data` in `validate`. Of over 4,096 rows, all are checked for damage, on Dask, and a sample for drift.
        key
            A name for the batch, such as its date. A batch whose key or content is in the history is not counted
            again. Content alone tells only from four different rows up.
        time
            When the batch was made: a date, a time, ISO 8601 text or seconds since 1970. It is only recorded.
        id
            Each row's id, as for `score_rows`. Findings then have `ids` beside their `rows`.

        Returns
        -------
        MonitorStep
            Whether there is an alarm, when the change began, and the findings.

        Examples
        --------
        >>> import numpy as np, knt_dask as knt
        >>> rows = np.random.default_rng(0).normal(size=(1100, 8))
        >>> monitor = knt.Monitor(knt.Baseline.fit(rows[:1000]))
        >>> [monitor.update(rows[1000:], key="2031-05-01").repeated for _ in range(2)], monitor.n
        ([False, True], 100)
        """
        key, time = None if key is None else key_text(key), time_text(time)
        read = read_batch(batch, self.baseline, id, checked_reading(Monitor.update, read_options))
        step: MonitorStep = self._apply(partial(MonitorState.take, batch=read, key=key, time=time), read.values.nbytes)
        warn_of(step.notices)
        return step

    def watch(
        self,
        source: Any,
        *,
        id: str | None = None,
        save: storage.Location | None = None,
        poll: float = 1.0,
        idle: float | None = None,
        **read_options: Unpack[ReadingOptions],
    ) -> Iterator[MonitorStep]:
        """Follow a source, and yield the step of each batch as it arrives.

        Parameters
        ----------
        source, **read_options
            An iterator of batches, an Arrow stream, JSON Lines on a pipe, a folder that gains files, or a Zarr store
            that gains rows. In a folder or a store, the monitor goes on from where it stopped.
        id
            The column or variable of ids.
        save
            Where to save the monitor after each batch, before its step is yielded.
        poll, idle
            The seconds between looks at a folder or a store, and how long it may go without new data before the
            iteration ends. With `idle=0` it takes what is there, and by default it waits for ever.
        """
        from knt_dask.io.following import follow

        reading = checked_reading(Monitor.watch, read_options)
        arrivals = follow(
            source,
            cursor=self._state.cursor,
            poll=poll,
            idle=idle,
            opener=partial(self.baseline._recipe.open, spare=[id] if id else []),
            **reading,
        )
        for arrival in arrivals:
            step = self.update(arrival.data, key=arrival.key, id=id, **({} if arrival.opened else reading))
            if arrival.cursor is not None:
                self._apply(partial(_move_cursor, arrival.cursor))
            if save is not None:
                self.save(save)
            yield step

    def reset(self, baseline: Baseline | storage.Location | None = None) -> None:
        """Forget the evidence, and keep the history. After an intended change, give the new `baseline` too."""
        trusted = None if baseline is None else watchable(baseline, self._state.damage.nan_policy)
        if trusted is not None:
            monitor_rule(trusted, self._state.damage.rule.fail_on, self._state.damage.rule.allow)
        self._apply(partial(MonitorState.forget, baseline=trusted))

    def save(self, path: storage.Location) -> None:
        """Write the monitor, atomically and under a lock.

        If another writer has saved this monitor there since it was loaded, the two writers' batches are joined.

        Notes
        -----
        The header holds the settings, the counts, the latest test of each window and the place in a followed source.

        - ``baseline/*``: the baseline, whose header is the field ``baseline``.
        - ``numbers`` and ``table``: the numbers and the ranks of the last 6,400 rows that were scored.
        - ``recent``: the last of those rows in full, up to 2²⁰ values. ``sums``: the fading sums of the features.
        - ``waiting`` and ``gaps``: the rows of small batches that are not yet judged together, and their missing cells.
        - ``history`` and ``ids``: JSON text. Only the last 200 updates with findings keep their words.
        """
        with locked(path):
            if (stored := self._saved_by_another(path)) is not None:
                if self._unsaved_bytes > _MOST_UNSAVED_BYTES:
                    raise InputError(
                        "Another writer has saved this monitor, and too many rows have come since to join the two. "
                        "Save this one under another name, and in future save more often."
                    )
                for change in self._unsaved:
                    change(stored)
                self._state = stored
            self._state.write(path)
            self._begin(self._state)

    @classmethod
    def load(cls, path: storage.Location) -> Self:
        """Read a saved monitor. A damaged file, or one from a newer version, raises InputError."""
        monitor = cls.__new__(cls)
        with storage.opened(path, "monitor") as file:
            monitor._begin(MonitorState.read(file))
        return monitor

    @classmethod
    @contextmanager
    def open(
        cls, path: storage.Location, baseline: Baseline | storage.Location | None = None, **settings: Any
    ) -> Iterator[Self]:
        """For a `with` block: lock the file, load it, and save it at the end.

        If there is no file yet, the monitor is made from `baseline` and the other settings. Otherwise they are ignored.
        """
        with locked(path):
            monitor = cls.load(path) if baseline is None or storage.exists(path) else cls(baseline, **settings)
            yield monitor
            monitor.save(path)

    def to_dict(self) -> dict[str, Any]:
        """A description as strict JSON, with the latest step and without any row."""
        state = self._state
        return {
            "n": self.n,
            "n_updates": state.history.n_updates,
            "n_alarms": state.history.n_alarms,
            "alarm": bool(state.standing),
            "evidence": state.drift.strongest.evidence,
            "run_length": self.run_length,
            "fail_on": list(state.damage.rule.fail_on),
            "allow": dict(state.damage.rule.allow),
            "nan_policy": state.damage.nan_policy,
            "baseline": self.baseline.to_dict(),
            "last": None if self.last is None else self.last.to_dict(),
            "notices": list(self.notices),
        }

    def to_html(self, path: storage.Location) -> None:
        """Write one self-contained page, with the evidence over time, the alarms and their onsets."""
        from knt_dask.reports.monitor_page import render

        storage.write_text(path, render(self.to_dict(), self._state.history, self.baseline._name))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the evidence over time on these Matplotlib axes, or on new ones, and return them."""
        from knt_dask.reports import monitor_page, plots

        return plots.plot({"evidence": partial(monitor_page.evidence_picture, self._state.history)}, ax, None)

    def to_prometheus(self, path: storage.Location) -> None:
        """Write the metrics as a text file for the node exporter, atomically. It takes the extra `prometheus`."""
        from knt_dask.validation.monitor.metrics import metrics_text

        storage.write_atomically(path, metrics_text(self.to_dict(), os.path.splitext(os.path.basename(path))[0]))

    def __repr__(self) -> str:
        history = self._state.history
        text = (
            f"Monitor(n={self.n}, updates={history.n_updates}, alarms={history.n_alarms}, run_length={self.run_length})"
        )
        return with_notices(text, self.notices)

    def _apply(self, change: Callable[[MonitorState], Any], size: int = 0) -> Any:
        result = change(self._state)
        if self._state.revision:  # else no other writer can have it
            self._unsaved_bytes += size + _UPDATE_BYTES
            self._unsaved.append(change)
            if self._unsaved_bytes > _MOST_UNSAVED_BYTES:
                self._unsaved.clear()
        return result

    def _saved_by_another(self, path: storage.Location) -> MonitorState | None:
        if not (self._state.revision and storage.exists(path)):
            return None
        try:
            with storage.opened(path, "monitor") as file:
                is_other = (
                    file.header["lineage"] == self._state.lineage and file.header["revision"] != self._state.revision
                )
                return MonitorState.read(file) if is_other else None
        except TemporaryError:
            raise
        except InputError:
            return None


def _move_cursor(cursor: dict[str, Any], state: MonitorState) -> None:
    state.cursor = cursor
