"""The bytes that carry some rows of one block through a shuffle. A shuffle block costs a few slices, however small."""

from __future__ import annotations

import itertools
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.passes.tasks.rows import Rows
from acs_spark.statistics.tiles.blocks import Block, RowMajor, Sparse, compacted

_HEADER = struct.Struct("<qqqc7x")
"""The work item, the bytes of the rows and of their values, and NumPy's letter for the type of those."""
_SPARSE = b"*"
_ENTRY = np.dtype([("feature", np.int32), ("row", np.int32), ("value", np.float64)])
Body = tuple[bytes, Any]


def _row_type(rows: Rows) -> np.dtype[Any]:
    return np.dtype([(name, values.dtype, values.shape[1:]) for name, values in rows.arrays().items()])


def _slices(records: Array, edges: Sequence[int]) -> list[Any]:
    # Not strides[0], which NumPy leaves arbitrary when there is one row.
    size, data = records.nbytes // max(len(records), 1), records.reshape(-1).view(np.uint8).data
    return [data[start * size : stop * size] for start, stop in itertools.pairwise(edges)]


def pack_rows(rows: Rows, edges: Sequence[int]) -> list[Any]:
    records = np.empty(len(rows.label), _row_type(rows))
    for name, values in rows.arrays().items():
        records[name] = values
    return _slices(records, edges)


def pack_block(block: Block, order: Array, edges: Sequence[int]) -> list[Body]:
    """For each run of the rows `order` between `edges`."""
    if not len(order):
        return []
    if not isinstance(block, Sparse):
        table = block.rows(order) if isinstance(block, RowMajor) else block.dense(0, block.width, order).T
        table = np.ascontiguousarray(compacted(table))
        return [(table.dtype.char.encode(), part) for part in _slices(table, edges)]
    cut = block.cut(0, block.width, order)
    run = np.repeat(np.arange(len(edges) - 1), np.diff(edges))[cut.rows]
    entries = np.rec.fromarrays([cut.features, cut.rows - np.array(edges)[run], cut.values], _ENTRY)
    starts = [0, *np.cumsum(np.bincount(run, minlength=len(edges) - 1)).tolist()]
    return [(_SPARSE, part) for part in _slices(entries[np.argsort(run, kind="stable")], starts)]


def join(work_item: int, head: Any, body: Body) -> bytes:
    return b"".join((_HEADER.pack(work_item, len(head), len(body[1]), body[0]), head, body[1]))


def work_item_of(shuffle_block: bytes) -> int:
    return _HEADER.unpack_from(shuffle_block)[0]


def unpack(shuffle_blocks: Sequence[bytes], width: int, like: Rows) -> tuple[Rows, Block]:
    """`like` shows which arrays the rows have."""
    heads, bodies = [], []
    for shuffle_block in shuffle_blocks:
        _, head, body, letter = _HEADER.unpack_from(shuffle_block)
        content = memoryview(shuffle_block)[_HEADER.size :]
        heads.append(content[:head])
        bodies.append(np.frombuffer(content[head : head + body], _ENTRY if letter == _SPARSE else letter.decode()))
    records = np.frombuffer(b"".join(heads), _row_type(like))
    rows = Rows(**{name: np.ascontiguousarray(records[name]) for name in like.arrays()})
    if all(body.dtype != _ENTRY for body in bodies):
        return rows, RowMajor(np.concatenate(bodies).reshape(-1, width), np.arange(width))
    parts = [body if body.dtype == _ENTRY else _as_entries(body.reshape(-1, width)) for body in bodies]
    entries = np.frombuffer(b"".join(part.data for part in parts), _ENTRY)
    first_rows = np.cumsum([0, *map(len, heads[:-1])]) // records.itemsize
    places = entries["row"] + np.repeat(first_rows, list(map(len, parts)))
    return rows, Sparse.of_entries(entries["feature"], places, entries["value"], width, len(records))


def _as_entries(table: Array) -> Array:
    """ML vectors can be dense in one batch and sparse in the next."""
    rows, features = np.nonzero(table)
    return np.rec.fromarrays([features, rows, table[rows, features]], _ENTRY)
