"""Equal rows, found by hashing, and how many of them chance would give."""

from functools import cache
from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.streams import generator

ZERO_HASH = 0
_TILE_VALUES = 2**16
_LATTICE_COLUMNS = 64
# Few digits may also be those of short decimals or counts, so nothing is taken to be coarser than bfloat16.
_COARSEST_PRECISION = 2.0**-7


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


def hash_rows(values: Array) -> Array:
    """64 bits for each row. Equal rows hash alike, whatever the signs of their zeros."""
    hashes = np.empty(len(values), np.uint64)
    step = max(1, _TILE_VALUES // values.shape[1])
    for start in range(0, len(values), step):
        words = np.add(values[start : start + step], 0.0, order="C").view(np.uint32)
        # Round numbers differ in their high bits only, which a product would mostly carry off the top.
        words ^= words >> np.uint32(16)
        hashes[start : start + step] = np.einsum("ij,j->i", words, _multipliers(words.shape[1]))
    return mix(hashes)


def sampled(words: Array, rate: float) -> Array:
    """Picks the share `rate` of uniformly spread 64-bit words."""
    return words <= np.uint64(min(int(rate * 2**64), 2**64 - 1))


class Tally(NamedTuple):
    """For each hash, how many rows have it, and the first and last of them."""

    hashes: Array
    counts: Array
    first: Array
    last: Array

    @classmethod
    def of(cls, hashes: Array, rows: Array) -> "Tally":
        return cls(hashes, np.ones(len(rows), np.int64), rows, rows).compact()

    def compact(self) -> "Tally":
        """One entry for each hash, from entries in row order."""
        order = np.argsort(self.hashes, kind="stable")
        hashes, starts, sizes = np.unique(self.hashes[order], return_index=True, return_counts=True)
        counts = np.add.reduceat(self.counts[order], starts)
        return Tally(hashes, counts, self.first[order[starts]], self.last[order[starts + sizes - 1]])


def used_precision(sample: Array, stored: float) -> float:
    """The relative spacing of the values, which is coarser than `stored` if they have been through a narrower type."""
    if np.array_equal(sample, np.round(sample)):
        return stored
    digits = int(np.bitwise_or.reduce(sample.astype(np.float64).view(np.uint64), axis=None)) | 2**52
    return max(stored, min((digits & -digits) / 2**52, _COARSEST_PRECISION))


def lattice_steps(sample: Array, precision: float) -> Array:
    """For each column, an upper bound on the spacing of its values. Zero where it has only one."""
    gaps = np.diff(np.sort(sample.astype(np.float64), axis=0), axis=0)
    least = np.min(gaps, axis=0, where=gaps > 0, initial=np.inf)
    return np.where(np.isfinite(least), np.maximum(least, precision * np.median(np.abs(sample), axis=0)), 0)


def collision_chance(sample: Array, steps: Array) -> float:
    """About the chance of the likeliest row, for a Gaussian like the sample that is rounded to `steps`.

    More columns can only lower it, so a few stand for all.
    """
    live = np.flatnonzero(steps)[:_LATTICE_COLUMNS]
    if not len(live):
        return 0.0
    in_steps = sample[:, live] / steps[live]
    in_steps -= in_steps.mean(axis=0)
    spreads = np.linalg.svd(in_steps, compute_uv=False) / np.sqrt(len(sample))
    return float(np.exp(-np.log(np.maximum(np.sqrt(2 * np.pi) * spreads, 1)).sum()))
