"""This module holds what the CSV and libsvm sources share, which is the way that a task gets the bytes of their files.

Where pyarrow can open the files, each task reads its own splits. Otherwise Spark reads them, and hands over the lines.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

import pyarrow as pa

from acs_spark.engines.base import Engine, Frame, Work
from acs_spark.errors import ScreeningError
from acs_spark.sources.base import Report, Roles, Source
from acs_spark.sources.files.listing import File, Listing, literally, split_work
from acs_spark.sources.spark.frame import FILE_ORIGIN, splits_of
from acs_spark.sources.text import lines

_ASSUMED_VALUES_IN_A_LINE = 2**12
"""Spark's batches are sized for at least this many values in a line. It is a guess, for columns not yet known."""


class Stream(NamedTuple):
    """A stream is the bytes of one split, still in the encoding of their file."""

    key: Any
    """`key` is the file's index and the split's first byte. Sorting by it puts the splits in order."""
    split: lines.Split
    data: Iterable[bytes]


class TextSource(Source[Report]):
    """A text source cuts its files into splits, and gives a task a `Stream` for each of its splits."""

    def __init__(self, listing: Listing, files: list[File], splittable: list[bool]) -> None:
        """Plan the splits. `splittable` says for each of the `files` whether it may be cut at any line end."""
        super().__init__()
        location = listing.location
        self.files = files
        self.through_spark = location.through_spark
        self.filesystem = None if self.through_spark else location.filesystem
        self.uris = [location.uri_of(file.path) for file in files] if self.through_spark else []
        self.splits: list[lines.Split] = []
        if not self.through_spark:
            for index, (file, may_split) in enumerate(zip(files, splittable, strict=True)):
                self.splits += lines.splits_of_file(self.filesystem, index, file, splittable=may_split)
        elif not all(splittable):
            self.read_whole_files()

    def read_whole_files(self) -> None:
        if self.through_spark:
            raise ScreeningError(
                "Spark reads text line by line, so it cannot read UTF-16, or line breaks inside quotes. Copy the "
                "input to a place that pyarrow can open, or convert it to Parquet."
            )
        self.splits = [lines.Split(index) for index in range(len(self.files))]

    def work(self, roles: Roles | None, engine: Engine, *, features: bool) -> Work:
        if not self.through_spark:
            total_bytes = sum(file.size for file in self.files)
            return split_work(len(self.splits), total_bytes, engine)
        text = engine.session.read.text([literally(uri) for uri in self.uris])
        values_in_a_line = max(len(self.columns), _ASSUMED_VALUES_IN_A_LINE)
        return Frame(text.selectExpr(*FILE_ORIGIN, "binary(value) AS line"), values_in_a_line)

    def streams(self, items: Iterable[Any]) -> Iterator[Stream]:
        """Yield a stream for each split among a task's `items`. Each must be read before the next is asked for."""
        if self.through_spark:
            return self._streams_from_spark(items)
        return self._streams_from_files(items)

    def _streams_from_files(self, split_indices: Iterable[int]) -> Iterator[Stream]:
        for index in split_indices:
            split = self.splits[index]
            data = lines.raw_bytes(self.filesystem, self.files[split.file].path, split)
            yield Stream((split.file, split.start), split, data)

    def _streams_from_spark(self, batches: Iterable[pa.RecordBatch]) -> Iterator[Stream]:
        """Yield a stream for each run of lines that Spark read from one file, starting at one offset."""
        index_of_path = {_path_of(uri): index for index, uri in enumerate(self.uris)}
        parts = itertools.chain.from_iterable(map(splits_of, batches))
        for (uri, start), parts_of_split in itertools.groupby(parts, key=lambda part: part[0]):
            file = index_of_path[unquote(urlsplit(uri).path)]
            data = (_joined(rows.column("line")) for _, rows in parts_of_split)
            yield Stream((file, start), lines.Split(file, start), data)

    def lines_before(self, split: lines.Split) -> int | None:
        """Count the file's lines before this split, for an error message. Return None if they cannot be counted."""
        if self.through_spark:
            return None if split.start else 0
        return lines.lines_before(self.filesystem, self.files[split.file].path, split)


def _path_of(uri: str) -> str:
    """Return the path of one of our URIs. They are not percent-encoded, so a # or a ? belongs to the path."""
    return re.sub(r"^[\w+.-]+:(//[^/]*)?", "", uri)


def _joined(column: pa.Array) -> bytes:
    """Join a column of lines into one text, with a line end after each."""
    return b"\n".join(column.to_pylist()) + b"\n"
