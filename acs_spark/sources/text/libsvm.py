"""This module reads libsvm files. Each line holds a label, and then `index:value` for each entry that is not zero."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import fs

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
_ENTRY = rf"^\d{{1,18}}:{_NUMBER}$"
"""An entry is `index:value`. The index may have 18 digits, since those always fit a 64-bit integer."""
_ENCODING_BYTES = 4096
"""A file's encoding is detected from this many bytes. Few are needed, since the format holds no words."""


class _Entries(NamedTuple):
    """The entries of a chunk form a sparse matrix: `rows`, `indices` and `values` give one entry in each place."""

    label: pa.Array  # (rows,)
    rows: Array  # (entries,)
    indices: Array  # (entries,)
    values: Array  # (entries,)


class _IndexRange(NamedTuple):
    """An index range spans the indices that a task has read. `lowest` is at most 1, and `highest` is -1 for none."""

    lowest: int
    highest: int


class LibsvmSource(TextSource[ScanReport]):
    """A libsvm source has two columns: `label`, and a sparse array named `features`."""

    def __init__(self, listing: Listing, options: TextOptions) -> None:
        files = [file for file in listing.files if file.size]
        self.encodings = [_encoding_of(listing.location.filesystem, file.path, options) for file in files]
        super().__init__(listing, files, [lines.can_split(encoding) for encoding in self.encodings])
        self.columns = [Column("label", "number"), Column("features", "array")]
        self.first_index = 1
        """`first_index` is the index of the first feature. It is 0 if `entry_names` finds that index in the files."""
        self.density = 1.0
        self.details.update(format="libsvm", files=len(files))

    def entry_names(self, array: str, engine: Engine) -> list[str]:
        """Name each feature by its index in the files. Finding the greatest index takes a pass of its own."""

        def index_range(items: Iterable[Any]) -> _IndexRange:
            lowest = 1
            highest = -1
            for stream in self.streams(items):
                for entries in self._parse(stream):
                    lowest = int(entries.indices.min(initial=lowest))
                    highest = int(entries.indices.max(initial=highest))
            return _IndexRange(lowest, highest)

        by_task = engine.collect(self.work(None, engine, features=True), index_range)
        self.first_index = min(task.lowest for task in by_task)
        self.details["first_index"] = self.first_index
        last_index = max(task.highest for task in by_task)
        check_width(last_index + 1 - self.first_index)
        return [str(index) for index in range(self.first_index, last_index + 1)]

    def review(self, report: ScanReport, roles: Roles) -> None:
        self.density = report.density(roles)

    def access(self, roles: Roles) -> Access:
        return Access(density=self.density)

    def batches(self, items: Iterable[Any], roles: Roles, *, features: bool, report: ScanReport) -> Iterator[Batch]:
        for stream in self.streams(items):
            for entries in self._parse(stream):
                height = len(entries.label)
                report.rows += height
                report.stored_values += len(entries.values)
                block = None
                if features and roles.array is not None:
                    block = arrow.sparse_block(
                        entries.indices - self.first_index, entries.rows, entries.values, height, roles.array
                    )
                yield Batch(stream.key, stream.split.file, {"label": entries.label}, block)

    def _parse(self, stream: Stream) -> Iterator[_Entries]:
        """Yield the entries of each chunk of a stream."""
        path = self.files[stream.split.file].path
        utf8 = lines.as_utf8(stream.data, self.encodings[stream.split.file], path)
        for chunk in lines.chunks(utf8, path, lines.Quoting()):
            yield self._parse_chunk(chunk, stream.split)

    def _parse_chunk(self, chunk: lines.Chunk, split: lines.Split) -> _Entries:
        """Parse a chunk, or raise an error that names a line which is not libsvm."""
        all_lines = _trimmed_lines(chunk.text)  # (lines,)
        line_of_row = np.flatnonzero(pc.binary_length(all_lines).to_numpy())  # (rows,)
        words = pc.ascii_split_whitespace(all_lines.take(line_of_row))  # (rows,)
        labels = pc.list_element(words, 0)  # (rows,)
        pairs_by_row = pc.list_slice(words, 1)  # (rows,)
        rows = pc.list_parent_indices(pairs_by_row).to_numpy()  # (entries,)
        pairs = pairs_by_row.flatten()  # (entries,)

        def error_in(row: int, problem: str) -> ScreeningError:
            return self._line_error(split, chunk.lines_before + line_of_row[row], problem)

        bad_label = _first_mismatch(labels, f"^{_NUMBER}$")
        if bad_label is not None:
            raise error_in(bad_label, f"the label {labels[bad_label].as_py()[:60]!r} is not a number")
        bad_pair = _first_mismatch(pairs, _ENTRY)
        if bad_pair is not None:
            raise error_in(rows[bad_pair], f"{pairs[bad_pair].as_py()[:60]!r} is not index:value")
        halves = pc.split_pattern(pairs, ":")  # (entries,)
        indices = pc.list_element(halves, 0).cast(pa.int64()).to_numpy()  # (entries,)
        repeated = _repeated_entry(rows, indices)
        if repeated is not None:
            raise error_in(rows[repeated], f"index {indices[repeated]} occurs twice")
        values = _floats(pc.list_element(halves, 1)).to_numpy()  # (entries,)
        return _Entries(_floats(labels), rows, indices, values)

    def _line_error(self, split: lines.Split, lines_above: int, problem: str) -> ScreeningError:
        """Make the error for a bad line, which has `lines_above` it in its split."""
        place = self.files[split.file].path
        before_split = self.lines_before(split)
        if before_split is not None:
            place += f", line {before_split + lines_above + 1:,}"
        return ScreeningError(f"{place}: {problem}. Correct that line or, if this is not libsvm, give --format.")


def _encoding_of(filesystem: fs.FileSystem, path: str, options: TextOptions) -> str:
    start = next(lines.raw_bytes(filesystem, path, lines.Split(0), _ENCODING_BYTES), b"")
    return options.encoding or detect_encoding(start, path, []).name


def _trimmed_lines(text: bytes) -> pa.Array:
    """Cut a text into lines, without their comments, their query ids and the spaces around them."""
    if b"#" in text or b"qid:" in text:
        text = re.sub(rb"#[^\r\n]*|\bqid:\d+", b"", text)
    return pc.ascii_trim_whitespace(pa.array(text.splitlines(), pa.binary()).cast(pa.string()))


def _first_mismatch(texts: pa.Array, pattern: str) -> int | None:
    """Return the place of the first text that does not match the `pattern`, or None if all do."""
    matches = numbers.matching(texts, pattern)
    return None if matches.all() else int(matches.argmin())


def _floats(texts: pa.Array) -> pa.Array:
    return pc.ascii_ltrim(texts, "+").cast(pa.float64())


def _repeated_entry(rows: Array, indices: Array) -> int | None:
    """Return the place of an entry whose index occurs twice in its row, or None. Both have the shape (entries,)."""
    # Most files list the indices of each row in ascending order, and then no sort is needed.
    if ((np.diff(indices) > 0) | (np.diff(rows) > 0)).all():
        return None
    order = np.lexsort((indices, rows))
    equals_next = (np.diff(indices[order]) == 0) & (np.diff(rows[order]) == 0)  # (entries - 1,)
    return int(order[equals_next.argmax()]) if equals_next.any() else None
