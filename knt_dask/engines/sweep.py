"""The exact engine's one sweep over all pairs of rows."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.core.compiled import is_long, signed_sums
from knt_dask.core.embedding import Embedding
from knt_dask.core.influence import Factors, fill_influence
from knt_dask.core.kernels import squared_norms
from knt_dask.core.scores import Scores, ScoreSums
from knt_dask.core.scratch import scratch
from knt_dask.core.spectrum import Frame
from knt_dask.core.streams import multiplier_bits, signs, transposed_signs
from knt_dask.engines.moments import HeldOut
from knt_dask.engines.panels import sweep_pairs
from knt_dask.engines.request import add
from knt_dask.engines.table import Block, Table

_BLOCK_ROWS = 1152
_STRIP_COLUMNS = 384
_REPLICATE_BYTES = 256
_STRETCH = 1e-7


class Lane(NamedTuple):
    """One Gram matrix of the sweep: an embedding on the leading coordinates, times `scale`."""

    embedding: Embedding
    scale: float
    influence: bool = True
    """Without it, only the kernel is summed."""


class LaneSums(NamedTuple):
    """Vectors have one entry per row of the table. Sums over pairs leave out the diagonal."""

    kernel: Array
    influence: Array
    bandwidth_slope: float
    alignment: float
    quadratic_forms: Array
    """zᵀHz for each replicate's multipliers z."""


class RowTerms(NamedTuple):
    """For one embedding: vectors with one entry per row of the table, and sums over the rows."""

    heights: Array
    self_kernel: Array
    diagonal: Array
    norms: Array
    statistic_slope: float
    """The derivative in log σ of the terms of T that need no pairs."""
    diagonal_slope: float


class Sample(NamedTuple):
    rows: Array
    coordinates: Array


class SweepSums(NamedTuple):
    lanes: list[LaneSums]
    terms: list[RowTerms] | None
    scores: list[ScoreSums] | None
    sample: Sample | None
    multiplied_rows: Array | None
    """Σ z·x: replicates by coordinates."""


@dataclass(frozen=True)
class Sweep:
    n: int
    frame: Frame
    lanes: list[Lane]
    """No lane that needs multipliers has more coordinates than the last."""
    terms: list[Lane]
    scores: list[Scores]
    seed: int
    n_resamples: int
    """Zero where the calibration needs no multipliers."""
    sample: HeldOut
    sample_axes: Array

    def run(self, table: Table) -> SweepSums:
        return sweep_pairs(table, "Kernel sums over all pairs", self, _to_coordinates, _pair, add)

    def bits(self, block: Block) -> Array:
        return multiplier_bits(self.seed, block.position, block.position + len(block.values), self.n_resamples)


def _to_coordinates(sweep: Sweep, block: Block) -> Block:
    return block._replace(values=sweep.frame.coordinates(block.values))


def _blocks(panel: Block) -> list[Block]:
    cuts = [slice(start, start + _BLOCK_ROWS) for start in range(0, len(panel.values), _BLOCK_ROWS)]
    return [Block(panel.values[cut], panel.position + cut.start, panel.rows[cut]) for cut in cuts]


def _positions(block: Block) -> slice:
    return slice(block.position, block.position + len(block.values))


def _scaled(lane: Lane, block: Block) -> Array:
    return block.values[:, : len(lane.embedding.variances)] * lane.scale


def _pair(sweep: Sweep, earlier: Block, later: Block | None = None) -> SweepSums:
    # The exponential kernel may overflow. The client sees that in the sums, and explains it.
    with np.errstate(over="ignore", invalid="ignore"):
        lanes = [_lane_sums(sweep, lane, earlier, later) for lane in sweep.lanes]
        if later is not None:
            return SweepSums(lanes, None, None, None, None)
        terms = [_row_terms(sweep.n, lane, earlier) for lane in sweep.terms]
        multipliers = signs(sweep.bits(earlier), sweep.n_resamples, "signs")
        multiplied_rows = multipliers.T @ _scaled(sweep.lanes[-1], earlier).astype(np.float32)
    scores = [ScoreSums.of(view.features(earlier.values), multipliers) for view in sweep.scores]
    return SweepSums(lanes, terms, scores, _sample(sweep, earlier), multiplied_rows / np.float64(sweep.lanes[-1].scale))


def _lane_sums(sweep: Sweep, lane: Lane, earlier: Block, later: Block | None) -> LaneSums:
    kernel, influence, slope, alignment = np.zeros(sweep.n), np.zeros(sweep.n), 0.0, 0.0
    forms, long = np.zeros(sweep.n_resamples), is_long(sweep.n**2)
    for index, top in enumerate(_blocks(earlier)):
        left = Factors(lane.embedding, _scaled(lane, top))
        for side in [top, *_blocks(earlier)[index + 1 :]] if later is None else _blocks(later):
            right = left if side is top else Factors(lane.embedding, _scaled(lane, side))
            tile = scratch("tile", (len(left), len(right)), np.float32) if lane.influence else None
            sums = fill_influence(left, right, tile, long)
            kernel[_positions(top)] += sums.by_row
            kernel[_positions(side)] += sums.by_column
            slope += 2 * sums.bandwidth_slope
            alignment += 2 * sums.alignment
            if tile is not None:
                influence[_positions(top)] += tile @ np.ones(len(right), np.float32)
                influence[_positions(side)] += np.ones(len(left), np.float32) @ tile
                bits = sweep.bits(top), sweep.bits(side)
                forms += 2 * _quadratic_forms(tile, *bits, side is top, long)[: len(forms)]
    return LaneSums(kernel, influence, slope, alignment, forms)


def _quadratic_forms(tile: Array, top_bits: Array, side_bits: Array, upper: bool, long: bool) -> Array:
    """An `upper` tile is zero below its diagonal, which strips of columns skip."""
    forms = np.zeros(8 * top_bits.shape[1])
    width = _STRIP_COLUMNS if upper else tile.shape[1]
    for byte in range(0, top_bits.shape[1], _REPLICATE_BYTES):
        group = slice(byte, byte + _REPLICATE_BYTES)
        for start in range(0, tile.shape[1], width):
            rows, columns = slice(start + width if upper else None), slice(start, start + width)
            product = signed_sums(top_bits[rows, group], tile[rows, columns], long)
            forms[8 * byte : 8 * group.stop] += np.vecdot(product, transposed_signs(side_bits[columns, group]))
    return forms


def _row_terms(n: int, lane: Lane, panel: Block) -> RowTerms:
    def terms_at(stretch: float) -> tuple[Array, float]:
        embedding = replace(lane.embedding, variances=lane.embedding.variances * stretch)
        rows = _scaled(lane, panel) * np.sqrt(stretch)
        heights, self_kernel = embedding.at(rows), embedding.kernel.diagonal(rows)
        diagonal = Factors(embedding, rows).diagonal() if lane.influence else np.zeros(len(rows))
        share = float(np.sum(self_kernel / n - 2 * heights + embedding.squared_norm))
        return np.array([heights, self_kernel, diagonal, squared_norms(rows)]), share

    (terms, share), (stretched, stretched_share) = terms_at(1), terms_at(1 + _STRETCH)
    vectors = np.zeros((4, n))
    vectors[:, _positions(panel)] = terms
    slopes = (stretched_share - share) / _STRETCH, float(np.sum(stretched[2] - terms[2])) / n / _STRETCH
    return RowTerms(vectors[0], vectors[1], vectors[2], vectors[3], *slopes)


def _sample(sweep: Sweep, panel: Block) -> Sample:
    """Zero outside this panel, so that samples merge by addition like everything else."""
    inside, size = sweep.sample.within(panel), len(sweep.sample.positions)
    slots = np.searchsorted(sweep.sample.positions, panel.position + inside)
    rows, coordinates = np.zeros(size, np.int64), np.zeros((size, len(sweep.sample_axes)))
    rows[slots], coordinates[slots] = panel.rows[inside], panel.values[np.ix_(inside, sweep.sample_axes)]
    return Sample(rows, coordinates)
