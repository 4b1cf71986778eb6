"""libsvm files: a label, then `index:value` for each entry that is not zero."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.engines.base import Engine
from acs_spark.errors import ScreeningError
from acs_spark.kernels.arrays import Array
from acs_spark.options import TextOptions
from acs_spark.sources.base import Access, Batch, Column, Roles, ScanReport
from acs_spark.sources.files.listing import Listing
from acs_spark.sources.names import check_width
from acs_spark.sources.text import lines, numbers
from acs_spark.sources.text.base import Stream, TextSource
from acs_spark.sources.text.detection.encoding import detect_encoding
from acs_spark.sources.values import arrow

_NUMBER = r"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|(?i:inf|infinity|nan))"


class _Entries(NamedTuple):
    label: pa.Array
    rows: Array
    indices: Array
    values: Array


class LibsvmSource(TextSource[ScanReport]):
    def __init__(self, listing: Listing, options: TextOptions) -> None:
        files = [file for file in listing.files if file.size]
        starts = (
            next(lines.raw_bytes(listing.location.filesystem, file.path, lines.Split(0), 4096), b"") for file in files
        )
        self.encodings = [
            options.encoding or detect_encoding(start, file.path, [])[0]
            for file, start in zip(files, starts, strict=True)
        ]
        super().__init__(listing, files, [lines.can_split(encoding) for encoding in self.encodings])
        self.columns = [Column("label", "number"), Column("features", "array")]
        self.first_index, self.density = 1, 1.0
        self.details.update(format="libsvm", files=len(files))

    def entry_names(self, array: str, engine: Engine) -> list[str]:
        """Features are named by their index in the file. Finding the greatest takes a pass of its own."""

        def extremes(items: Iterable[Any]) -> tuple[int, int]:
            found = [
                (part.indices.min(initial=1), part.indices.max(initial=-1))
                for stream in self.streams(items)
                for part in self._parse(stream)
            ]
            return int(min((low for low, _ in found), default=1)), int(max((high for _, high in found), default=-1))

        lows, highs = zip(*engine.collect(self.work(None, engine, features=True), extremes), strict=True)
        self.first_index = self.details["first_index"] = min(lows)
        check_width(max(highs) + 1 - self.first_index)
        return [str(index) for index in range(self.first_index, max(highs) + 1)]

    def review(self, report: ScanReport, roles: Roles) -> None:
        self.density = report.density(roles)

    def access(self, roles: Roles) -> Access:
        return Access(density=self.density)

    def batches(self, items: Iterable[Any], roles: Roles, *, features: bool, report: ScanReport) -> Iterator[Batch]:
        for stream in self.streams(items):
            for label, rows, indices, values in self._parse(stream):
                report.rows += len(label)
                report.stored_values += len(values)
                block = None
                if features and roles.array is not None:
                    block = arrow.sparse_block(indices - self.first_index, rows, values, len(label), roles.array)
                yield Batch(stream.key, stream.split.file, {"label": label}, block)

    def _parse(self, stream: Stream) -> Iterator[_Entries]:
        path = self.files[stream.split.file].path
        for chunk in lines.chunks(
            lines.as_utf8(stream.data, self.encodings[stream.split.file], path), path, lines.Quoting()
        ):
            text = chunk.text
            if b"#" in text or b"qid:" in text:
                text = re.sub(rb"#[^\r\n]*|\bqid:\d+", b"", text)
            all_lines = pc.ascii_trim_whitespace(pa.array(text.splitlines(), pa.binary()).cast(pa.string()))
            line_of_row = np.flatnonzero(pc.binary_length(all_lines).to_numpy())
            words = pc.ascii_split_whitespace(all_lines.take(line_of_row))
            label, pairs = pc.list_element(words, 0), pc.list_slice(words, 1)
            rows, pairs = pc.list_parent_indices(pairs).to_numpy(), pairs.flatten()

            def refuse(
                row: int, problem: str, chunk: lines.Chunk = chunk, line_of_row: Array = line_of_row
            ) -> ScreeningError:
                before = self.lines_before(stream.split)
                line = "" if before is None else f", line {before + chunk.lines_before + line_of_row[row] + 1:,}"
                return ScreeningError(
                    f"{path}{line}: {problem}. Correct that line or, if this is not libsvm, give --format."
                )

            if not (valid := numbers.matching(label, f"^{_NUMBER}$")).all():
                raise refuse(
                    int(valid.argmin()), f"the label {label[int(valid.argmin())].as_py()[:60]!r} is not a number"
                )
            if not (valid := numbers.matching(pairs, rf"^\d{{1,18}}:{_NUMBER}$")).all():
                raise refuse(rows[valid.argmin()], f"{pairs[int(valid.argmin())].as_py()[:60]!r} is not index:value")
            halves = pc.split_pattern(pairs, ":")
            indices = pc.list_element(halves, 0).cast(pa.int64()).to_numpy()
            if (repeated := _repeated_entry(rows, indices)) is not None:
                raise refuse(rows[repeated], f"index {indices[repeated]} occurs twice")
            yield _Entries(_floats(label), rows, indices, _floats(pc.list_element(halves, 1)).to_numpy())


def _floats(texts: pa.Array) -> pa.Array:
    return pc.ascii_ltrim(texts, "+").cast(pa.float64())


def _repeated_entry(rows: Array, indices: Array) -> int | None:
    if ((np.diff(indices) > 0) | (np.diff(rows) > 0)).all():
        return None
    order = np.lexsort((indices, rows))
    same = (np.diff(indices[order]) == 0) & (np.diff(rows[order]) == 0)
    return int(order[same.argmax()]) if same.any() else None
