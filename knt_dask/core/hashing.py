"""Recognising equal rows by their hashes."""

import hashlib
from functools import cache
from typing import Any

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.compiled import row_loops
from knt_dask.core.streams import generator

ZERO_HASH = 0
_TILE_VALUES = 2**16
_GLANCED_COLUMNS = 4


def mix(words: Array) -> Array:
    """The SplitMix64 finaliser: a one-to-one scrambling that keeps zero."""
    words = words.astype(np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words ^= words >> np.uint64(shift)
        words *= np.uint64(factor)
    return words ^ (words >> np.uint64(31))


@cache
def _multipliers(n_words: int) -> Array:
    return generator(0, "row hashes").integers(2**64, size=n_words, dtype=np.uint64) | np.uint64(1)


def hash_rows(values: Array, dtype: Any = None) -> Array:
    """64 bits for each row. Equal rows hash alike, whatever the signs of their zeros, if in one `dtype`."""
    if dtype is None and (loops := row_loops(values)):
        return mix(loops.weighted_words(values.view(np.uint32), _multipliers(values.shape[1])))
    hashes = np.empty(len(values), np.uint64)
    step = max(1, _TILE_VALUES // values.shape[1])
    for start in range(0, len(values), step):
        words = np.add(values[start : start + step], 0.0, dtype=dtype, order="C").view(np.uint32)
        # Round numbers differ in their high bits only, which a product would mostly carry off the top.
        words ^= words >> np.uint32(16)
        hashes[start : start + step] = np.einsum("ij,j->i", words, _multipliers(words.shape[1]))
    return mix(hashes)


def sampled(words: Array, rate: float) -> Array:
    """Picks the share `rate` of uniformly spread 64-bit words."""
    return words <= np.uint64(min(int(rate * 2**64), 2**64 - 1))


class KnownRows:
    """Finds copies of some rows. Where those repeat among themselves, the first stands for the rest."""

    def __init__(self, rows: Array) -> None:
        self.size = len(rows)
        self._keys, self._first = np.unique(hash_rows(rows, np.float64), return_index=True)
        self._glances = np.unique(_glance(rows))

    def find(self, rows: Array) -> tuple[Array, Array]:
        """Which of these rows are copies, and how many copies each known row has."""
        glances = _glance(rows)
        known = self._glances[np.searchsorted(self._glances, glances) % len(self._glances)] == glances
        keys = hash_rows(rows[known], np.float64)
        at = np.searchsorted(self._keys, keys) % len(self._keys)
        found = self._keys[at] == keys
        known[known] = found
        return known, np.bincount(self._first[at[found]], minlength=self.size)


def _glance(rows: Array) -> Array:
    """A hash of a few columns, which rules out nearly every row that is not a copy."""
    return hash_rows(rows[:, :: -(-rows.shape[1] // _GLANCED_COLUMNS)], np.float64)


def hash_labels(labels: Array) -> Array:
    """64 bits for each label, the same in every process."""
    texts = labels.tolist()
    digests = {text: hashlib.blake2b(ascii(text).encode(), digest_size=8).digest() for text in set(texts)}
    return np.frombuffer(b"".join(digests[text] for text in texts), "<u8")
