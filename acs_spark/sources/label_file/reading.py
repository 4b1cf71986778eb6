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
"""A shorter label table is held whole, since cutting it down costs another pass over the input's keys."""


class LabelRows(NamedTuple):
    columns: dict[str, pa.ChunkedArray]
    passed_over: int
    """How many rows of the table were not kept, since the input lacks their keys."""


def is_long(table: Source, key: str, engine: Engine) -> bool:
    return len(read_head(table, [key], LONG_ROWS, engine, keys=[key]).get(key, ())) >= LONG_ROWS


def key_hashes(data: Source, names: Sequence[str], engine: Engine) -> Array:
    """The hashes of all keys in the input are returned in ascending order. Spellings of one value share a hash."""

    def task(batches: Iterator[Batch], report: ScanReport) -> Array:
        found = [np.zeros(0, np.uint64)]
        for batch in batches:
            found.append(hashes_of(spelled_by_value(keys_of([batch.columns[name] for name in names]).unique())))
        return np.unique(np.concatenate(found))

    with contextlib.ExitStack() as stack:
        # A frame is read through a source of its own, since a source persists only the columns of its first pass.
        if isinstance(frame := data.in_jvm if isinstance(data, PlainScan) else data, FrameSource):
            data = stack.enter_context(contextlib.closing(FrameSource(frame.given)))
        roles = Roles(extra=[as_key(column) for column in data.columns if column.name in names])
        return np.unique(np.concatenate([np.zeros(0, np.uint64), *Scan(data, roles).each_task(engine, task)]))


def having_keys(hashes: Array, alternatives: Sequence[Sequence[str]]) -> Callable[[Batch], Array]:
    """The returned function marks the rows in which any of these lists of columns holds a key with such a hash."""

    def is_needed(batch: Batch) -> Array:
        needed = np.zeros(batch.height, bool)
        for names in alternatives if len(hashes) else ():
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
    """The table is read once for all these columns, since a DataFrame's rows may come in another order next time."""
    whole = read_whole(table, lambda: extra_roles(table, names, keys), engine, is_needed)
    if not whole.rows:
        raise ScreeningError("The --label-file has no rows. Check its path.")
    if not whole.batches:
        raise ScreeningError(
            f"No sample of the input is among the {whole.rows:,} rows of the --label-file. Check --id."
        )
    return LabelRows(columns_of(whole.batches, names), whole.rows - sum(batch.height for batch in whole.batches))
