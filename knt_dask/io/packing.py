"""The CF conventions for packed values and missing cells, as NetCDF and xarray write them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from knt_dask.core.arrays import Array
from knt_dask.errors import InputError
from knt_dask.io.stored import StoredArray

NETCDF_FLOAT_FILL = 9.969209968386869e36
"""What NetCDF leaves in cells that were never written."""
_ATTRIBUTES = (
    *("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"),
    *("coordinates", "bounds", "encoding-type"),
)


def cf_attributes(stored: Mapping[str, Any]) -> dict[str, Any]:
    """The attributes that bear on reading an array, or on choosing it from its group."""
    values = {key: stored[key] for key in _ATTRIBUTES if key in stored}
    return {key: each.decode(errors="replace") if isinstance(each, bytes) else each for key, each in values.items()}


@dataclass(frozen=True)
class Packing:
    marks: tuple[Any, ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    unsigned: bool = False

    @classmethod
    def of(cls, array: StoredArray) -> "Packing":
        attrs = array.attrs
        try:
            marks = [
                float(mark) if isinstance(mark, str | bytes) else mark
                for key in ("_FillValue", "missing_value")
                if attrs.get(key) is not None
                for mark in np.ravel(attrs[key]).tolist()
            ]
            return cls(
                tuple(mark for mark in marks if not np.isnan(mark)),
                float(np.asarray(attrs.get("scale_factor", 1)).item()),
                float(np.asarray(attrs.get("add_offset", 0)).item()),
                array.dtype.kind == "i" and attrs.get("_Unsigned") in ("true", True),
            )
        except (TypeError, ValueError):
            raise InputError(
                f"{array.name} has a scale_factor, add_offset, _FillValue or missing_value "
                "that is not a number. Mend that attribute."
            ) from None

    @property
    def rescales(self) -> bool:
        return (self.scale, self.offset) != (1.0, 0.0)

    def describe(self) -> str:
        steps = [f"values are stored x {self.scale:g} + {self.offset:g}"] if self.rescales else []
        steps += [f"cells that hold {mark:g} are missing" for mark in self.marks if mark != NETCDF_FLOAT_FILL]
        return "; ".join(steps)

    def missing(self, stored: Array) -> Array:
        found = np.ma.getmaskarray(stored)
        with np.errstate(over="ignore"):
            for mark in self.marks:
                found = found | (np.asarray(stored) == mark)
        return found

    def unpack(self, stored: Array, dtype: np.dtype[Any]) -> Array:
        """Contiguous values of type `dtype`, with NaN for missing cells. Copies only if it must."""
        raw = np.asarray(stored)
        if self.unsigned:
            raw = raw.view(raw.dtype.str.replace("i", "u"))
        if not (self.marks or self.rescales or np.ma.is_masked(stored)):
            return np.require(raw, dtype, ("C", "A"))
        values = np.array(raw, dtype, order="C")
        values[self.missing(stored)] = np.nan
        if self.rescales:
            values *= self.scale
            values += self.offset
        return values
