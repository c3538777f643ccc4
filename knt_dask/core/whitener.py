"""Stored rows along some of a frame's axes, with unit variance, in float32 where that is precise enough."""

import numpy as np

from knt_dask.core.arrays import Array, Buffer
from knt_dask.core.landmarks import Standardiser
from knt_dask.core.spectrum import Frame
from knt_dask.core.triangular import lower_root, times_lower

# Up to this ratio of variances, float32 keeps four digits of a row's least coordinate.
_MOST_SINGLE_CONDITION = 1e6
_CENTRED = Buffer()


class Whitener:
    def __init__(self, frame: Frame, chosen: Array, *, lengths_only: bool = False) -> None:
        """With `lengths_only` the coordinates may be turned, which makes the product triangular."""
        axes = frame.axes[:, chosen] / np.sqrt(frame.variances[chosen])
        # With columns and coordinates both of unit size, float32 has room for data in any units.
        gains = np.linalg.norm(axes, axis=1)
        axes /= np.where(gains, gains, 1)[:, None]
        single = frame.rigid and frame.variances[0] <= _MOST_SINGLE_CONDITION * frame.variances[chosen].min()
        self._standardiser = Standardiser(frame.centre, gains, np.float32 if single else np.float64)
        self._triangular = lengths_only and single
        self._axes = (lower_root(axes) if self._triangular else axes).astype(self._standardiser.dtype, order="C")

    def coordinates(self, rows: Array) -> Array:
        centred = self._standardiser.into(_CENTRED(rows.shape, self._axes.dtype), rows)
        return times_lower(centred, self._axes) if self._triangular else centred @ self._axes
