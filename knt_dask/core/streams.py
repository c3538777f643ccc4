"""Random numbers that depend on the seed and a position, never on chunks or workers."""

import zlib

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.scratch import scratch

_BITS_PER_COUNTER = 256
_SIGNS_OF_BYTE = (
    np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little").astype(np.float32) * 2 - 1
)


def _entropy(seed: int, purpose: str, index: int) -> np.random.SeedSequence:
    return np.random.SeedSequence(seed, spawn_key=(zlib.crc32(purpose.encode()), index))


def generator(seed: int, purpose: str, index: int = 0) -> np.random.Generator:
    """A stream of its own for each purpose, distinct also from `default_rng(seed)`, which may have made the data."""
    return np.random.default_rng(_entropy(seed, purpose, index))


def sample_positions(seed: int, purpose: str, n: int, size: int) -> Array:
    """`size` distinct positions below n, uniformly drawn and in random order."""
    return generator(seed, purpose).choice(n, size, replace=False)


def multiplier_bits(seed: int, start: int, stop: int, n_resamples: int) -> Array:
    """One packed bit for each position from `start` to `stop` and each replicate."""
    if not n_resamples:
        return np.empty((stop - start, 0), np.uint8)
    words = [
        np.random.Philox(_entropy(seed, "multipliers", group), counter=start)
        .random_raw(4 * (stop - start))
        .reshape(-1, 4)
        for group in range(-(-n_resamples // _BITS_PER_COUNTER))
    ]
    return np.hstack(words).astype("<u8", copy=False).view(np.uint8)[:, : -(-n_resamples // 8)]


def signs(bits: Array, n_resamples: int, purpose: str | None = None) -> Array:
    """Packed bits as float32 multipliers of ±1, rows by replicates. With a `purpose`, in that `scratch` array."""
    out = None if purpose is None else scratch(purpose, (*bits.shape, 8), np.float32)
    return _SIGNS_OF_BYTE.take(bits, axis=0, out=out, mode="clip").reshape(len(bits), 8 * bits.shape[1])[
        :, :n_resamples
    ]


def transposed_signs(bits: Array) -> Array:
    """The multipliers of all the bits, replicates by rows, in a `scratch` array."""
    packed = np.ascontiguousarray(bits.T)
    out = scratch("transposed signs", (len(packed), 8, len(bits)), np.float32)
    for place in range(8):
        out[:, place] = (packed >> place & 1).view(np.int8) * 2 - 1
    return out.reshape(-1, len(bits))
