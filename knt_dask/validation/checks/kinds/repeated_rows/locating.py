"""Every later copy of a row, although a finding may rest on a sample of the hashes. A first copy is always sound."""

from dataclasses import dataclass

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.folds import Analysis, Block, Fold
from knt_dask.core.hashing import ZERO_HASH, hash_rows
from knt_dask.core.row_bits import RowBits
from knt_dask.validation.checks.batch import Marker, marker_of
from knt_dask.validation.checks.kinds.repeated_rows.rewrites import Rewrite, matches
from knt_dask.validation.measures.facts import SurveyFacts
from knt_dask.validation.measures.survey import hashed_share

MOST_HASHES = 2**24
"""One read gathers about so many. A longer table is read again for each such share of the hashes."""
# A range reaches farther past its last sampled row than this many mean gaps with a chance of 1e-7.
_MARGIN_GAPS = 16
# Healthy repeats can hide a stretch of a range, such as a whole document.
_HIDDEN_ROWS = 1024


@dataclass(frozen=True)
class _ShareFold(Fold[tuple[Array, Array]]):
    """The numbers and the hashes of all rows whose hashes are in one of several shares."""

    share: int
    shares: int
    label = "Locating repeated rows"

    def chunk(self, block: Block) -> tuple[Array, Array]:
        hashes = hash_rows(block.values)
        inside = hashes % np.uint64(self.shares) == self.share
        return block.rows[inside], hashes[inside]

    @staticmethod
    def merge(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
        return np.append(first[0], second[0]), np.append(first[1], second[1])


def locate_copies(facts: SurveyFacts, rewrites: list[Rewrite] | None) -> Analysis[Marker]:
    """Those in these ranges, or with None all of them."""
    rate, bits = hashed_share(facts.n), RowBits.of([], facts.source.n_rows)
    margin, shares = (0, 1) if rate == 1 else (_HIDDEN_ROWS + round(_MARGIN_GAPS / rate), -(-facts.n // MOST_HASHES))
    for share in range(shares):
        rows, hashes = (
            (facts.hashes.hashed_rows, facts.hashes.hashes) if rate == 1 else (yield _ShareFold(share, shares))
        )
        bits.add(rows[_are_copies(rows, hashes, rewrites, margin) & (hashes != ZERO_HASH)])
    return marker_of(bits)


def _are_copies(rows: Array, hashes: Array, rewrites: list[Rewrite] | None, margin: int) -> Array:
    _, first, groups, counts = np.unique(hashes, return_index=True, return_inverse=True, return_counts=True)
    is_later = rows > rows[first][groups]
    if rewrites is None:
        return is_later
    found, retried = np.zeros(len(rows), bool), np.zeros(len(counts), bool)
    for one in rewrites:
        near = slice(*np.searchsorted(rows, [one.rows[0] - margin, one.rows[-1] + margin + 1]))
        equal = matches(rows, hashes, near, one.offset)
        found[near] |= equal
        # A step may have been retried more than once. A row with more copies than most is also a healthy repeat.
        if len(own := groups[near][equal]):
            retried[own[counts[own] <= np.median(counts[own])]] = True
    return found | (is_later & retried[groups])
