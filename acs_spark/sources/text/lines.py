"""This module cuts big text files into splits for parallel reading, and reads a split as UTF-8 chunks of whole records.

A split's bytes pass through `raw_bytes`, `as_utf8` and `chunks`, in that order. Each step is lazy.
"""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import pyarrow as pa
from pyarrow import fs

from acs_spark import limits
from acs_spark.errors import ScreeningError, SplitInsideQuotes
from acs_spark.sources.files.listing import File, is_compressed, open_stream, reading

SPLIT_BYTES = 32 * 2**20
"""A larger file is cut into splits of this size, so that several tasks can read it. The size is set by judgement."""
CHUNK_BYTES = 8 * 2**20
"""A task reads and parses about this many bytes at a time, which bounds its memory. The size is set by judgement."""
_SEARCH_BYTES = 2**16
"""The search for the line end at a split's edge reads this much at a time. Most lines are shorter than that."""
_LINE_END = re.compile(rb"\r\n|\r|\n")


class Split(NamedTuple):
    """A split holds the lines of a file that begin after byte `start`, and at or before byte `stop`.

    A split that starts at 0 also holds the first line. One whose `stop` is None runs to the end of the file.
    """

    file: int
    """`file` is an index into the source's files."""
    start: int = 0
    stop: int | None = None


class Chunk(NamedTuple):
    """A chunk is a run of whole records in UTF-8, which is parsed in one call."""

    text: bytes
    lines_before: int
    """`lines_before` counts the lines of the same split that lie above the chunk."""
    ends_file: bool = False
    """`ends_file` is set by `marking_the_end`."""


class Quoting(NamedTuple):
    """A file's quoting tells which line breaks lie inside a field. An empty `quote` means that none does."""

    quote: str = ""
    delimiter: str = ","

    def unclosed(self, text: bytes) -> int | None:
        """Return the offset of a quoted field that `text` opens and does not close, or None if there is none.

        A quote inside a field, as in 5", opens nothing.
        """
        if not self.quote or text.count(self.quote.encode()) % 2 == 0:
            return None
        quote = re.escape(self.quote)
        delimiter = re.escape(self.delimiter)
        opening = rf"(?<![^\r\n{delimiter}]) *{quote}"
        content = rf"[^{quote}]*(?:{quote}{quote}[^{quote}]*)*"
        closing = rf"({quote}|\Z)"
        for field in re.finditer(f"{opening}{content}{closing}".encode(), text):
            if not field[1]:
                return field.start()
        return None


def count_lines(text: bytes) -> int:
    """Count the line feeds, or the carriage returns in a text that has no line feed."""
    return text.count(b"\n") or text.count(b"\r")


def start_of_line(text: bytes, offset: int) -> int:
    """Return the offset at which the line begins that holds byte `offset`."""
    return max(text.rfind(b"\n", 0, offset), text.rfind(b"\r", 0, offset)) + 1


class Remainder(NamedTuple):
    """A remainder is the `text` that is left after dropping lines, and the number of lines that are still to drop."""

    text: bytes
    lines_to_drop: int


def drop_lines(text: bytes, lines: int) -> Remainder:
    """Drop the first `lines` of a text. Nothing is left of a text that has fewer line ends than that."""
    start = 0
    while lines:
        line_end = _LINE_END.search(text, start)
        if line_end is None:
            return Remainder(b"", lines)
        start = line_end.end()
        lines -= 1
    return Remainder(text[start:], 0)


def can_split(encoding: str) -> bool:
    """Tell whether a line end in this encoding is a byte that stands for nothing else."""
    return not encoding.startswith(("utf-16", "utf-32", "utf-7", "iso2022"))


def splits_of_file(filesystem: fs.FileSystem, index: int, file: File, *, splittable: bool) -> list[Split]:
    """Cut the file with this `index` into splits. One that is small, compressed or not `splittable` is one split."""
    if file.size <= SPLIT_BYTES or not splittable or is_compressed(filesystem, file.path):
        return [Split(index)]
    starts: Sequence[int] = range(0, file.size, SPLIT_BYTES)
    stops = [*starts[1:], None]
    return [Split(index, start, stop) for start, stop in zip(starts, stops, strict=True)]


def too_long(path: str) -> ScreeningError:
    """Make the error for a record that is longer than the limit."""
    return ScreeningError(
        f"{path} has a line longer than the limit of {limits.LINE_BYTES // 2**20} MB, or a quote that is never "
        "closed. Check --format and --quote, or store the table as Parquet."
    )


def raw_bytes(filesystem: fs.FileSystem, path: str, split: Split, step: int = 0) -> Iterator[bytes]:
    """Yield the bytes of a split, `step` or else `CHUNK_BYTES` at a time. A compressed file is decompressed."""
    step = step or CHUNK_BYTES
    with reading(path):
        if split.start == 0 and split.stop is None:
            with open_stream(filesystem, path) as stream:
                yield from iter(lambda: stream.read(step), b"")
            return
        with filesystem.open_input_file(path) as file:
            start = _line_after(file, split.start, path) if split.start else 0
            stop = file.size() if split.stop is None else _line_after(file, split.stop, path)
            for offset in range(start, stop, step):
                yield file.read_at(min(step, stop - offset), offset)


def _line_after(file: pa.NativeFile, offset: int, path: str) -> int:
    """Return the offset of the first line that begins after byte `offset`, or the file's size if none does."""
    for start in range(offset, offset + limits.LINE_BYTES, _SEARCH_BYTES):
        if start >= file.size():
            return file.size()
        # One more byte is read, so that a \r\n at the edge is seen whole.
        line_end = _LINE_END.search(file.read_at(_SEARCH_BYTES + 1, start))
        if line_end and line_end.start() < _SEARCH_BYTES:
            return start + line_end.end()
    raise too_long(path)


def as_utf8(raw: Iterable[bytes], encoding: str, path: str) -> Iterator[bytes]:
    """Convert bytes from their `encoding` to UTF-8, piece by piece.

    In a file that began as UTF-8, a stray byte is kept as an escape, so that distinct texts stay distinct.
    """
    errors = "backslashreplace" if can_split(encoding) else "strict"
    codec = "utf-8-sig" if encoding == "utf-8" else encoding
    decoder = codecs.getincrementaldecoder(codec)(errors)
    try:
        for data in raw:
            # ASCII needs no conversion, unless the decoder holds the first bytes of a character.
            is_plain = can_split(encoding) and data.isascii() and not decoder.getstate()[0]
            yield data if is_plain else decoder.decode(data).encode()
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        raise ScreeningError(
            f"{path} is not valid {encoding}: {error}. It may be truncated; otherwise give --encoding."
        ) from error


def chunks(
    data: Iterable[bytes], path: str, quoting: Quoting, *, skip_lines: int = 0, is_last: bool = True
) -> Iterator[Chunk]:
    """Cut UTF-8 `data` at the ends of records, and leave out its first `skip_lines`.

    `is_last` tells whether the data reaches the end of its file.
    """
    held = b""  # These bytes start a record whose end has not been read.
    lines_above = skip_lines
    for more in data:
        held += more
        # A \r in the last place may be the first half of \r\n, so it does not end a line yet.
        end = max(held.rfind(b"\n"), held.rfind(b"\r", 0, -1)) + 1
        text = held[:end]
        held = held[end:]
        text, skip_lines = drop_lines(text, skip_lines)
        while (unclosed := quoting.unclosed(text)) is not None:
            end = start_of_line(text, unclosed)
            held = text[end:] + held
            text = text[:end]
        if len(held) > limits.LINE_BYTES:
            raise too_long(path)
        if text:
            yield Chunk(text, lines_above)
            lines_above += count_lines(text)
    text = drop_lines(held, skip_lines).text
    _refuse_unclosed_quote(text, path, quoting, is_last=is_last)
    if text:
        yield Chunk(text, lines_above)


def _refuse_unclosed_quote(text: bytes, path: str, quoting: Quoting, *, is_last: bool) -> None:
    """Raise an error if the last `text` of a split ends inside quotes."""
    unclosed = quoting.unclosed(text)
    if unclosed is None:
        return
    if not is_last:
        raise SplitInsideQuotes(f"{path} has a line break inside quotes. Read it with --io arrow.")
    beginning = text[unclosed : unclosed + 30].decode(errors="replace")
    raise ScreeningError(
        f"{path} ends inside a quoted field that begins {beginning!r}. "
        "The file may be truncated; if its quotes are plain characters, give --quote none."
    )


def marking_the_end(parts: Iterable[Chunk]) -> Iterator[Chunk]:
    """Yield the chunks that are not blank, and set `ends_file` on the last of them."""
    previous = None
    for chunk in parts:
        if chunk.text.isspace():
            continue
        if previous is not None:
            yield previous
        previous = chunk
    if previous is not None:
        yield previous._replace(ends_file=True)


def lines_before(filesystem: fs.FileSystem, path: str, split: Split) -> int:
    """Count the lines before a split. This reads the file up to the split, so it is for error messages alone."""
    if not split.start:
        return 0
    earlier = Split(split.file, 0, split.start)
    return sum(map(count_lines, raw_bytes(filesystem, path, earlier)))
