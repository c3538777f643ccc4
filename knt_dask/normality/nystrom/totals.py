"""The totals of the adaptive test's features over every row of a long table, with no multipliers."""

import numpy as np

from knt_dask.core.arrays import Array, Buffer
from knt_dask.core.folds import Block, Fold, HeldOut, add
from knt_dask.core.landmarks import Standardiser, tile_rows
from knt_dask.core.spectrum import Frame
from knt_dask.normality.views import ScoreView

# Up to this ratio of variances, float32 keeps four digits of a row's least coordinate.
_MOST_SINGLE_CONDITION = 1e6
_CENTRED = Buffer()


class ScoreTotalsFold(Fold[list[Array]]):
    label = "Totals of each view"

    def __init__(self, views: list[ScoreView], frame: Frame, held: HeldOut) -> None:
        self.views, self.held = views, held
        if not views:
            return
        rank = max(view.n_coordinates for view in views)
        # With unit columns and unit coordinates, float32 has room for data in any units.
        axes = frame.axes[:, :rank] / np.sqrt(frame.variances[:rank])
        gains = np.linalg.norm(axes, axis=1)
        single = frame.rigid and frame.variances[0] <= _MOST_SINGLE_CONDITION * frame.variances[rank - 1]
        self.standardiser = Standardiser(frame.centre, gains, np.float32 if single else np.float64)
        self.axes = (axes / np.where(gains, gains, 1)[:, None]).astype(self.standardiser.dtype)

    def chunk(self, block: Block) -> list[Array]:
        if not self.views:
            return []
        step, totals = max(1024, tile_rows(block.values.shape[1])), None
        for start in range(0, len(block.values), step):
            totals = add(totals, self._totals(block.values[start : start + step]))
        if len(held := self.held.within(block)):
            totals = add(totals, [-total for total in self._totals(block.values[held])])
        return totals

    def _totals(self, rows: Array) -> list[Array]:
        centred = self.standardiser.into(_CENTRED(rows.shape, self.standardiser.dtype), rows)
        whitened = centred @ self.axes
        return [view.totals(rows, whitened) for view in self.views]
