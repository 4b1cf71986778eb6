"""This module makes blocks of features, and batches, from Arrow columns."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.errors import ScreeningError
from acs_spark.kernels.arrays import Array
from acs_spark.sources.base import ArrayEntries, Batch, Conversion, Roles
from acs_spark.sources.values.casts import numbers_of, plain, to_compact, to_floats
from acs_spark.statistics.tiles.blocks import Block, Columns, RowMajor, Sparse


def copy_floats(values: pa.Array | pa.ChunkedArray, name: str, conversion: Conversion, out: Array) -> None:
    filled = 0
    for chunk in values.chunks if isinstance(values, pa.ChunkedArray) else [values]:
        out[filled : filled + len(chunk)] = numbers_of(chunk, name, conversion)
        filled += len(chunk)


def copy_table(table: pa.Table, out: Array) -> bool:
    """In one call if Arrow can: with short columns, a call for each costs more than the copy."""
    try:
        (batch,) = table.combine_chunks().to_batches()
        values = batch.to_tensor(null_to_nan=out.dtype.kind == "f", row_major=False).to_numpy()
    except (pa.ArrowTypeError, pa.ArrowNotImplementedError):
        return False
    out[:] = values.T
    return True


def _lengths(values: pa.Array) -> Array:
    """The length of each array or vector; −1 for a null."""
    if pa.types.is_struct(values.type):
        kind, size, _, entries = values.flatten()
        lengths = pc.if_else(pc.equal(kind, 0), size, pc.list_value_length(entries))
    else:
        lengths = pc.list_value_length(values)
    return lengths.fill_null(-1).to_numpy()


def first_length(values: pa.Array | pa.ChunkedArray) -> int | None:
    lengths = _lengths(plain(values))
    return int(lengths[lengths >= 0][0]) if (lengths >= 0).any() else None


def array_block(values: pa.Array | pa.ChunkedArray, array: ArrayEntries) -> Block:
    """From a column of arrays or ML vectors. A null row is missing in every feature."""
    values = plain(values)
    lengths = _lengths(values)
    present = lengths >= 0
    wrong = lengths[present & (lengths != array.length)]
    if len(wrong):
        raise ScreeningError(
            f"Column {array.column!r} has arrays of unequal length: {array.length} and {wrong[0]}. Pad or filter "
            "them to one length."
        )
    if pa.types.is_struct(values.type):
        kind, _, indices, values = values.flatten()
        is_sparse = kind.fill_null(1).to_numpy() == 0
        if is_sparse.any():
            return _vector_block(is_sparse, present, indices, values, array)
    table = to_compact(values.flatten()).reshape(-1, array.length)
    if not present.all():
        table, filled = np.full((len(present), array.length), np.nan, np.result_type(table, np.float32)), table
        table[present] = filled
    return RowMajor(table, array.entries)


def _vector_block(is_sparse: Array, present: Array, indices: pa.Array, values: pa.Array, array: ArrayEntries) -> Block:
    sizes = pc.list_value_length(values).fill_null(0).to_numpy()
    rows = np.repeat(np.arange(len(sizes)), sizes)
    entries = np.arange(len(rows)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    entries[is_sparse[rows]] = indices.filter(pa.array(is_sparse)).flatten().to_numpy()
    if len(entries) and not 0 <= entries.min() <= entries.max() < array.length:
        raise ScreeningError(
            f"A sparse vector in {array.column!r} has an index beyond its size of {array.length}. Rebuild the vectors."
        )
    null_rows = np.flatnonzero(~present)
    return sparse_block(
        np.concatenate([entries, np.tile(array.entries, len(null_rows))]),
        np.concatenate([rows, np.repeat(null_rows, len(array.entries))]),
        np.concatenate([to_floats(values.flatten()), np.full(len(null_rows) * len(array.entries), np.nan)]),
        len(sizes),
        array,
    )


def sparse_block(entries: Array, rows: Array, values: Array, height: int, array: ArrayEntries) -> Block:
    """Keep the entries that are features, and number them as such."""
    if len(array.entries) < array.length:
        kept = np.isin(entries, array.entries)
        entries, rows, values = np.searchsorted(array.entries, entries[kept]), rows[kept], values[kept]
    return Sparse.of_entries(entries, rows, values, len(array.entries), height)


def columns_block(columns: Mapping[str, Any], names: Sequence[str], conversion: Conversion) -> Columns:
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
    batch = Batch(split, input_partition, {name: columns[name] for name in roles.non_features}, None)
    if not (features and batch.height):
        return batch
    if roles.array is None:
        return batch._replace(block=columns_block(columns, roles.features, roles.conversion))
    return batch._replace(block=array_block(columns[roles.array.column], roles.array))
