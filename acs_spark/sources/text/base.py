"""What CSV and libsvm sources share: their files' bytes come from pyarrow, or as lines from Spark."""

from __future__ import annotations

import itertools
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

_LINE_VALUES = 2**12
"""A guess at the values on a line, for the size of Spark's batches, until the columns are known."""


class Stream(NamedTuple):
    key: Any
    split: lines.Split
    data: Iterable[bytes]


class TextSource(Source[Report]):
    def __init__(self, listing: Listing, files: list[File], splittable: list[bool]) -> None:
        super().__init__()
        location = listing.location
        self.files, self.through_spark = files, location.through_spark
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
            return split_work(len(self.splits), sum(file.size for file in self.files), engine)
        text = engine.session.read.text(list(map(literally, self.uris)))
        return Frame(text.selectExpr(*FILE_ORIGIN, "binary(value) AS line"), max(len(self.columns), _LINE_VALUES))

    def streams(self, items: Iterable[Any]) -> Iterator[Stream]:
        if not self.through_spark:
            for split in map(self.splits.__getitem__, items):
                yield Stream(split[:2], split, lines.raw_bytes(self.filesystem, self.files[split.file].path, split))
            return
        numbers = {
            urlsplit(uri.replace("#", "%23").replace("?", "%3F")).path: index for index, uri in enumerate(self.uris)
        }
        parts = (part for batch in items for part in splits_of(batch))
        for (uri, start), group in itertools.groupby(parts, key=lambda part: part[0]):
            file = numbers[unquote(urlsplit(uri).path)]
            yield Stream((file, start), lines.Split(file, start), (_joined(rows.column("line")) for _, rows in group))

    def lines_before(self, split: lines.Split) -> int | None:
        if self.through_spark:
            return None if split.start else 0
        return lines.lines_before(self.filesystem, self.files[split.file].path, split)


def _joined(column: pa.Array) -> bytes:
    return b"\n".join(column.to_pylist()) + b"\n"
