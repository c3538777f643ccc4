"""Which batches a sketch has counted."""

import hashlib
from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.validation.batch_names import key_text

REMEMBERED = 1024
NONE = np.iinfo(np.uint64).max


class CountedBatches(NamedTuple):
    """Both arrays are padded with `NONE`, so a sketch never grows."""

    sample: Array
    """The smallest digests of the batches, sorted: a sample of them that does not depend on their order."""
    recent: Array
    """The last batches, the newest first. A row has the digest of the content, and that of the key or `NONE`."""

    @classmethod
    def of(cls, *batches: tuple[int, int]) -> "CountedBatches":
        recent = np.full((REMEMBERED, 2), NONE, np.uint64)
        recent[: len(batches)] = np.array(batches, np.uint64).reshape(-1, 2)
        return cls(np.sort(recent[:, 0]), recent)

    def has_key(self, key: int) -> bool:
        return key != NONE and bool((self.recent[:, 1] == np.uint64(key)).any())

    def has_content(self, content: int, key: int) -> bool:
        """Equal rows under two keys are two batches."""
        keys = self.recent[self.recent[:, 0] == np.uint64(content), 1]
        if key != NONE and len(keys) and (keys != NONE).all():
            return False
        return len(keys) > 0 or bool((self.sample == np.uint64(content)).any())

    def overlaps(self, other: "CountedBatches") -> bool:
        mine, theirs = (np.concatenate([one.sample, one.recent[:, 0]]) for one in (self, other))
        shared = np.intersect1d(mine, theirs), np.intersect1d(self.recent[:, 1], other.recent[:, 1])
        return any((each != NONE).any() for each in shared)

    def includes(self, other: "CountedBatches") -> bool:
        """As far as the samples show."""
        return bool(np.isin(other.sample[other.sample < self.sample[-1]], self.sample).all())

    def has_repeats(self) -> bool:
        digests = self.sample[self.sample != NONE]
        return len(np.unique(digests)) < len(digests)

    def joined(self, later: "CountedBatches") -> "CountedBatches":
        recent = np.concatenate([later.recent, self.recent])
        # In turns, so that a merge keeps the last batches of both.
        recent = recent[np.argsort(np.tile(np.arange(REMEMBERED), 2), kind="stable")]
        recent = recent[np.argsort(recent[:, 0] == NONE, kind="stable")]
        return CountedBatches(np.sort(np.concatenate([self.sample, later.sample]))[:REMEMBERED], recent[:REMEMBERED])


def key_digest(key: object) -> int:
    if key is None:
        return NONE
    return int.from_bytes(hashlib.shake_128(key_text(key).encode(errors="backslashreplace")).digest(8))
