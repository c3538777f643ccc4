"""The summary of a trusted batch."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from os import fspath
from typing import Any, Unpack

import numpy as np

from knt_dask import checks, limits
from knt_dask.checks import GateNanPolicy
from knt_dask.core.arrays import Array
from knt_dask.core.folds import Analysis, only, together
from knt_dask.core.landmarks import Span
from knt_dask.core.nulls import check_spread
from knt_dask.core.records import Public, with_notices
from knt_dask.core.sampling import EvenSample, Related, sample_stride
from knt_dask.errors import Doubt, warn_of
from knt_dask.io.recipes import Recipe
from knt_dask.normality.options import Options
from knt_dask.reading import ReadingOptions, checked_reading, open_families
from knt_dask.runtime.driver import analyse
from knt_dask.runtime.missing import medians
from knt_dask.runtime.table import Table
from knt_dask.validation import storage
from knt_dask.validation.baseline.family_column import family_column_notices
from knt_dask.validation.baseline.kernel_summary import KernelSummary, summarise_kernel
from knt_dask.validation.baseline.screening import screen
from knt_dask.validation.baseline.stored import MOST_LANDMARKS, read_fields
from knt_dask.validation.checks.learning import Learnt, learn
from knt_dask.validation.checks.reference import Reference
from knt_dask.validation.drift.distance import robust_spread
from knt_dask.validation.drift.fit import first_pass, fit_drift
from knt_dask.validation.drift.model import DriftModel
from knt_dask.validation.drift.novelty import Novelty
from knt_dask.validation.landmarks import KERNEL, Landmarks, Units, draw_landmarks
from knt_dask.validation.measures.scales import ColumnScales
from knt_dask.validation.opening import open_gate_table, plain_policy
from knt_dask.validation.records import to_arrays
from knt_dask.validation.storage import require_few_columns
from knt_dask.wording import redact

# Gross damage among the trusted rows can hide milder damage, which the next round finds.
_MOST_SCREENINGS = 3
_FEWEST_SUMMED_ROWS = 500
_BY_POSITION = "Only one of the baseline and the data has column names, so columns were matched by position."
_FAR_ROWS = "A few far rows make up most of the baseline's variance, so sigma follows the median row instead."


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Baseline(metaclass=Public):
    """What `validate` needs to check new batches for drift and damage, against a trusted batch of any law.

    Make one with `fit` or `load`. It holds real rows of the trusted batch, so guard its file like the data.

    Attributes
    ----------
    n, d, columns
        The trusted batch's rows, its columns, and their names if it had any.
    sigma
        The kernel's bandwidth: 1/trace of the covariance, unless a few far rows make up most of that.
    standardize
        Whether the kernel sees every column in units of its standard deviation.
    related, reach
        How the rows were said to be related ("auto", False, a number or "labels"), and about how many rows each was
        found to be related to: 0 if they are independent.
    version
        The format of the release that fitted it. A baseline of version 1 takes rows as independent, and knows nothing
        of damage. One of version 2 lacks the checks that came later.
    source_name, seed, notices
        Where it came from, the seed that drew the landmarks, and choices that were made.

    Examples
    --------
    >>> import numpy as np, knt_dask as knt
    >>> rng = np.random.default_rng(1)
    >>> baseline = knt.Baseline.fit(rng.exponential(size=(300, 10)))
    >>> knt.validate(rng.exponential(size=(100, 10)) + 0.5, baseline=baseline).passed
    False
    """

    n: int
    d: int
    sigma: float
    columns: tuple[str, ...] | None
    source_name: str
    seed: int
    notices: tuple[str, ...]
    _centre: Array
    _rows: Array
    """A uniform sample in random order. The first of them are the basis landmarks."""
    _summary: KernelSummary
    related: Related = False
    version: int = storage.NEWEST_VERSIONS["baseline"]
    _gains: Array | None = None
    _drift: DriftModel | None = None
    _reference: Reference | None = None
    _novelty: Novelty | None = None
    _fill: Array | None = None
    """What filled the trusted rows' missing cells, if anything did."""
    _recipe: Recipe
    _doubts: tuple[str, ...] = ()
    """Those of the notices that bear on every check."""
    _file: str | None = None

    @property
    def _name(self) -> str:
        return self._file or f"that was fitted on {self.source_name}"

    def _matching_notices(self, columns: tuple[str, ...] | None) -> list[str]:
        return [] if (self.columns is None) == (columns is None) else [_BY_POSITION]

    @property
    def standardize(self) -> bool:
        return self._gains is not None

    @property
    def reach(self) -> int:
        return 0 if self._drift is None else self._drift.reach

    @classmethod
    def fit(
        cls,
        data: Any,
        *,
        related: Any = "auto",
        standardize: bool = False,
        landmarks: int = 1024,
        nan_policy: GateNanPolicy = "raise",
        rng: int | np.random.Generator | None = 0,
        checkpoint: storage.Location | None = None,
        **read_options: Unpack[ReadingOptions],
    ) -> "Baseline":
        """Learn what a trusted batch looks like and how much healthy batches vary, in two or three passes.

        The third pass is for ``related="auto"``, if over 32,768 rows prove to be related further than 64 apart.
        If up to 1% of the rows look damaged, a warning names them, and the baseline is fitted again without them.
        A baseline needs 8 rows, and takes up to 8,192 columns.

        Parameters
        ----------
        data, rng, checkpoint, **read_options
            As for `normality_test`.
        nan_policy
            "flag" keeps a row with some missing cells, and fills each with its column's median. "omit" leaves the
            row out. Either way the baseline learns how often values are missing. "raise" makes one an error.
        related
            Which rows are related, as the passages of one document are. "auto" finds out from stretches of
            neighbouring rows. Otherwise give False for independent rows, a number of neighbouring rows, or a label
            for each row, as for `by` in `validate`. True takes the labels that the data was opened with.
        standardize
            Measure the MMD with every column in units of its standard deviation, so that a tolerance sees them all.
        landmarks
            How many rows to keep, at most 4,096. A smaller batch is kept whole.

        Returns
        -------
        Baseline
            What `validate` takes as `baseline`.

        Examples
        --------
        >>> import numpy as np, knt_dask as knt
        >>> rows = np.random.default_rng(0).exponential(size=(400, 5))
        >>> knt.Baseline.fit(rows, related=np.arange(400) // 4).related
        'labels'
        """
        checks.count("landmarks", landmarks, limits.FEWEST_LANDMARKS, MOST_LANDMARKS)
        options = Options(standardize=standardize, landmarks=landmarks, nan_policy=plain_policy(nan_policy), rng=rng)
        data, related = open_families(data, related, checked_reading(cls.fit, read_options))
        related = "auto" if related is None else related
        purpose = {"purpose": "baseline"} | ({} if related == "auto" else {"related": related})
        table = open_gate_table(data, options, checkpoint, purpose, nan_policy).as_gate(nan_policy)
        require_few_columns(table.source, "baseline")
        baseline = _fit_sound_rows(table, options, related)
        warn_of(one for one in baseline.notices if one not in table.notices)
        return baseline

    def save(self, path: storage.Location) -> None:
        """Write the baseline to a path or URL, atomically.

        Notes
        -----
        The header of version 3 has ``d``, ``columns``, ``sigma``, ``landmarks``, ``seed``, ``source``, ``notices``,
        ``standardize``, ``related`` and ``reach``. ``doubts`` are the notices that each check repeats, ``variable`` and
        ``reading`` say how the data was read, and ``fitted_as`` is the version that it was fitted under. ``learnt``
        lists the arrays from ``model.*`` down. Of m landmarks, the first b = ⌊m/2⌋ are the basis.

        - ``rows`` (m × d) and ``centre`` (d): the landmarks in random order, and their median.
        - ``means`` and ``copies`` (b): the other rows' mean kernel value at each basis landmark, and how many equal it.
          ``weights`` (up to b): those of the χ² sum under the null. For a small batch, these three are empty.
        - ``gains``: each column's multiplier, with `standardize`.
        - ``drift_centre``, ``drift_gain``, ``drift_directions`` and ``drift_frequencies``: the columns' scales, and the
          random features.
        - ``drift_means_VIEW``, ``drift_column_means``, ``drift_column_variances`` and ``drift_counts``: the trusted
          means, and how many rows they are over.
        - ``drift_variations``, ``drift_long_run_variances`` and ``drift_clusters``: how much those means vary.
        - ``model.*`` and ``related.*``: the scales and the whitening, and the size of a family of related rows.
        - ``checks.KIND.*``: what each check has learnt, such as its limits and usual counts.
        - ``columns.*``: each column's usual figures, and how much they vary.
        - ``novelty.*``: up to 4,096 more real rows, five whitenings, and the scores of up to 16,384 trusted rows.
        - ``fill``: what filled the missing cells, with ``nan_policy="flag"``.

        Version 2 has no ``novelty.*`` or ``fill``, and keeps what the checks learnt in ``damage.rows.*`` and
        ``damage.columns.*``.
        """
        storage.save(path, "baseline", *self._stored())

    def _stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        arrays = {"centre": self._centre, "rows": self._rows, **self._summary._asdict()}
        header = self.to_dict() | {"doubts": list(self._doubts)}
        if self._drift is not None and self._reference is not None:
            learnt = self._reference.to_arrays() | dict(
                [*to_arrays("novelty", self._novelty), *to_arrays("fill", self._fill)]
            )
            arrays |= self._drift.to_arrays() | learnt
            # A check whose arrays were lost would otherwise be taken for one that does not apply.
            header["learnt"] = list(learnt)
            header |= {"version": storage.NEWEST_VERSIONS["baseline"], "fitted_as": self.version}
            header |= {"variable": self._recipe.variable, "reading": dict(self._recipe.options)}
        if self._gains is not None:
            arrays["gains"] = self._gains
        return header, arrays

    @classmethod
    def load(cls, path: storage.Location) -> "Baseline":
        """Read a saved baseline. A damaged file, or one from a newer version, raises InputError."""
        with storage.opened(path, "baseline") as file:
            return cls(**read_fields(file), _file=redact(fspath(path)))

    def to_dict(self) -> dict[str, Any]:
        """A description as strict JSON, without any row."""
        return {
            "source": self.source_name,
            "n": self.n,
            "d": self.d,
            "columns": None if self.columns is None else list(self.columns),
            "sigma": self.sigma,
            "landmarks": len(self._rows),
            "seed": self.seed,
            "notices": list(self.notices),
            "version": self.version,
            "related": self.related,
            "reach": self.reach,
            "standardize": self.standardize,
        }

    def __repr__(self) -> str:
        shown = ", ".join(f"{name}={getattr(self, name)!r}" for name in ("n", "d", "source_name", "related", "reach"))
        return with_notices(f"Baseline({shown}, sigma={self.sigma:.4g})", self.notices)

    @cached_property
    def _medians(self) -> Array:
        """What fills a batch's missing cells."""
        return medians(self._rows) if self._fill is None else self._fill

    @property
    def _units(self) -> Units:
        return Units(self._centre, self.sigma, self._gains)

    def _landmarks(self, n_rows: int = 0) -> Landmarks:
        return Landmarks(self._units, self._rows[: len(self._summary.means)], n_rows=n_rows)

    @cached_property
    def _span(self) -> Span:
        return Span(KERNEL, self._landmarks().kernel.points)


def _fit_sound_rows(table: Table, options: Options, related: Related) -> Baseline:
    notices: tuple[str, ...] = ()
    for screenings_left in range(_MOST_SCREENINGS, -1, -1):
        baseline, learnt = analyse(table, partial(_fit, options=options, related=related))
        if not screenings_left:
            break
        found = analyse(table, partial(screen, learnt=learnt, related=related))
        notices += found.notices
        if found.left_out is None:
            break
        table = table.only(found.left_out.are_sound)
    novelty = Novelty.fit(learnt.cross_fit, learnt.drawn, learnt.reference.model.scales, learnt.side_by_side)
    hidden = family_column_notices(table.source) if related == "auto" and not baseline.reach else ()
    return replace(
        baseline,
        notices=(*table.notices, *notices, *baseline.notices, *hidden),
        _reference=learnt.reference,
        _novelty=novelty,
        _fill=table.fill,
        _doubts=(*baseline._doubts, *hidden),
    )


def _fit(table: Table, options: Options, related: Related) -> Analysis[tuple[Baseline, Learnt]]:
    checks.enough_rows(table.n_rows, table.n_omitted)
    found = yield from together({"content": _fit_content(table, options, related), "damage": learn(table, related)})
    return found["content"], found["damage"]


def _fit_content(table: Table, options: Options, related: Related) -> Analysis[Baseline]:
    n, seed = table.n_rows, options.rng
    drawn = yield from together(
        {"landmarks": draw_landmarks(n, seed, options.landmarks), "sample": only(first_pass(n, seed, related))}
    )
    first, positions = drawn["landmarks"]
    rows, centre = first.sample, np.median(first.sample, axis=0).astype(np.float64)
    gains = ColumnScales.winsorised(drawn["sample"].values).gain if options.standardize else None
    trace = first.squares / n if gains is None else float(np.count_nonzero(gains))
    spread = robust_spread(trace, rows, centre, gains)
    check_spread(spread)
    units, n_basis = Units(centre, 1 / spread, gains), len(rows) // 2
    analyses: dict[str, Analysis[Any]] = {}
    if n - n_basis >= _FEWEST_SUMMED_ROWS:
        sample = EvenSample.of(sample_stride(n) if table.takes_shortcuts else 1, seed)
        analyses["summary"] = summarise_kernel(units, rows[:n_basis], positions[:n_basis], n=n, sample=sample)
    learnt = yield from together(
        analyses | {"drift": fit_drift(drawn["sample"], units, n=n, related=related, seed=seed)}
    )
    drift, doubts = learnt["drift"]
    return Baseline(
        n=n,
        d=table.n_columns,
        sigma=units.sigma,
        columns=table.source.columns,
        source_name=table.source.name,
        seed=seed,
        notices=(*([] if spread == trace else [_FAR_ROWS]), *map(Doubt, doubts)),
        related=related,
        _centre=centre,
        _rows=rows,
        _summary=learnt.get("summary", KernelSummary()),
        _gains=gains,
        _recipe=Recipe.of(table.source),
        _drift=drift,
        _doubts=doubts,
    )
