"""The kinds of finding. A new one is a function and a line in `FINDERS`."""

from collections.abc import Callable, Iterator

from knt_dask.validation.audit.evidence import Evidence
from knt_dask.validation.audit.finding import Finding
from knt_dask.validation.audit.findings import columns, components, copies, given, lengths, ranges, tails

Finder = Callable[[Evidence, set[str]], Iterator[Finding]]
"""Is told the kinds found before it, so that it can keep quiet about what they explain."""

# Causes come before their symptoms.
FINDERS: tuple[Finder, ...] = (
    copies.zero_rows,
    copies.common_rows,
    copies.repeated_rows,
    lengths.one_length,
    lengths.partly_unit_length,
    lengths.changed_length,
    columns.constant_columns,
    columns.low_rank,
    columns.sparse,
    ranges.scaled_ranges,
    ranges.shifted_ranges,
    components.clusters,
    components.skew,
    tails.heavy_tails,
    tails.outliers,
    tails.light_tails,
    given.mean_differs,
    given.covariance_differs,
)
