"""This module packs and unpacks shuffle blocks, the bytes that carry some rows of one block through a shuffle.

A shuffle block has a header, then a head that holds the `Rows`, and then a body that holds their features. The route
appends a checksum. Many shuffle blocks are cut from one array, so each costs only a few slices, however small it is.
"""

from __future__ import annotations

import itertools
import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.passes.tasks.rows import Rows
from acs_spark.statistics.tiles.blocks import Block, RowMajor, Sparse, compacted

_HEADER = struct.Struct("<qqqc7x")
"""A header holds the work item, the bytes of the head and of the body, and NumPy's letter for the body's type."""
_SPARSE = b"*"
"""A body of sparse entries has this in place of NumPy's letter."""
_ENTRY = np.dtype([("feature", np.int32), ("row", np.int32), ("value", np.float64)])
"""An entry is one stored value of a sparse body. Its row counts from the start of the shuffle block."""


class Body(NamedTuple):
    """A body holds the features of the rows in one shuffle block."""

    letter: bytes
    """`letter` is NumPy's letter for the type of the values, or `_SPARSE`."""
    values: memoryview
    """`values` holds the bytes of a C-ordered table with the shape (rows, features), or those of sparse entries."""


def _row_type(rows: Rows) -> np.dtype[Any]:
    """Return the type of a record that holds one row of each of the arrays in `rows`."""
    return np.dtype([(name, values.dtype, values.shape[1:]) for name, values in rows.arrays().items()])


def _slices(records: Array, edges: Sequence[int]) -> list[memoryview]:
    """Return views of the bytes of the contiguous `records`, cut along their first axis at the `edges`."""
    # The size is not taken from strides[0], which NumPy leaves arbitrary when there is one row.
    size = records.nbytes // max(len(records), 1)
    data = records.reshape(-1).view(np.uint8).data
    return [data[start * size : stop * size] for start, stop in itertools.pairwise(edges)]


def pack_rows(rows: Rows, edges: Sequence[int]) -> list[memoryview]:
    """Return a head for each run of the `rows` between two neighbouring `edges`."""
    records = np.empty(len(rows.label), _row_type(rows))
    for name, values in rows.arrays().items():
        records[name] = values
    return _slices(records, edges)


def pack_block(block: Block, order: Array, edges: Sequence[int]) -> list[Body]:
    """Return a body for each run of `order` between two neighbouring `edges`. `order` lists rows of the block."""
    if not len(order):
        return []
    if isinstance(block, Sparse):
        return _sparse_bodies(block, order, edges)
    table = block.rows(order) if isinstance(block, RowMajor) else block.dense(0, block.width, order).T
    table = np.ascontiguousarray(compacted(table))  # (rows, features)
    letter = table.dtype.char.encode()
    return [Body(letter, part) for part in _slices(table, edges)]


def _sparse_bodies(block: Sparse, order: Array, edges: Sequence[int]) -> list[Body]:
    runs = len(edges) - 1
    cut = block.cut(0, block.width, order)
    run = np.repeat(np.arange(runs), np.diff(edges))[cut.rows]  # (entries,)
    entries = np.rec.fromarrays([cut.features, cut.rows - np.array(edges)[run], cut.values], _ENTRY)
    entry_edges = [0, *np.cumsum(np.bincount(run, minlength=runs)).tolist()]
    by_run = entries[np.argsort(run, kind="stable")]
    return [Body(_SPARSE, part) for part in _slices(by_run, entry_edges)]


def join(work_item: int, head: memoryview, body: Body) -> bytes:
    """Return the shuffle block that carries this head and this body to a work item."""
    header = _HEADER.pack(work_item, len(head), len(body.values), body.letter)
    return b"".join((header, head, body.values))


def work_item_of(shuffle_block: bytes) -> int:
    return _HEADER.unpack_from(shuffle_block)[0]


def unpack(shuffle_blocks: Sequence[bytes], width: int, like: Rows) -> tuple[Rows, Block]:
    """Return the rows and the block of `width` features that the shuffle blocks of one work item carry.

    `like` shows which arrays the rows have. The block is sparse if any of the bodies is.
    """
    heads = []
    bodies = []
    for shuffle_block in shuffle_blocks:
        _, head_bytes, body_bytes, letter = _HEADER.unpack_from(shuffle_block)
        content = memoryview(shuffle_block)[_HEADER.size :]
        body_type = _ENTRY if letter == _SPARSE else letter.decode()
        heads.append(content[:head_bytes])
        bodies.append(np.frombuffer(content[head_bytes : head_bytes + body_bytes], body_type))
    records = np.frombuffer(b"".join(heads), _row_type(like))
    rows = Rows(**{name: np.ascontiguousarray(records[name]) for name in like.arrays()})
    if all(body.dtype != _ENTRY for body in bodies):
        return rows, RowMajor(np.concatenate(bodies).reshape(-1, width), np.arange(width))
    first_rows = np.cumsum([0, *map(len, heads[:-1])]) // records.itemsize
    return rows, _sparse_block(bodies, first_rows, width, height=len(records))


def _sparse_block(bodies: Sequence[Array], first_rows: Array, width: int, height: int) -> Sparse:
    """Join the bodies into one sparse block, in which each starts at its one of the `first_rows` (bodies,)."""
    parts = [body if body.dtype == _ENTRY else _as_entries(body.reshape(-1, width)) for body in bodies]
    entries = np.frombuffer(b"".join(part.data for part in parts), _ENTRY)
    rows = entries["row"] + np.repeat(first_rows, list(map(len, parts)))
    return Sparse.of_entries(entries["feature"], rows, entries["value"], width, height)


def _as_entries(table: Array) -> Array:
    """Return the entries of a dense `table` (rows, features) that are not zero.

    ML vectors can be dense in one batch and sparse in the next, so one work item can get bodies of both kinds.
    """
    rows, features = np.nonzero(table)
    return np.rec.fromarrays([features, rows, table[rows, features]], _ENTRY)
