"""This module compiles kernels with numba, and caches the machine code in a folder that is proven writable.

Python calls a kernel. Only compiled code can call a helper.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from importlib import resources
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile


def _sources(folder: Any, prefix: str = "") -> Iterator[tuple[str, bytes]]:
    """Yield the name and the text of each module under `folder`, with a name such as `linear.products.py`."""
    for entry in folder.iterdir():
        if entry.is_dir():
            yield from _sources(entry, f"{prefix}{entry.name}.")
        elif entry.name.endswith(".py"):
            yield prefix + entry.name, entry.read_bytes()


@functools.cache
def _cached_sources() -> Path | None:
    """Copy the kernels' sources to a writable folder named after their content. Return it, or None if none is writable.

    numba keeps its cache beside a function's source file and watches that file alone. Working from a copy
    lets it cache a zipped or read-only package, and notice a change to a helper in another file.
    """
    sources = dict(_sources(resources.files(__package__)))
    digest = hashlib.sha256(repr((numba.__version__, sorted(sources.items()))).encode()).hexdigest()
    try:
        root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(root, "acs-spark", digest[:16])
        if not folder.is_dir():
            folder.parent.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
                draft = Path(scratch, "kernels")
                (draft / "__pycache__").mkdir(parents=True)
                for name, text in sources.items():
                    (draft / name).write_bytes(text)
                with contextlib.suppress(OSError):  # Another worker may have won the race.
                    draft.rename(folder)
        tempfile.TemporaryFile(dir=folder / "__pycache__").close()
    except (OSError, RuntimeError):
        return None
    return folder


class _IndexForEachSignature:
    """This cache file keeps a separate index for each signature of a function.

    numba numbers a function's compiled versions in one index, with no lock. Two processes that compile different
    signatures at once take the same number, and the index then points one signature at the other's code for good.
    """

    def __init__(self, folder: str, name: str, source_stamp: Any) -> None:
        self.folder = folder
        self.name = name
        self.source_stamp = source_stamp

    def _index(self, key: Any) -> IndexDataCacheFile:
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return IndexDataCacheFile(self.folder, f"{self.name}.{digest}", self.source_stamp)

    def load(self, key: Any) -> Any:
        return self._index(key).load(key)

    def save(self, key: Any, compiled: Any) -> None:
        index = self._index(key)
        index.flush()  # The old index may be damaged.
        index.save(key, compiled)

    def flush(self) -> None:
        """Do nothing, since saving replaces whatever is there."""


class _ForgivingCache(FunctionCache):
    """This cache never raises an error. It only saves time, so a damaged or unwritable one means compiling again."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _IndexForEachSignature(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # A truncated pickle can raise nearly anything.
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)


def _compile(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Wrap `function` so that numba compiles it at its first call, and caches it beside the copy of its source."""
    options.update(nogil=True, error_model="numpy", _nrt=False, no_cfunc_wrapper=True)
    folder = _cached_sources()
    if folder is not None:
        copy = folder / (function.__module__.removeprefix(f"{__package__}.") + ".py")
        function.__code__ = function.__code__.replace(co_filename=str(copy))
    compiled = numba.njit(**options)(function)
    if folder is not None and hasattr(compiled, "_cache"):
        with contextlib.suppress(RuntimeError, OSError):  # The folder may have been cleaned away meanwhile.
            compiled._cache = _ForgivingCache(function)
    return compiled


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a serial kernel with strict floating point."""
    return _compile(function)


def summing_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel whose sums may be reordered, which lets them use vector instructions."""
    return _compile(function, fastmath={"reassoc"})


_HELPER_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a few lines with strict floating point, and inline them into the kernels that call them."""
    return numba.njit(fastmath=False, forceinline=True, **_HELPER_OPTIONS)(function)


def separate_helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a hot loop with strict floating point. It stays a function, so that it has the registers to itself."""
    return numba.njit(fastmath=False, **_HELPER_OPTIONS)(function)


def summing_helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a part of a kernel whose sums may be reordered."""
    return numba.njit(fastmath={"reassoc"}, **_HELPER_OPTIONS)(function)


def inlined_summing_helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a part of a kernel whose sums may be reordered, and whose products may be fused with its additions.

    Each call gets its own copy of the code, in which a constant argument costs nothing.
    """
    return numba.njit(fastmath={"reassoc", "contract"}, forceinline=True, **_HELPER_OPTIONS)(function)
