"""Read text files as UTF-8 chunks of whole records, and cut big files into splits for parallel reading."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from pyarrow import fs

from acs_spark import limits
from acs_spark.errors import ScreeningError, SplitInsideQuotes
from acs_spark.sources.files.listing import File, is_compressed, open_stream, reading

SPLIT_BYTES = 32 * 2**20
CHUNK_BYTES = 8 * 2**20
_STEP_BYTES = 2**16
_LINE_END = re.compile(rb"\r\n|\r|\n")


class Split(NamedTuple):
    """The lines of a file that begin after byte `start` and at or before `stop`; from 0, also the first."""

    file: int
    start: int = 0
    stop: int | None = None


class Chunk(NamedTuple):
    text: bytes
    lines_before: int
    """Within its split."""
    ends_file: bool = False


class Quoting(NamedTuple):
    quote: str = ""
    delimiter: str = ","

    def unclosed(self, text: bytes) -> int | None:
        """Where a quoted field begins that `text` does not close. A quote inside a field, as in 5", opens none."""
        if not self.quote or text.count(self.quote.encode()) % 2 == 0:
            return None
        quote, delimiter = re.escape(self.quote), re.escape(self.delimiter)
        field = rf"(?<![^\r\n{delimiter}]) *{quote}[^{quote}]*(?:{quote}{quote}[^{quote}]*)*({quote}|\Z)"
        return next((match.start() for match in re.finditer(field.encode(), text) if not match[1]), None)


def count_lines(text: bytes) -> int:
    return text.count(b"\n") or text.count(b"\r")


def drop_lines(text: bytes, lines: int) -> tuple[bytes, int]:
    """Returns the rest, and how many lines are still to drop."""
    start = 0
    while lines and (end := _LINE_END.search(text, start)):
        start, lines = end.end(), lines - 1
    return (b"" if lines else text[start:]), lines


def can_split(encoding: str) -> bool:
    """Whether a line end is a byte that stands for nothing else."""
    return not encoding.startswith(("utf-16", "utf-32", "utf-7", "iso2022"))


def splits_of_file(filesystem: fs.FileSystem, index: int, file: File, *, splittable: bool) -> list[Split]:
    if file.size <= SPLIT_BYTES or not splittable or is_compressed(filesystem, file.path):
        return [Split(index)]
    starts: Sequence[int] = range(0, file.size, SPLIT_BYTES)
    return [Split(index, start, stop) for start, stop in zip(starts, [*starts[1:], None], strict=True)]


def too_long(path: str) -> ScreeningError:
    return ScreeningError(
        f"{path} has a line longer than the limit of {limits.LINE_BYTES // 2**20} MB, or a quote that is never "
        "closed. Check --format and --quote, or store the table as Parquet."
    )


def raw_bytes(filesystem: fs.FileSystem, path: str, split: Split, step: int = 0) -> Iterator[bytes]:
    step = step or CHUNK_BYTES
    with reading(path):
        if split.start == 0 and split.stop is None:
            with open_stream(filesystem, path) as stream:
                yield from iter(lambda: stream.read(step), b"")
            return
        with filesystem.open_input_file(path) as file:

            def line_after(offset: int) -> int:
                for start in range(offset, offset + limits.LINE_BYTES, _STEP_BYTES):
                    if start >= file.size():
                        return file.size()
                    end = _LINE_END.search(file.read_at(_STEP_BYTES + 1, start))
                    if end and end.start() < _STEP_BYTES:
                        return start + end.end()
                raise too_long(path)

            start = line_after(split.start) if split.start else 0
            stop = file.size() if split.stop is None else line_after(split.stop)
            for offset in range(start, stop, step):
                yield file.read_at(min(step, stop - offset), offset)


def as_utf8(raw: Iterable[bytes], encoding: str, path: str) -> Iterator[bytes]:
    """In a file that began as UTF-8, a stray byte is kept as an escape, so distinct texts stay distinct."""
    errors = "backslashreplace" if can_split(encoding) else "strict"
    decoder = codecs.getincrementaldecoder("utf-8-sig" if encoding == "utf-8" else encoding)(errors)
    try:
        for data in raw:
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
    """Cut at the ends of records. `is_last` tells whether the data reaches the end of its file."""
    held, lines = b"", skip_lines
    for more in data:
        held += more
        end = max(held.rfind(b"\n"), held.rfind(b"\r", 0, -1)) + 1
        text, held = held[:end], held[end:]
        text, skip_lines = drop_lines(text, skip_lines)
        while (unclosed := quoting.unclosed(text)) is not None:
            end = max(text.rfind(b"\n", 0, unclosed), text.rfind(b"\r", 0, unclosed)) + 1
            text, held = text[:end], text[end:] + held
        if len(held) > limits.LINE_BYTES:
            raise too_long(path)
        if text:
            yield Chunk(text, lines)
            lines += count_lines(text)
    text = drop_lines(held, skip_lines)[0]
    if (unclosed := quoting.unclosed(text)) is not None:
        if not is_last:
            raise SplitInsideQuotes(f"{path} has a line break inside quotes. Read it with --io arrow.")
        raise ScreeningError(
            f"{path} ends inside a quoted field that begins "
            f"{text[unclosed : unclosed + 30].decode(errors='replace')!r}. "
            "The file may be truncated; if its quotes are plain characters, give --quote none."
        )
    if text:
        yield Chunk(text, lines)


def marking_the_end(parts: Iterable[Chunk]) -> Iterator[Chunk]:
    previous = None
    for chunk in parts:
        if not chunk.text.isspace():
            if previous is not None:
                yield previous
            previous = chunk
    if previous is not None:
        yield previous._replace(ends_file=True)


def lines_before(filesystem: fs.FileSystem, path: str, split: Split) -> int:
    """For error messages alone: it reads the file up to the split."""
    return sum(map(count_lines, raw_bytes(filesystem, path, Split(split.file, 0, split.start)))) if split.start else 0
