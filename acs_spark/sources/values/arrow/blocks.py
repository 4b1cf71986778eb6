"""This module makes blocks of features, and batches, from Arrow columns."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.errors import ScreeningError
from acs_spark.kernels.arrays import Array
from acs_spark.sources.base import ArrayEntries, Batch, Conversion, Roles
from acs_spark.sources.values.arrow.casts import numbers_of, plain, to_compact, to_floats
from acs_spark.statistics.tiles.blocks import Block, Columns, RowMajor, Sparse

_SPARSE = 0
"""A sparse ML vector has this value in its field `type`."""
_DENSE = 1
"""A dense ML vector has this value in its field `type`."""


def copy_floats(values: pa.Array | pa.ChunkedArray, name: str, conversion: Conversion, out: Array) -> None:
    """Write a column's numbers into `out`, of the shape (rows,), one chunk at a time so that none are joined."""
    chunks = values.chunks if isinstance(values, pa.ChunkedArray) else [values]
    filled = 0
    for chunk in chunks:
        out[filled : filled + len(chunk)] = numbers_of(chunk, name, conversion)
        filled += len(chunk)


def copy_table(table: pa.Table, out: Array) -> bool:
    """Copy a table into `out`, of the shape (columns, rows), in one call. Return False if Arrow cannot.

    With short columns, a call for each costs more than the copy.
    """
    try:
        (batch,) = table.combine_chunks().to_batches()
        values = batch.to_tensor(null_to_nan=out.dtype.kind == "f", row_major=False).to_numpy()  # (rows, columns)
    except (pa.ArrowTypeError, pa.ArrowNotImplementedError):
        return False
    out[:] = values.T
    return True


class _Vectors(NamedTuple):
    """A column of ML vectors has these four fields, each with the shape (rows,)."""

    type: pa.Array
    size: pa.Array
    """`size` holds the length of each sparse vector."""
    indices: pa.Array
    """`indices` lists the positions of each sparse vector's `values`."""
    values: pa.Array


def _lengths(values: pa.Array) -> Array:
    """Return the length of each array or vector, and −1 for a null, with the shape (rows,)."""
    if pa.types.is_struct(values.type):
        vectors = _Vectors(*values.flatten())
        lengths = pc.if_else(pc.equal(vectors.type, _SPARSE), vectors.size, pc.list_value_length(vectors.values))
    else:
        lengths = pc.list_value_length(values)
    return lengths.fill_null(-1).to_numpy()


def first_length(values: pa.Array | pa.ChunkedArray) -> int | None:
    """Return the length of the first array or vector that is not null, or None if there is none."""
    lengths = _lengths(plain(values))
    present = lengths[lengths >= 0]
    return int(present[0]) if len(present) else None


def array_block(values: pa.Array | pa.ChunkedArray, array: ArrayEntries) -> Block:
    """Return the features in a column of arrays or ML vectors. A null row is a gap in every feature."""
    values = plain(values)
    lengths = _lengths(values)  # (rows,)
    present = lengths >= 0  # (rows,)
    wrong = lengths[present & (lengths != array.length)]
    if len(wrong):
        raise ScreeningError(
            f"Column {array.column!r} has arrays of unequal length: {array.length} and {wrong[0]}. Pad or filter "
            "them to one length."
        )
    if pa.types.is_struct(values.type):
        vectors = _Vectors(*values.flatten())
        is_sparse = vectors.type.fill_null(_DENSE).to_numpy() == _SPARSE  # (rows,)
        if is_sparse.any():
            return _vector_block(vectors, is_sparse, present, array)
        values = vectors.values
    table = to_compact(values.flatten()).reshape(-1, array.length)  # (present rows, length)
    if present.all():
        return RowMajor(table, array.entries)
    with_gaps = np.full((len(present), array.length), np.nan, np.result_type(table, np.float32))  # (rows, length)
    with_gaps[present] = table
    return RowMajor(with_gaps, array.entries)


def _vector_block(vectors: _Vectors, is_sparse: Array, present: Array, array: ArrayEntries) -> Block:
    """Return a sparse block of vectors, some of which may be dense. `is_sparse` and `present` are (rows,)."""
    sizes = pc.list_value_length(vectors.values).fill_null(0).to_numpy()  # (rows,)
    rows = np.repeat(np.arange(len(sizes)), sizes)  # (stored values,)
    # A dense vector's values lie at the positions 0, 1, 2 and so on, and a sparse vector lists its own.
    entries = np.arange(len(rows)) - np.repeat(np.cumsum(sizes) - sizes, sizes)  # (stored values,)
    entries[is_sparse[rows]] = vectors.indices.filter(pa.array(is_sparse)).flatten().to_numpy()
    if len(entries) and not 0 <= entries.min() <= entries.max() < array.length:
        raise ScreeningError(
            f"A sparse vector in {array.column!r} has an index beyond its size of {array.length}. Rebuild the vectors."
        )
    # An absent entry means zero, so a null row must store a NaN for each feature.
    null_rows = np.flatnonzero(~present)
    return sparse_block(
        np.concatenate([entries, np.tile(array.entries, len(null_rows))]),
        np.concatenate([rows, np.repeat(null_rows, len(array.entries))]),
        np.concatenate([to_floats(vectors.values.flatten()), np.full(len(null_rows) * len(array.entries), np.nan)]),
        len(sizes),
        array,
    )


def sparse_block(entries: Array, rows: Array, values: Array, height: int, array: ArrayEntries) -> Block:
    """Return a block of `height` rows, with those of the stored values that belong to features.

    `entries` holds each value's position in the array. Like `rows` and `values`, it has the shape (stored values,).
    """
    if len(array.entries) < array.length:
        # The entries that are left are numbered by their places among the features.
        is_feature = np.isin(entries, array.entries)  # (stored values,)
        entries = np.searchsorted(array.entries, entries[is_feature])
        rows = rows[is_feature]
        values = values[is_feature]
    return Sparse.of_entries(entries, rows, values, len(array.entries), height)


def columns_block(columns: Mapping[str, Any], names: Sequence[str], conversion: Conversion) -> Columns:
    """Return a block of the named columns. One that needs no special conversion keeps its compact type."""
    special = conversion.categories | conversion.days | conversion.offsets.keys()
    return Columns(
        [
            numbers_of(columns[name], name, conversion) if name in special else to_compact(columns[name])
            for name in names
        ]
    )


def to_batch(
    split: Any, input_partition: Hashable, columns: Mapping[str, Any], roles: Roles, *, features: bool
) -> Batch:
    """Return a batch of these Arrow columns. It has a block if the `features` are wanted and there are rows."""
    batch = Batch(split, input_partition, {name: columns[name] for name in roles.non_features}, None)
    if not (features and batch.height):
        return batch
    if roles.array is None:
        return batch._replace(block=columns_block(columns, roles.features, roles.conversion))
    return batch._replace(block=array_block(columns[roles.array.column], roles.array))
