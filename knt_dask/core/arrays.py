"""The array type of the package's signatures."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
