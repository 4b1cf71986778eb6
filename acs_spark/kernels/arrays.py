"""This module names the one array type that the package passes around."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]


def read_only(array: Array) -> Array:
    """Return a read-only view of the array, so that one compiled version of a kernel serves every source.

    numba compiles anew for each mix of writable and read-only arguments, and Arrow's arrays are read-only.
    """
    view = array.view()
    view.flags.writeable = False
    return view
