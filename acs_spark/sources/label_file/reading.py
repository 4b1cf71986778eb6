"""This module brings a label table's columns to the driver. Of a long table, it keeps only the rows that are needed."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from acs_spark.engines.base import Engine
from acs_spark.errors import ScreeningError
from acs_spark.kernels.arrays import Array
from acs_spark.sources.base import Batch, Roles, ScanReport, Source
from acs_spark.sources.label_file.keys import hashes_of, keys_of, spelled_by_value
from acs_spark.sources.scans import Scan
from acs_spark.sources.small_tables import as_key, columns_of, extra_roles, read_head, read_whole
from acs_spark.sources.spark.frame import FrameSource
from acs_spark.sources.spark.plain_scan import PlainScan

LONG_ROWS = 2**18
"""A label table with fewer rows is held whole, since cutting it down costs another pass over the input's keys.

The number is set by judgement.
"""


class LabelRows(NamedTuple):
    """The label rows are those of a label table that the driver holds."""

    columns: dict[str, pa.ChunkedArray]
    """Each of the `columns` has the shape (kept rows,)."""
    passed_over: int
    """`passed_over` counts the rows of the table that were not kept, since the input lacks their keys."""


def is_long(table: Source, key: str, engine: Engine) -> bool:
    """Tell whether a table has at least `LONG_ROWS` rows, by reading no more than that of its column `key`."""
    head = read_head(table, [key], LONG_ROWS, engine, keys=[key])
    return len(head.get(key, ())) >= LONG_ROWS


def key_hashes(data: Source, names: Sequence[str], engine: Engine) -> Array:
    """Return the distinct hashes of the input's keys in ascending order, with the shape (hashes,).

    `names` are the key's columns. All spellings of one value share a hash.
    """

    def task(batches: Iterator[Batch], report: ScanReport) -> Array:
        found = []
        for batch in batches:
            distinct_keys = keys_of([batch.columns[name] for name in names]).unique()
            found.append(hashes_of(spelled_by_value(distinct_keys)))
        return _union(found)

    with contextlib.ExitStack() as stack:
        underlying = data.in_jvm if isinstance(data, PlainScan) else data
        if isinstance(underlying, FrameSource):
            # A frame is read through a source of its own, since a source persists only the columns of its first pass.
            data = stack.enter_context(contextlib.closing(FrameSource(underlying.original)))
        roles = Roles(extra=[as_key(column) for column in data.columns if column.name in names])
        return _union(Scan(data, roles).each_task(engine, task))


def _union(hashes: Sequence[Array]) -> Array:
    """Return the distinct hashes of several arrays, or of none, in ascending order."""
    return np.unique(np.concatenate([np.zeros(0, np.uint64), *hashes]))


def having_keys(hashes: Array, alternatives: Sequence[Sequence[str]]) -> Callable[[Batch], Array]:
    """Return a function that marks the rows of a batch whose key has one of the `hashes`, which `key_hashes` gave.

    Each of the `alternatives` lists columns that could be the key, and a row is marked if any of them matches.
    """

    def is_needed(batch: Batch) -> Array:
        needed = np.zeros(batch.height, bool)  # (rows,)
        if not len(hashes):
            return needed
        for names in alternatives:
            own = hashes_of(spelled_by_value(keys_of([batch.columns[name] for name in names])))  # (rows,)
            needed |= hashes.take(np.searchsorted(hashes, own), mode="clip") == own
        return needed

    return is_needed


def read_table(
    table: Source,
    names: Sequence[str],
    engine: Engine,
    *,
    keys: Collection[str],
    is_needed: Callable[[Batch], Array] | None = None,
) -> LabelRows:
    """Read the named columns of a label table. The `keys` among them are read as keys. `is_needed` marks rows to keep.

    The table is read once for all these columns, since a DataFrame's rows may come in another order next time.
    """
    whole = read_whole(table, lambda: extra_roles(table, names, keys), engine, is_needed)
    if not whole.rows:
        raise ScreeningError("The --label-file has no rows. Check its path.")
    if not whole.batches:
        raise ScreeningError(
            f"No sample of the input is among the {whole.rows:,} rows of the --label-file. Check --id."
        )
    kept_rows = sum(batch.height for batch in whole.batches)
    return LabelRows(columns_of(whole.batches, names), passed_over=whole.rows - kept_rows)
