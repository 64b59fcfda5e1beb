"""The annotation for a numpy array whose kind of number needs no saying."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
