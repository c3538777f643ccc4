"""Cuts the sphere into cells by k-means. A row goes to its own cell, and to a few whose border is near."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from knt_dask.core.arrays import Array
from knt_dask.core.streams import generator
from knt_dask.neighbours.directions import Directions, unit_rows

# At these scales, the scores of rounded rows and centres are exact in float32, so no cut into blocks moves a row.
_ROW_SCALE, _CENTRE_SCALE = 2**11, 2**11
_STEPS, _TILE_CELLS = 5, 2**20
TRAINING_ROWS = 24
"""For each cell."""
TRIAL_ROWS = 2048
_TRIAL_NEIGHBOURS = 4096
_MISSED = 0.002
"""The share of pairs at the very threshold that the margin may part. Nearer pairs are missed less often."""
_MOST_CELLS = 4
"""For one row, however many borders are near. That parts some more pairs, but bounds the work and the scratch space."""
# A row's own content breaks scores that are within 1e-4, as cosines. So a heap of near copies is spread over its many
# cells, where rounding would send it all to the same few.
_JITTER, _JITTERS = int(1e-4 * _ROW_SCALE * _CENTRE_SCALE), 61


class Places(NamedTuple):
    """Sorted by cell, and then as the rows were."""

    cell: Array
    at: Array


class SphereCells(NamedTuple):
    centres: Array
    """Rounded and scaled. The last column takes half of each squared length off the scores."""
    margin: float
    """A row goes only to cells whose score is within this of its best."""

    @classmethod
    def fit(cls, sample: Directions, count: int, threshold: float) -> "SphereCells":
        """From distinct rows in random order. Some are kept back, to find the margin by trial."""
        units = sample.take(slice(TRIAL_ROWS + count * TRAINING_ROWS)).units()
        trial, training = np.split(units, [min(TRIAL_ROWS, len(units) // 2)])
        centres = np.rint(_CENTRE_SCALE * _kmeans(training, min(count, len(training))))
        offsets = np.rint(np.vecdot(centres, centres.astype(np.float64)) / 2 - _CENTRE_SCALE**2 / 2)
        cells = cls(np.column_stack([centres, -offsets]).astype(np.float32), 0.0)
        return cells._replace(margin=cells._margin_for(trial, training[:_TRIAL_NEIGHBOURS], threshold))

    def places(self, rows: Directions) -> Places:
        count, step = len(self.centres), max(1, _TILE_CELLS // max(self.centres.shape))
        chosen = np.empty((len(rows.rows), min(_MOST_CELLS, count)), np.int32)
        for start in range(0, len(chosen), step):
            tile = rows.take(slice(start, start + step))
            scores, each = self._scores(tile.units()), np.arange(len(tile.rows))
            scores += _jitters(count)[tile.hashes() % np.uint64(_JITTERS)]
            least = scores.max(axis=1) - np.float32(self.margin)
            for column in chosen[start : start + step].T:
                best = scores.argmax(axis=1)
                column[:] = np.where(scores[each, best] >= least, best, -1)
                scores[each, best] = -np.inf
        cell, at = chosen[chosen >= 0], np.nonzero(chosen >= 0)[0]
        order = np.argsort(cell, kind="stable")
        return Places(cell[order], at[order])

    def _scores(self, units: Array) -> Array:
        rounded = np.ones((len(units), units.shape[1] + 1), np.float32)
        np.rint(_ROW_SCALE * units, out=rounded[:, :-1])
        return rounded @ self.centres.T

    def _margin_for(self, trial: Array, others: Array, threshold: float) -> float:
        """Each trial row gets a partner at the threshold, in the direction of its nearest neighbour."""
        towards = others[(trial @ others.T).argmax(axis=1)]
        aside = unit_rows(towards - np.vecdot(towards, trial)[:, None] * trial)
        partners = unit_rows(threshold * trial + math.sqrt(1 - threshold**2) * aside)
        own, theirs = (scores.max(axis=1, keepdims=True) - scores for scores in map(self._scores, (trial, partners)))
        needed = np.maximum(own, theirs).min(axis=1)
        return float(np.quantile(needed, 1 - _MISSED)) + 2 * _JITTER


def _kmeans(units: Array, count: int) -> Array:
    centres, step = units[:count].copy(), max(1, _TILE_CELLS // count)
    for _ in range(_STEPS):
        nearest = np.concatenate([(units[at : at + step] @ centres.T).argmax(1) for at in range(0, len(units), step)])
        members = csr_array((np.ones(len(units), np.float32), (nearest, np.arange(len(units)))), (count, len(units)))
        sums = unit_rows(members @ units)
        centres = np.where(sums.any(axis=1, keepdims=True), sums, centres)
    return centres


@cache
def _jitters(count: int) -> Array:
    """Whole numbers, so the scores stay exact."""
    return generator(0, "cell jitter").integers(_JITTER, size=(_JITTERS, count)).astype(np.float32)
