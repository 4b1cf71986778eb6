"""--export: tasks write the reduced table into a hidden draft, which the driver then puts in place."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
import uuid
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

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
_OWN_FILE = re.compile(rf"\.?({_SUCCESS}|part-\d+-[0-9a-f]{{8}}\.acs\.parquet)(\.crc)?")
"""By these names, --overwrite tells an earlier export from someone's table."""
_ROW_GROUP_BYTES = 64 * 2**20


class Export:
    def __init__(self, target: Location, inputs: Sequence[str], output: Location | None, *, overwrite: bool) -> None:
        """An export refuses a folder that must not be written. `inputs` are the URIs of what the run reads."""
        self.target, self.overwrite = target, overwrite
        self.path = os.path.realpath(target.path) if target.is_local else target.path
        self.run_id = uuid.uuid4().hex[:8]
        """It stands in the name of each file, and in the run.json of the run that wrote them."""
        refuse_overlap(target, _OPTION, [self._file_name(0)], inputs)
        if output is not None:
            refuse_nesting(target, output)
        self.replaces_another = bool(self._earlier_files())

    def _file_name(self, number: int) -> str:
        return f"part-{number:05}-{self.run_id}.acs.parquet"

    def failure(self, error: ScreeningError, output: Location | None) -> ScreeningError:
        """The error of a failed export also says what now stands in each folder."""
        state = "still holds the export of an earlier run" if self.replaces_another else "was not written"
        message = f"{error}\nThe export failed, so {self.target.shown} {state}."
        if output is not None:
            message += f" The result in {output.shown} is this run's, and is complete."
        return ScreeningError(message)

    def _earlier_files(self) -> list[str] | None:
        if (entries := folder.entries_to_replace(self.target, _OPTION, overwrite=self.overwrite)) is None:
            return None
        if foreign := sorted(
            entry.base_name for entry in entries if not (entry.is_file and _OWN_FILE.fullmatch(entry.base_name))
        ):
            raise ScreeningError(
                f"Export folder {self.target.shown} is not just an export of acs-spark: it holds "
                f"{listing(foreign, 3)}. It is never replaced. Choose another {_OPTION}, or move those files."
            )
        return [entry.path for entry in entries]

    def write(self, table: ReducedTable, rows: int, engine: Engine) -> None:
        """`rows` is how many the label pass counted."""
        target, filesystem, draft = self.target, self.target.filesystem, folder.draft_beside(self.path)
        attempts = f"{draft}/_attempts"  # a failed task leaves its file there
        with folder.writing(target, _OPTION):
            try:
                if target.through_spark:
                    written = _write_with_spark(table, target, attempts, engine)
                else:
                    written = _write_in_tasks(table, target, attempts, engine)
                if sum(count for _, count in written) != rows:
                    raise UnstableInput
                if not all(info.is_file for info in filesystem.get_file_info([path for path, _ in written])):
                    raise OSError("the executors' files are not there, so they do not share this file system")
                files = {path: self._file_name(at) for at, (path, _) in enumerate(written)}
                earlier = self._earlier_files()
                if not target.renames:
                    return self._copy_objects(files, earlier or [])
                for path, name in files.items():
                    filesystem.move(path, f"{draft}/{name}")
                filesystem.delete_dir(attempts)
                filesystem.open_output_stream(f"{draft}/{_SUCCESS}").close()
                folder.put_in_place(target, draft, self.path, exists=earlier is not None)
            finally:
                folder.discard(filesystem, draft)

    def _copy_objects(self, files: dict[str, str], earlier: list[str]) -> None:
        """An object store has no rename, so only the mark says that the folder is whole."""
        filesystem, mark = self.target.filesystem, f"{self.path}/{_SUCCESS}"
        put = filesystem.copy_file
        if self.target.through_spark:  # Hadoop's copy would pass through the driver
            filesystem.create_dir(self.path)
            put = filesystem.move
        with contextlib.ExitStack() as undo:
            if mark in earlier:
                filesystem.delete_file(mark)
                undo.callback(lambda: filesystem.open_output_stream(mark).close())
            for path, name in files.items():
                put(path, f"{self.path}/{name}")
                undo.callback(filesystem.delete_file, f"{self.path}/{name}")
            undo.pop_all()
        for path in set(earlier) - {mark}:
            filesystem.delete_file(path)
        filesystem.open_output_stream(mark).close()


def _row_groups(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    waiting, size = [], 0
    for batch in batches:
        waiting.append(batch)
        if (size := size + batch.nbytes) >= _ROW_GROUP_BYTES:
            yield pa.Table.from_batches(waiting)
            waiting, size = [], 0
    if waiting:
        yield pa.Table.from_batches(waiting)


def _write_in_tasks(table: ReducedTable, target: Location, attempts: str, engine: Engine) -> list[tuple[str, int]]:
    """Each file and its number of rows, in the order of the input."""

    def task(batches: Iterator[Batch], report: ScanReport) -> tuple[Any, str, int] | None:
        if (first := next(batches, None)) is None:
            return None
        path, rows = f"{attempts}/{uuid.uuid4().hex}", 0
        with folder.writing(target, _OPTION):
            if target.renames:
                target.filesystem.create_dir(attempts)
            with pq.ParquetWriter(path, table.schema, target.filesystem) as writer:
                for row_group in _row_groups(table.rows(itertools.chain([first], batches))):
                    writer.write_table(row_group)
                    rows += len(row_group)
        return first.split, path, rows

    return [(path, rows) for _, path, rows in sorted(filter(None, table.scan.each_task(engine, task)))]


def _write_with_spark(table: ReducedTable, target: Location, attempts: str, engine: Engine) -> list[tuple[str, int]]:
    """Where only Hadoop's classes can open the folder."""
    from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema

    assert isinstance(engine, SparkEngine)
    scan = table.scan
    work = table.source.work(table.roles, engine, features=scan.with_features)

    def task(items: Iterable[Any]) -> Iterator[pa.RecordBatch]:
        return (rows.cast(in_spark) for rows in table.rows(scan.batches(items, table.source.new_report())))

    with as_os_error():
        schema = from_arrow_schema(table.schema, prefer_timestamp_ntz=True)
        in_spark = to_arrow_schema(schema)
        with engine.running("Exporting", work):
            engine.frame_of(work, task, schema).write.parquet(target.uri_of(attempts))
    paths = sorted(
        info.path for info in target.filesystem.get_file_info(fs.FileSelector(attempts)) if info.extension == "parquet"
    )
    return [(path, pq.read_metadata(path, filesystem=target.filesystem).num_rows) for path in paths]
