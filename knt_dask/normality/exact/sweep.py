"""The exact engine's one sweep over all pairs of rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from knt_dask.core.arrays import Array, Buffer
from knt_dask.core.compiled import REPLICATE_BYTES, fused_loops, is_long, signed_sums
from knt_dask.core.folds import Block, HeldOut, add
from knt_dask.core.kernel_mean import KernelMean
from knt_dask.core.kernels import squared_norms
from knt_dask.core.spectrum import Frame
from knt_dask.core.streams import Multipliers, signs, transposed_signs
from knt_dask.normality.exact.influence import Factors, KernelSums, fill_influence
from knt_dask.normality.views import ScoreSums, ScoreView
from knt_dask.runtime.panels import UNIT_ROWS, sweep_pairs
from knt_dask.runtime.table import Table

_STRIP_COLUMNS = 384
# With fewer replicates, making the tables costs more than they save.
_FEWEST_BYTES_FOR_TABLES = 24
_STRETCH = 1e-7
_TILE = Buffer()


class Gram(NamedTuple):
    """One Gram matrix of the sweep: a kernel mean on the leading coordinates, times `scale`."""

    kernel_mean: KernelMean
    scale: float
    influence: bool = True
    """Without it, only the kernel is summed."""


class GramSums(NamedTuple):
    """Vectors have one entry per row of the table. Sums over pairs leave out the diagonal."""

    kernel: Array
    influence: Array
    bandwidth_slope: float
    alignment: float
    quadratic_forms: Array
    """zᵀHz for each replicate's multipliers z."""


class RowTerms(NamedTuple):
    """For one kernel mean: vectors with one entry per row of the table, and sums over the rows."""

    null_means: Array
    self_kernel: Array
    diagonal: Array
    norms: Array
    statistic_slope: float
    """The derivative in log σ of the terms of T that need no pairs."""
    diagonal_slope: float


class WitnessSample(NamedTuple):
    rows: Array
    coordinates: Array


class SweepSums(NamedTuple):
    grams: list[GramSums]
    terms: list[RowTerms] | None = None
    scores: list[ScoreSums] | None = None
    sample: WitnessSample | None = None
    multiplied_rows: Array | None = None
    """Σ z·x: replicates by coordinates."""


@dataclass(frozen=True)
class Sweep:
    n: int
    frame: Frame
    grams: list[Gram]
    """No Gram matrix that needs multipliers has more coordinates than the last."""
    terms: list[Gram]
    scores: list[ScoreView]
    multipliers: Multipliers
    sample: HeldOut
    sample_axes: Array
    label = "Kernel sums over all pairs"

    def run(self, table: Table) -> SweepSums:
        return sweep_pairs(table, self.label, shared=self, prepare=to_coordinates, pair=_pair, merge=add)

    def bits(self, block: Block) -> Array:
        return self.multipliers.bits(block.position, len(block.values))


def to_coordinates(sweep: Any, block: Block) -> Block:
    """For any sweep that has a `frame`."""
    return block._replace(values=sweep.frame.coordinates(block.values))


def _blocks(panel: Block) -> list[Block]:
    cuts = [slice(start, start + UNIT_ROWS) for start in range(0, len(panel.values), UNIT_ROWS)]
    return [Block(panel.values[cut], panel.position + cut.start, panel.rows[cut]) for cut in cuts]


def positions_of(block: Block) -> slice:
    return slice(block.position, block.position + len(block.values))


def _scaled(gram: Gram, block: Block) -> Array:
    return block.values[:, : len(gram.kernel_mean.variances)] * gram.scale


def _pair(sweep: Sweep, earlier: Block, later: Block | None = None) -> SweepSums:
    # The exponential kernel may overflow. The client sees that in the sums, and explains it.
    with np.errstate(over="ignore", invalid="ignore"):
        grams = [_gram_sums(sweep, gram, earlier, later) for gram in sweep.grams]
        if later is not None:
            return SweepSums(grams)
        terms = [_row_terms(sweep.n, gram, earlier) for gram in sweep.terms]
        multipliers = signs(sweep.bits(earlier), sweep.multipliers.n_resamples)
        multiplied_rows = multipliers.T @ _scaled(sweep.grams[-1], earlier).astype(np.float32)
    scores = [ScoreSums.of(view.features(earlier.values), multipliers) for view in sweep.scores]
    return SweepSums(grams, terms, scores, _sample(sweep, earlier), multiplied_rows / np.float64(sweep.grams[-1].scale))


def influence_tiles(
    gram: Gram, earlier: Block, later: Block | None, *, long: bool
) -> Iterator[tuple[Block, Block, Array | None, KernelSums]]:
    """H for each pair of rows once, between two panels or within one. A tile is valid until the next is made."""
    for index, top in enumerate(_blocks(earlier)):
        left = Factors(gram.kernel_mean, _scaled(gram, top))
        for side in [top, *_blocks(earlier)[index + 1 :]] if later is None else _blocks(later):
            right = left if side is top else Factors(gram.kernel_mean, _scaled(gram, side))
            tile = _TILE((len(left), len(right)), np.float32) if gram.influence else None
            yield top, side, tile, fill_influence(left, right, tile, long)


def _gram_sums(sweep: Sweep, gram: Gram, earlier: Block, later: Block | None) -> GramSums:
    kernel, influence, slope, alignment = np.zeros(sweep.n), np.zeros(sweep.n), 0.0, 0.0
    forms, long = np.zeros(sweep.multipliers.n_resamples), is_long(sweep.n**2)
    for top, side, tile, sums in influence_tiles(gram, earlier, later, long=long):
        kernel[positions_of(top)] += sums.by_row
        kernel[positions_of(side)] += sums.by_column
        slope += 2 * sums.bandwidth_slope
        alignment += 2 * sums.alignment
        if tile is not None:
            influence[positions_of(top)] += tile @ np.ones(len(side.values), np.float32)
            influence[positions_of(side)] += np.ones(len(top.values), np.float32) @ tile
            bits = sweep.bits(top), sweep.bits(side)
            forms += 2 * _quadratic_forms(tile, *bits, upper=side is top, long=long)[: len(forms)]
    return GramSums(kernel, influence, slope, alignment, forms)


def _quadratic_forms(tile: Array, top_bits: Array, side_bits: Array, *, upper: bool, long: bool) -> Array:
    forms, of_group = np.zeros(8 * top_bits.shape[1]), _multiplied_forms
    if long and top_bits.shape[1] >= _FEWEST_BYTES_FOR_TABLES and fused_loops():
        from knt_dask.normality.exact.fused_signs import quadratic_forms

        of_group = quadratic_forms
    for byte in range(0, top_bits.shape[1], REPLICATE_BYTES):
        group = slice(byte, byte + REPLICATE_BYTES)
        forms[8 * byte : 8 * group.stop] = of_group(tile, top_bits[:, group], side_bits[:, group], upper)
    return forms


def _multiplied_forms(tile: Array, top_bits: Array, side_bits: Array, upper: bool) -> Array:
    """An `upper` tile is zero below its diagonal, which strips of columns skip."""
    forms, width = np.zeros(8 * top_bits.shape[1]), _STRIP_COLUMNS if upper else tile.shape[1]
    for start in range(0, tile.shape[1], width):
        rows, columns = slice(start + width if upper else None), slice(start, start + width)
        product = signed_sums(top_bits[rows], tile[rows, columns], long=False)
        forms += np.vecdot(product, transposed_signs(side_bits[columns]))
    return forms


def _row_terms(n: int, gram: Gram, panel: Block) -> RowTerms:
    def terms_at(stretch: float) -> tuple[Array, float]:
        kernel_mean = replace(gram.kernel_mean, variances=gram.kernel_mean.variances * stretch)
        rows = _scaled(gram, panel) * np.sqrt(stretch)
        null_means, self_kernel = kernel_mean.at(rows), kernel_mean.kernel.diagonal(rows)
        diagonal = Factors(kernel_mean, rows).diagonal() if gram.influence else np.zeros(len(rows))
        share = float(np.sum(self_kernel / n - 2 * null_means + kernel_mean.squared_norm))
        return np.array([null_means, self_kernel, diagonal, squared_norms(rows)]), share

    (terms, share), (stretched, stretched_share) = terms_at(1), terms_at(1 + _STRETCH)
    vectors = np.zeros((4, n))
    vectors[:, positions_of(panel)] = terms
    slopes = (stretched_share - share) / _STRETCH, float(np.sum(stretched[2] - terms[2])) / n / _STRETCH
    return RowTerms._make([*vectors, *slopes])


def _sample(sweep: Sweep, panel: Block) -> WitnessSample:
    """Zero outside this panel, so that samples merge by addition like everything else."""
    inside, size = sweep.sample.within(panel), len(sweep.sample.positions)
    slots = np.searchsorted(sweep.sample.positions, panel.position + inside)
    rows, coordinates = np.zeros(size, np.int64), np.zeros((size, len(sweep.sample_axes)))
    rows[slots], coordinates[slots] = panel.rows[inside], panel.values[np.ix_(inside, sweep.sample_axes)]
    return WitnessSample(rows, coordinates)
