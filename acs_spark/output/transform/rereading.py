"""Open a table again in the way that a finished run read it, for `transform`."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from acs_spark.engines.base import Engine
from acs_spark.engines.session import Sessions, is_spark_frame
from acs_spark.errors import ScreeningError
from acs_spark.options import TEXT_OPTIONS, Options
from acs_spark.options.roles import TYPING_OPTIONS
from acs_spark.output.run_record import RunRecord
from acs_spark.sources.base import ArrayEntries, Roles, Source
from acs_spark.sources.expansion import expand_again
from acs_spark.sources.lakehouse.snapshot import VERSION_KEYS
from acs_spark.sources.memory.containers import is_polars
from acs_spark.sources.memory.tables import open_memory
from acs_spark.sources.names import Names
from acs_spark.sources.opening import engine_for, is_path, open_table
from acs_spark.sources.plink.bed import GENOTYPES, BedSource
from acs_spark.sources.small_tables import read_columns, read_whole
from acs_spark.sources.spark.frame import FrameSource
from acs_spark.sources.spark.nested_columns import in_days
from acs_spark.sources.text.libsvm import LibsvmSource
from acs_spark.sources.values import arrow

_READING = ("transpose", "format", "io", "null_values", "no_default_nulls", "no_header", *TEXT_OPTIONS)
_READ_WITHOUT_SPARK = ("parquet", "csv", "libsvm", "bed")


def reading_options(run: RunRecord) -> Options:
    stored = run["options"]
    if "." in (stored.get("format") or ""):  # Spark would load the class that a stored file names
        raise ScreeningError(f"Read the format {stored['format']!r} with spark.read, and transform that DataFrame.")
    return Options.of({name: stored.get(name) for name in (*_READING, *TYPING_OPTIONS)})


def _opened(data: Any, run: RunRecord) -> tuple[Source, Engine]:
    options = reading_options(run) if is_path(data) else Options.of({"transpose": True})
    needs_spark = options.io == "spark" or run["input"]["format"] not in _READ_WITHOUT_SPARK
    needs_spark &= not (run["input"]["format"] in VERSION_KEYS and "files" in run["input"])  # no connector read it
    if is_path(data) and not needs_spark and Sessions.if_active() is None:
        options = replace(options, engine="local")
    sessions = Sessions(data.sparkSession if is_spark_frame(data) else None)
    engine = engine_for(data, options, sessions, show_progress=False)
    try:
        return open_table(data, run["options"]["label"] or "", options, sessions, engine), engine
    finally:
        sessions.hand_over()


def open_again(data: Any, run: RunRecord) -> Source:
    return _opened(data, run)[0]


def read_again(path: Any, run: RunRecord, others: Sequence[str]) -> pd.DataFrame:
    """The retained columns, or the array column that holds them, and then the `others`."""
    source, engine = _opened(path, run)
    with contextlib.closing(source):
        expand_again(source, run["input"].get("expanded", {}), [*run["retained_features"], *others])
        names, array = Names([column.name for column in source.columns]), run["input"]["features_col"]
        if isinstance(source, LibsvmSource):
            return _read_libsvm(
                source, run["retained_features"], engine, [names.find(name, "Column") for name in others]
            )
        if isinstance(source, BedSource):
            return _read_bed(
                source, run["retained_features"], [names.names[names.find(name, "Column")] for name in others]
            )
        wanted = [*(run["retained_features"] if array is None else [array]), *others]
        chosen = list(dict.fromkeys(names.names[names.find(name, "Column")] for name in wanted))
        if isinstance(source, FrameSource):
            return _frame_with_days(source, run, chosen).toPandas().set_axis(chosen, axis=1)
        columns = read_columns(source, chosen, engine) if chosen else {}
        return pa.table(columns | _in_days(columns, run)).to_pandas().reindex(columns=chosen)


def _retained_days(run: RunRecord) -> set[str]:
    return set(run["input"].get("days", ())).intersection(run["retained_features"]) - set(
        run["input"].get("categorical", ())
    )


def _in_days(columns: Mapping[str, Any], run: RunRecord) -> dict[str, pa.Array]:
    """Numbers are days already, as in an export."""
    names = (
        name
        for name in _retained_days(run) & columns.keys()
        if arrow.describe("", columns[name].type).kind in ("time", "text")
    )
    return {
        name: pa.array(arrow.to_days(columns[name], name, run["options"]["null_values"]), from_pandas=True)
        for name in names
    }


def _frame_with_days(source: FrameSource, run: RunRecord, names: Sequence[str]) -> Any:
    days, types = _retained_days(run), {field.name: field.dataType for field in source.fields}
    values = (in_days(source.alias[name], types[name]) if name in days else source.alias[name] for name in names)
    return source.frame.selectExpr(*values).toDF(*names)


def with_expanded(table: Any, run: RunRecord, others: Sequence[str]) -> Any:
    """The same kind of table, with what --expand made of the retained features and of the `others`."""
    wanted, recorded = [*run["retained_features"], *others], run["input"].get("expanded", {})
    days = _retained_days(run)
    if not (changed := [name for name in dict.fromkeys(wanted) if name in recorded or name in days]):
        return table
    source = FrameSource(table) if is_spark_frame(table) else open_memory(table)
    expand_again(source, recorded, wanted)
    if isinstance(source, FrameSource):
        return _frame_with_days(source, run, [column.name for column in source.columns])
    found = source.named([name for name in changed if name in source.expanded or name in source.index])
    columns = {name: values for name, values in found.items() if name in source.expanded} | _in_days(found, run)
    if is_polars(table):
        import polars  # the caller has it

        return table.with_columns(polars.Series(name, values) for name, values in columns.items())
    if isinstance(table, pd.DataFrame):
        added = pa.table(columns).to_pandas().set_axis(table.index) if columns else None
        return pd.concat([table.drop(columns=list(columns), errors="ignore"), added], axis=1)
    if isinstance(table, np.ndarray):
        return with_expanded(pd.DataFrame(table), run, others).to_records(index=False)
    return type(table).from_pydict(dict(zip(table.schema.names, table.columns, strict=True)) | columns)


def _read_libsvm(source: LibsvmSource, features: list[str], engine: Engine, others: list[int]) -> pd.DataFrame:
    """A feature is named by its index. One beyond the greatest in these files is all zeros."""
    source.first_index, indices = 0, np.array(features, np.int64)
    entries = np.unique([0, *indices])
    roles = Roles(source.columns[:1], array=ArrayEntries("features", 2**62, entries))
    batches = read_whole(source, lambda: roles, engine).batches
    parts = [batch.block.dense(0, len(entries), np.arange(batch.height)) for batch in batches if batch.block]
    table = pd.DataFrame(np.hstack(parts)[np.searchsorted(entries, indices)].T, columns=features)
    labels = np.concatenate([arrow.to_floats(batch.columns["label"]) for batch in batches])
    return table.assign(label=labels) if 0 in others else table


def _read_bed(source: BedSource, features: list[str], others: list[str]) -> pd.DataFrame:
    """A column for each variant, and a row for each IID."""
    names = Names(source.names)
    entries, back = np.unique(
        np.array([names.find(name, "Variant") for name in features], np.int64), return_inverse=True
    )
    roles = Roles(array=ArrayEntries(GENOTYPES, source.length, entries))
    blocks = source.by_column([0], roles, [np.arange(len(entries))] if features else [])[1]
    values = [block.dense(0, block.width, np.arange(source.height))[back].T for block in blocks]
    table = pd.DataFrame(*values, index=pd.Index(source.samples["IID"].to_pylist(), name="IID"), columns=features)
    return table.assign(**{name: source.samples[name].to_numpy(zero_copy_only=False) for name in others})
