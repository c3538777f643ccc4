"""The test in one pass over a stream, in constant memory."""

from dataclasses import dataclass, field, replace
from typing import Any, Self, Unpack

import numpy as np

from knt_dask import checks, limits
from knt_dask.checks import NanPolicy
from knt_dask.core.arrays import Array
from knt_dask.core.folds import Analysis, add, only
from knt_dask.core.moments import Moments
from knt_dask.core.nulls import check_finite, check_spread
from knt_dask.core.records import Public, with_notices
from knt_dask.errors import Doubt, InputError, warn_of
from knt_dask.io import RowSource
from knt_dask.normality.options import Options
from knt_dask.reading import ReadingOptions, open_source
from knt_dask.runtime.driver import analyse
from knt_dask.runtime.table import Table
from knt_dask.validation import storage
from knt_dask.validation.batch_names import key_text
from knt_dask.validation.landmarks import Spread, Units, draw_landmarks
from knt_dask.validation.records import require
from knt_dask.validation.sketch.batches import REMEMBERED, CountedBatches, key_digest
from knt_dask.validation.sketch.sums import SketchFold, SketchResult, StreamSums, sketch_result
from knt_dask.validation.storage import require_few_columns, require_same_columns

# Each of a stream's files may bring its own.
_MOST_NOTICES = 10


@dataclass(kw_only=True, eq=False)
class Sketch(metaclass=Public):
    """Moments and kernel sums of a stream, from which `result` tests whether it is Gaussian.

    Make one with `from_sample` or `load`. It holds real rows of the first sample, so guard its file like the data.

    Attributes
    ----------
    n, d, columns
        The rows so far (landmarks included), the columns, and their names if the sample had any.
    n_omitted
        Rows left out as missing.
    sigma, seed
        The kernel's bandwidth, and the seed that drew the landmarks.

    Examples
    --------
    >>> import numpy as np, knt_dask as knt
    >>> rng = np.random.default_rng(1)
    >>> sketch = knt.Sketch.from_sample(rng.exponential(size=(200, 5)))
    >>> for _ in range(3):
    ...     sketch = sketch.update(rng.exponential(size=(1000, 5)))
    >>> sketch.n, sketch.result().reject
    (3200, True)
    """

    sigma: float
    seed: int
    columns: tuple[str, ...] | None
    n_omitted: int = 0
    _centre: Array
    _held: Array
    """In random order. The first half are the basis; the rest measure the error of the effect size."""
    _sums: StreamSums
    _batches: CountedBatches = field(default_factory=CountedBatches.of)
    _notices: tuple[str, ...] = ()
    """Those of the readers and of a batch that came again, which are not saved."""

    @property
    def n(self) -> int:
        return len(self._held) + self._sums.moments.n + int(np.maximum(self._sums.copies - 1, 0).sum())

    @property
    def d(self) -> int:
        return len(self._centre)

    @classmethod
    def from_sample(
        cls,
        rows: Any,
        *,
        sigma: float | None = None,
        landmarks: int = 1024,
        nan_policy: NanPolicy = "raise",
        rng: int | np.random.Generator | None = 0,
        **read_options: Unpack[ReadingOptions],
    ) -> Self:
        """An empty sketch whose landmarks are drawn from `rows`, which should be typical of the stream.

        The sample enters no sum. It may be streamed with the rest: the landmarks are recognised and left out.
        If the stream lies far from the sample, `result` raises InputError.

        Parameters
        ----------
        rows
            Any `data` that `normality_test` takes.
        sigma
            The bandwidth of the Gaussian kernel: by default 1/trace of the sample's covariance.
        landmarks
            How many rows to set aside. A smaller sample is kept whole.
        nan_policy, rng, **read_options
            As for `normality_test`.

        Returns
        -------
        Sketch
            One without any rows yet.

        Examples
        --------
        >>> import numpy as np, knt_dask as knt
        >>> knt.Sketch.from_sample(np.random.default_rng(0).normal(size=(200, 5)), landmarks=64).d
        5
        """
        sigma = None if sigma is None else checks.positive("sigma", sigma)
        options = Options(landmarks=landmarks, nan_policy=nan_policy, rng=rng)
        table = Table(open_source(cls.from_sample, rows, read_options), nan_policy)
        require_few_columns(table.source, "sketch")
        first = analyse(table, lambda table: _draw(table, options))[0]
        check_spread(first.squares)
        sums = StreamSums(
            Moments.of(first.sample[:0]), np.zeros(len(first.sample) // 2), np.zeros(len(first.sample), np.int64)
        )
        return cls(
            sigma=sigma or first.n / first.squares,
            seed=options.rng,
            columns=table.source.columns,
            _centre=np.median(first.sample, axis=0).astype(np.float64),
            _held=first.sample,
            _sums=sums,
            _notices=table.notices,
        )

    def update(
        self,
        batch: Any,
        *,
        key: Any = None,
        nan_policy: NanPolicy = "raise",
        **read_options: Unpack[ReadingOptions],
    ) -> Self:
        """Add a batch. If that fails, the sketch is as it was.

        A batch with the key or the rows of one of the last 1,024 is not counted again, and a warning says so.

        Parameters
        ----------
        batch, nan_policy, **read_options
            As `data` and these options are for `normality_test`.
        key
            A name for the batch, by which a retry is known even if its rows differ. Equal rows under two keys count
            as two batches.

        Returns
        -------
        Sketch
            This sketch.

        Examples
        --------
        >>> import numpy as np, knt_dask as knt
        >>> rows = np.random.default_rng(0).normal(size=(300, 5))
        >>> knt.Sketch.from_sample(rows[:100]).update(rows[100:]).n
        300
        """
        checks.nan_policy(nan_policy)
        if self._batches.has_key(named := key_digest(key)):
            return self._pass_over(f"A batch with the key {key_text(key)!r} was added before")
        if not isinstance(batch, RowSource) and getattr(batch, "shape", None) == (0, self.d):
            return self
        table = Table(open_source(Sketch.update, batch, read_options), nan_policy)
        require_same_columns(table.source, "sketch", self.d, self.columns)
        fold = SketchFold(self._units, self._held)
        sums, digest = analyse(table, lambda _: only(fold))
        if self._batches.has_content(content := digest % 2**64, named):
            return self._pass_over(f"The rows of {table.source.name} were added before")
        return self._add(sums, CountedBatches.of((content, named)), table.n_omitted, table.notices)

    def merge(self, other: "Sketch") -> Self:
        """Add the rows of another sketch. In any order, the result is that of one sketch, up to rounding.

        Rows that count twice make the test reject, so a sketch that shares a batch with this one is refused. Beyond
        1,024 batches only a sample of them is remembered, and the same rows cut into other batches go unnoticed.

        Parameters
        ----------
        other
            A sketch with the same landmarks, and none of the same batches.

        Returns
        -------
        Sketch
            This sketch.

        Examples
        --------
        >>> import numpy as np, knt_dask as knt
        >>> rows = np.random.default_rng(0).normal(size=(300, 5))
        >>> first, second = (knt.Sketch.from_sample(rows[:100]) for _ in range(2))
        >>> first.update(rows[100:200]).merge(second.update(rows[200:])).n
        300
        """
        if not isinstance(other, Sketch):
            raise InputError(f"merge takes a Sketch, not a {type(other).__name__}. Add rows with update.")
        if not self._is_akin(other):
            raise InputError(
                "The sketches have different landmarks, sigma or columns, so they cannot merge. "
                "Make one with from_sample, save it, and start each of the others from that file."
            )
        if self._batches.overlaps(other._batches):
            raise InputError(
                "The sketches have a batch in common, which would count twice. "
                "Merge each part once, and start the parts from a sketch that is still empty."
            )
        return self._add(other._sums, other._batches, other.n_omitted, other._notices)

    def result(self, *, alpha: float = 0.05, sequential: bool = False) -> SketchResult:
        """Test all the rows so far.

        The calibration is asymptotic, and needs 200 rows besides the landmarks. Below 200 rows for each column the
        p-value errs on the large side, and a notice says so.

        Parameters
        ----------
        alpha
            The level. Each look at a stream has its own chance `alpha` of a false alarm, unless it is `sequential`.
        sequential
            Make `alpha` the chance of any false alarm in all looks, however many. That takes more rows to find a
            departure. It covers `reject` and `pvalue`, and not the MMD's interval or `exceeds`.

        Returns
        -------
        SketchResult
            As from `normality_test`, but its MMD is a lower bound.

        Examples
        --------
        >>> import numpy as np, knt_dask as knt
        >>> rows = np.random.default_rng(0).exponential(size=(2000, 5))
        >>> knt.Sketch.from_sample(rows[:100]).update(rows).result().reject
        True
        """
        options = Options(method="nystrom", calibration="asymptotic", alpha=alpha, rng=self.seed)
        result = sketch_result(self._units, self._held, self._sums, options, bool(sequential))
        notices = (*self._notices, *result.notices)
        if self._batches.has_repeats():
            notices += (Doubt("The same batch was added more than once, and repeated rows make the test reject."),)
        warn_of(notices)
        return replace(result, n_omitted=self.n_omitted, notices=notices)

    def save(self, path: storage.Location) -> None:
        """Write the sketch to a path or URL, atomically.

        Notes
        -----
        The header has ``d``, ``columns``, ``sigma``, ``landmarks``, ``seed``, ``n_omitted`` and ``n_summed``. Of m
        landmarks, the first b = ⌊m/2⌋ are the basis.

        - ``rows`` (m × d) and ``centre`` (d): the landmarks in random order, and their median.
        - ``mean`` (d) and ``scatter`` (d × d): the summed rows' mean, and their outer products about it.
        - ``kernel_sums`` (b): their kernel sums at the basis.
        - ``copies`` (m): how many streamed rows equalled each landmark, and are in no sum.
        - ``batches`` (1,024): the smallest 64-bit digests of the batches, padded with 2⁶⁴ − 1.
        - ``recent`` (1,024 × 2), from version 2: the digests of the last batches and of their keys, padded likewise.
        """
        moments, kernel, copies = self._sums
        arrays = {"centre": self._centre, "rows": self._held, "mean": moments.mean, "scatter": moments.scatter}
        arrays |= {
            "kernel_sums": kernel,
            "copies": copies,
            "batches": self._batches.sample,
            "recent": self._batches.recent,
        }
        storage.save(path, "sketch", self.to_dict() | {"n_summed": moments.n}, arrays)

    @classmethod
    def load(cls, path: storage.Location) -> Self:
        """Read a saved sketch. A damaged file, or one from a newer version, raises InputError."""
        with storage.opened(path, "sketch") as file:
            d = file.number("d", int, 1)
            held = file.array("rows", "f", None, d)
            require(limits.FEWEST_LANDMARKS <= len(held) <= limits.MOST_LANDMARKS)
            moments = Moments(
                file.number("n_summed", int, 0), file.array("mean", "f", d), file.array("scatter", "f", d, d)
            )
            kernel, copies = file.array("kernel_sums", "f", len(held) // 2), file.array("copies", "i", len(held))
            batches = CountedBatches.of()._replace(sample=file.array("batches", "u", REMEMBERED))
            if file.header["version"] > 1:
                batches = batches._replace(recent=file.array("recent", "u", REMEMBERED, 2))
            return cls(
                sigma=file.number("sigma", float, 5e-324),
                seed=file.number("seed", int, 0),
                columns=file.columns(d),
                n_omitted=file.number("n_omitted", int, 0),
                _centre=file.array("centre", "f", d),
                _held=held,
                _sums=StreamSums(moments, kernel, copies),
                _batches=batches,
            )

    def to_dict(self) -> dict[str, Any]:
        """A description as strict JSON, without any row."""
        return {
            "n": self.n,
            "d": self.d,
            "n_omitted": self.n_omitted,
            "columns": None if self.columns is None else list(self.columns),
            "sigma": self.sigma,
            "landmarks": len(self._held),
            "seed": self.seed,
        }

    def __repr__(self) -> str:
        text = f"Sketch(n={self.n}, d={self.d}, sigma={self.sigma:.4g}, landmarks={len(self._held)})"
        return with_notices(text, self._notices)

    @property
    def _units(self) -> Units:
        return Units(self._centre, self.sigma)

    def _is_akin(self, other: "Sketch") -> bool:
        named = self.columns is None or other.columns is None or self.columns == other.columns
        # The same sample in other chunks gives the same sigma only up to rounding.
        return named and np.array_equal(self._held, other._held) and abs(self.sigma / other.sigma - 1) < 1e-12

    def _pass_over(self, cause: str) -> Self:
        notice = f"{cause}, so this batch is not counted again."
        self._notices = (*[one for one in self._notices if one != notice][: _MOST_NOTICES - 1], notice)
        warn_of([Doubt(notice)])
        return self

    def _add(self, sums: StreamSums, batches: CountedBatches, n_omitted: int, notices: tuple[str, ...]) -> Self:
        merged = add(self._sums, sums)
        check_finite(merged.moments.scatter)
        self._sums, self._batches, self.n_omitted = merged, self._batches.joined(batches), self.n_omitted + n_omitted
        self._notices = tuple(dict.fromkeys((*self._notices, *notices)))[:_MOST_NOTICES]
        return self


def _draw(table: Table, options: Options) -> Analysis[tuple[Spread, Array]]:
    n = table.n_rows
    if n < limits.FEWEST_LANDMARKS:
        raise InputError(
            f"Too few rows: a sketch needs a first sample of at least {limits.FEWEST_LANDMARKS}, and this one has {n}. "
            f"Pass about {options.landmarks:,} rows."
        )
    return draw_landmarks(n, options.rng, options.landmarks)
