"""This module writes the folder of --export. Tasks write into a hidden draft, which the driver then puts in place."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs

from acs_spark.engines.base import Engine
from acs_spark.engines.spark import SparkEngine
from acs_spark.errors import ScreeningError, UnstableInput, listing
from acs_spark.output import folder
from acs_spark.output.export.reduced_table import ReducedTable
from acs_spark.output.overlap import refuse_nesting, refuse_overlap
from acs_spark.sources.base import Batch, ScanReport
from acs_spark.storage.hadoop import as_os_error
from acs_spark.storage.locations import Location

_OPTION = "--export"
_SUCCESS = "_SUCCESS"
"""An empty file of this name marks the folder as complete, as it does for Spark."""
_OWN_FILE = re.compile(rf"\.?({_SUCCESS}|part-\d+-[0-9a-f]{{8}}\.acs\.parquet)(\.crc)?")
"""An export's files have these names, by which --overwrite tells an earlier export from someone's table."""
_ROW_GROUP_BYTES = 64 * 2**20
"""A task gathers this many bytes before it writes them as a row group, which bounds the memory that it needs."""


class _WrittenFile(NamedTuple):
    """A written file is one that a task has finished, and that is not yet in its place."""

    path: str
    rows: int


class Export:
    """An export is the folder of --export, with the steps that fill it whole or not at all."""

    def __init__(self, target: Location, inputs: Sequence[str], output: Location | None, *, overwrite: bool) -> None:
        """Refuse a folder that must not be written. `inputs` are the URIs of what the run reads."""
        self.target = target
        self.overwrite = overwrite
        self.path = os.path.realpath(target.path) if target.is_local else target.path
        self.run_id = uuid.uuid4().hex[:8]
        """The run's id stands in the name of each file, and in the run.json of the run that wrote them."""
        refuse_overlap(target, _OPTION, [self._file_name(0)], inputs)
        if output is not None:
            refuse_nesting(target, output)
        self.replaces_another = bool(self._earlier_files())

    def _file_name(self, number: int) -> str:
        return f"part-{number:05}-{self.run_id}.acs.parquet"

    def failure(self, error: ScreeningError, output: Location | None) -> ScreeningError:
        """Return the error of a failed export, with a sentence on what each folder holds after it."""
        state = "still holds the export of an earlier run" if self.replaces_another else "was not written"
        message = f"{error}\nThe export failed, so {self.target.shown} {state}."
        if output is not None:
            message += f" The result in {output.shown} is this run's, and is complete."
        return ScreeningError(message)

    def _earlier_files(self) -> list[str] | None:
        """Return the paths of the files to replace, or None if there is no folder. Refuse files that are not ours."""
        entries = folder.entries_to_replace(self.target, _OPTION, overwrite=self.overwrite)
        if entries is None:
            return None
        foreign = sorted(entry.base_name for entry in entries if not _is_ours(entry))
        if foreign:
            raise ScreeningError(
                f"Export folder {self.target.shown} is not just an export of acs-spark: it holds "
                f"{listing(foreign, 3)}. It is never replaced. Choose another {_OPTION}, or move those files."
            )
        return [entry.path for entry in entries]

    def write(self, table: ReducedTable, rows: int, engine: Engine) -> None:
        """Write the table, and put it in place. It must have as many `rows` as the label pass counted."""
        target = self.target
        filesystem = target.filesystem
        draft = folder.draft_beside(self.path)
        # A failed task leaves its file behind, so tasks write into a folder that is never put in place.
        attempts = f"{draft}/_attempts"
        with folder.writing(target, _OPTION):
            try:
                if target.through_spark:
                    written = _write_with_spark(table, target, attempts, engine)
                else:
                    written = _write_in_tasks(table, target, attempts, engine)
                self._check_written(written, rows)
                final_names = {file.path: self._file_name(number) for number, file in enumerate(written)}
                earlier = self._earlier_files()
                if not target.renames:
                    self._copy_objects(final_names, earlier or [])
                    return
                for path, name in final_names.items():
                    filesystem.move(path, f"{draft}/{name}")
                filesystem.delete_dir(attempts)
                filesystem.open_output_stream(f"{draft}/{_SUCCESS}").close()
                folder.put_in_place(target, draft, self.path, exists=earlier is not None)
            finally:
                folder.discard(filesystem, draft)

    def _check_written(self, written: list[_WrittenFile], rows: int) -> None:
        """Raise an error unless the files hold this many rows in all, and the driver can see every one."""
        if sum(file.rows for file in written) != rows:
            raise UnstableInput
        found = self.target.filesystem.get_file_info([file.path for file in written])
        if not all(info.is_file for info in found):
            raise OSError("the executors' files are not there, so they do not share this file system")

    def _copy_objects(self, final_names: dict[str, str], earlier: list[str]) -> None:
        """Put the files in place one by one under their `final_names`, and then delete the `earlier` ones.

        An object store has no rename, so only the mark says that the folder is whole. If a file cannot be put in
        place, the earlier export is restored.
        """
        filesystem = self.target.filesystem
        mark = f"{self.path}/{_SUCCESS}"
        put = filesystem.copy_file
        if self.target.through_spark:
            # Hadoop's copy would pass through the driver.
            filesystem.create_dir(self.path)
            put = filesystem.move
        with contextlib.ExitStack() as undo:
            if mark in earlier:
                filesystem.delete_file(mark)
                undo.callback(lambda: filesystem.open_output_stream(mark).close())
            for path, name in final_names.items():
                put(path, f"{self.path}/{name}")
                undo.callback(filesystem.delete_file, f"{self.path}/{name}")
            undo.pop_all()
        for path in set(earlier) - {mark}:
            filesystem.delete_file(path)
        filesystem.open_output_stream(mark).close()


def _is_ours(entry: fs.FileInfo) -> bool:
    return entry.is_file and _OWN_FILE.fullmatch(entry.base_name) is not None


def _row_groups(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Gather the batches into tables, each of which is to be one row group."""
    waiting = []
    size = 0
    for batch in batches:
        waiting.append(batch)
        size += batch.nbytes
        if size >= _ROW_GROUP_BYTES:
            yield pa.Table.from_batches(waiting)
            waiting = []
            size = 0
    if waiting:
        yield pa.Table.from_batches(waiting)


def _write_in_tasks(table: ReducedTable, target: Location, attempts: str, engine: Engine) -> list[_WrittenFile]:
    """Have each task write one file into the folder `attempts`. Return the files in the order of the input."""

    def task(batches: Iterator[Batch], report: ScanReport) -> tuple[Any, _WrittenFile] | None:
        """Return the task's first split, by which files are ordered, and its file. A task with no batch has none."""
        first = next(batches, None)
        if first is None:
            return None
        path = f"{attempts}/{uuid.uuid4().hex}"
        rows = 0
        with folder.writing(target, _OPTION):
            if target.renames:
                target.filesystem.create_dir(attempts)
            with pq.ParquetWriter(path, table.schema, target.filesystem) as writer:
                for row_group in _row_groups(table.rows(itertools.chain([first], batches))):
                    writer.write_table(row_group)
                    rows += len(row_group)
        return first.split, _WrittenFile(path, rows)

    by_split = sorted(filter(None, table.scan.each_task(engine, task)))
    return [file for _, file in by_split]


def _write_with_spark(table: ReducedTable, target: Location, attempts: str, engine: Engine) -> list[_WrittenFile]:
    """Write the files into the folder `attempts` with Spark's own writer, where only Hadoop's classes can open it."""
    from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema

    assert isinstance(engine, SparkEngine)
    scan = table.scan
    work = table.source.work(table.roles, engine, features=scan.with_features)
    with as_os_error():
        spark_schema = from_arrow_schema(table.schema, prefer_timestamp_ntz=True)
        # Spark takes batches only in the Arrow types that it would choose itself.
        arrow_schema = to_arrow_schema(spark_schema)

        def task(items: Iterable[Any]) -> Iterator[pa.RecordBatch]:
            batches = scan.batches(items, table.source.new_report())
            return (rows.cast(arrow_schema) for rows in table.rows(batches))

        with engine.running("Exporting", work):
            engine.frame_of(work, task, spark_schema).write.parquet(target.uri_of(attempts))
    entries = target.filesystem.get_file_info(fs.FileSelector(attempts))
    paths = sorted(entry.path for entry in entries if entry.extension == "parquet")
    return [_WrittenFile(path, pq.read_metadata(path, filesystem=target.filesystem).num_rows) for path in paths]
