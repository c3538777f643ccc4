"""Any source to lazy row blocks."""

from knt_dask.io.opening import open_data
from knt_dask.io.source import RowSource
from knt_dask.io.wording import redact

__all__ = ["RowSource", "open_data", "redact"]
