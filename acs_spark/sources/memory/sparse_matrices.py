"""Blocks of a SciPy sparse matrix. One stored by rows is turned a few columns at a time, inside the tasks."""

from __future__ import annotations

from typing import Any

import numpy as np

from acs_spark.kernels import gathering
from acs_spark.kernels.arrays import Array, read_only
from acs_spark.statistics.tiles.blocks import Sparse, as_slice

_MOST_CSR_ROWS = 2**17
"""A block has about a million entries. With more rows, searching each for every block costs more than turning all."""
_LEAST_CSR_ENTRIES = 2**22
"""SciPy turns a smaller matrix in less time than our kernels take to load."""


def compressed(matrix: Any) -> Any:
    """By rows if it is so already and that pays, and otherwise by columns. The caller's matrix is left as it is."""
    pays = matrix.format == "csr" and matrix.nnz >= _LEAST_CSR_ENTRIES and matrix.shape[0] <= _MOST_CSR_ROWS
    if pays and matrix.dtype.isnative and matrix.dtype.itemsize <= 8 and matrix.has_canonical_format:
        return matrix
    matrix = matrix.tocsc()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def sparse_columns(matrix: Any, positions: Array) -> Sparse:
    """Of a `compressed` matrix."""
    first, width = int(positions[0]), len(positions)
    if not isinstance(as_slice(positions), slice):
        matrix, first = matrix[:, positions].tocsc(), 0
    if matrix.format == "csc":
        starts = matrix.indptr[first : first + width + 1]
        counts, rows, values = (
            np.diff(starts),
            *(each[starts[0] : starts[-1]] for each in (matrix.indices, matrix.data)),
        )
    else:
        counts, spans, columns = (
            np.zeros(width, np.int64),
            np.empty((matrix.shape[0], 2), np.int64),
            read_only(matrix.indices),
        )
        gathering.count_in_columns(read_only(matrix.indptr), columns, first, spans, counts)
        rows, values = np.empty(counts.sum(), np.int32), np.empty(counts.sum())
        gathering.by_columns(columns, read_only(matrix.data), first, spans, np.cumsum(counts) - counts, rows, values)
    features = np.repeat(np.arange(width, dtype=np.int32), counts)
    return Sparse(features, rows, values.astype(float, copy=False), width, matrix.shape[0])
