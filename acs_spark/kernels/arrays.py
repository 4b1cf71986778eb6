"""The one array type that the package passes around."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]


def read_only(array: Array) -> Array:
    """numba compiles anew for each mix of writable and read-only arguments, and Arrow's are read-only."""
    view = array.view()
    view.flags.writeable = False
    return view
