"""This module makes blocks of a SciPy sparse matrix, which has the shape (rows, features).

A large matrix that is stored by rows (CSR) is turned into columns a few at a time, inside the tasks.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from acs_spark.kernels import gathering
from acs_spark.kernels.arrays import Array, read_only
from acs_spark.statistics.tiles.blocks import Sparse, as_slice

_MOST_CSR_ROWS = 2**17
"""A matrix with more rows than this is turned into columns at once.

A block has about a million entries, so searching that many rows for every block would cost more.
"""
_LEAST_CSR_ENTRIES = 2**22
"""A matrix with fewer entries than this is turned at once, which takes SciPy less time than loading our kernels."""


class _Entries(NamedTuple):
    """The stored entries of some columns are listed one column after another."""

    counts: Array  # (columns,)
    rows: Array  # (entries,)
    values: Array  # (entries,)


def compressed(matrix: Any) -> Any:
    """Return the matrix by rows if it is so already and that pays, and otherwise by columns.

    The result has sorted indices and no duplicates. The caller's matrix is left as it is.
    """
    pays = matrix.format == "csr" and matrix.nnz >= _LEAST_CSR_ENTRIES and matrix.shape[0] <= _MOST_CSR_ROWS
    if pays and matrix.dtype.isnative and matrix.dtype.itemsize <= 8 and matrix.has_canonical_format:
        return matrix
    matrix = matrix.tocsc()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def _csc_entries(matrix: Any, first: int, width: int) -> _Entries:
    """Return the entries of `width` columns from `first` on, as views of a matrix that is stored by columns."""
    bounds = matrix.indptr[first : first + width + 1]  # (columns + 1,)
    entries = slice(bounds[0], bounds[-1])
    return _Entries(np.diff(bounds), matrix.indices[entries], matrix.data[entries])


def _csr_entries(matrix: Any, first: int, width: int) -> _Entries:
    """Gather the entries of `width` columns from `first` on, from a matrix that is stored by rows."""
    counts = np.zeros(width, np.int64)  # (columns,)
    spans = np.empty((matrix.shape[0], 2), np.int64)  # (rows, 2): where those entries start and stop
    columns = read_only(matrix.indices)  # (all entries,)
    gathering.count_in_columns(read_only(matrix.indptr), columns, first, spans, counts)
    rows = np.empty(counts.sum(), np.int32)
    values = np.empty(counts.sum())
    column_starts = np.cumsum(counts) - counts  # (columns,)
    gathering.by_columns(columns, read_only(matrix.data), first, spans, column_starts, rows, values)
    return _Entries(counts, rows, values)


def sparse_columns(matrix: Any, positions: Array) -> Sparse:
    """Return a block of some columns of a `compressed` matrix. `positions` ascends, and has the shape (features,)."""
    first = int(positions[0])
    width = len(positions)
    are_consecutive = isinstance(as_slice(positions), slice)
    if not are_consecutive:
        entries = _csc_entries(matrix[:, positions].tocsc(), 0, width)
    elif matrix.format == "csc":
        entries = _csc_entries(matrix, first, width)
    else:
        entries = _csr_entries(matrix, first, width)
    features = np.repeat(np.arange(width, dtype=np.int32), entries.counts)  # (entries,)
    return Sparse(features, entries.rows, entries.values.astype(float, copy=False), width, matrix.shape[0])
