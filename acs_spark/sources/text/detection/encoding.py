"""This module tells a text file's encoding from its first bytes, and refuses a file that is not text."""

from __future__ import annotations

import codecs
import re
from typing import NamedTuple

from acs_spark.errors import ScreeningError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
"""UTF-32 comes before UTF-16, since its little-endian mark begins with that of UTF-16."""
_BINARY_SIGNATURES = (b"PK\x03\x04", b"PAR1")
"""A zip archive, such as a spreadsheet, and a Parquet file start with these bytes."""
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp932",
    "gb18030",
    "cp949",
    "big5",
]
_MOST_CONTROLS = 0.01
"""A table has at most this share of control characters. Random bytes have about 0.06, once they are decoded."""

# The remaining thresholds are set by judgement.
_BYTES_PER_FOREIGN_BYTE = 10
"""A text is foreign if more than one byte in this many lies outside ASCII."""
_BYTES_PER_SEPARATOR = 2000
"""A foreign text is a table only if it has a separator or a line end for each this many bytes."""
_BYTES_PER_STRAY_ZERO = 1000
"""A file that is not UTF-16 is binary if more than one byte in this many is zero."""
_BYTES_PER_UTF16_ZERO = 8
"""UTF-16 has a zero beside each ASCII character, so more than one byte in this many must be such a zero."""
_UTF16_IMBALANCE = 4
"""UTF-16 must have this many times more zeros on one side of its pairs of bytes than on the other."""
_JUDGED_WORD_BYTES = 20_000
"""A code page is guessed from at most this many bytes of words."""
_BYTES_PER_RUN_BYTE = 8
"""Words are not Western if more than one byte in this many lies in a run of three or more outside ASCII."""


class Encoding(NamedTuple):
    """An encoding has Python's `name` for it. `is_guess` tells whether it is only the likeliest of the code pages."""

    name: str
    is_guess: bool = False


def _decodes(sample: bytes, encoding: str) -> bool:
    """Tell whether a sample is valid in an encoding. It may end in the middle of a character."""
    try:
        codecs.getincrementaldecoder(encoding)().decode(sample)
    except UnicodeDecodeError:
        return False
    return True


def _not_text(path: str) -> ScreeningError:
    return ScreeningError(
        f"{path} is not a text table. Unpack it, save a spreadsheet as CSV, or give its --format. If its fields are "
        "separated by a control character, give --delimiter."
    )


def refuse_binary(utf8: bytes, path: str) -> None:
    """Raise an error if decoded bytes are no table. This check is needed because some code page decodes any bytes.

    A table has few control characters, and has line ends and separators.
    """
    controls = len(re.findall(rb"[\x00-\x08\x0e-\x19\x1c-\x1f\x7f]", utf8))
    separators = len(re.findall(rb"[\t\n\r ,;|]", utf8))
    foreign_bytes = len(re.findall(rb"[\x80-\xff]", utf8))
    has_many_controls = controls > max(2, _MOST_CONTROLS * len(utf8))
    is_foreign = _BYTES_PER_FOREIGN_BYTE * foreign_bytes > len(utf8)
    has_few_separators = separators < max(2, len(utf8) // _BYTES_PER_SEPARATOR)
    if has_many_controls or (is_foreign and has_few_separators):
        raise _not_text(path)


def detect_encoding(sample: bytes, path: str, wanted_names: list[str]) -> Encoding:
    """Detect the encoding of a file's first bytes. A code page that spells all the `wanted_names` is preferred."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if sample.startswith(mark):
            return Encoding(encoding)
    even_zeros = sample[0::2].count(0)
    odd_zeros = sample[1::2].count(0)
    more_zeros = max(even_zeros, odd_zeros)
    fewer_zeros = min(even_zeros, odd_zeros)
    if more_zeros > len(sample) / _BYTES_PER_UTF16_ZERO and fewer_zeros < more_zeros / _UTF16_IMBALANCE:
        return Encoding("utf-16-be" if even_zeros > odd_zeros else "utf-16-le")
    if sample.startswith(_BINARY_SIGNATURES) or even_zeros + odd_zeros > len(sample) / _BYTES_PER_STRAY_ZERO:
        raise _not_text(path)
    if _decodes(sample, "utf-8"):
        return Encoding("utf-8")
    foreign_names = [name for name in wanted_names if not name.isascii()]
    return Encoding(_code_page(sample, foreign_names), is_guess=True)


def _code_page(sample: bytes, wanted_names: list[str]) -> str:
    """Return the likeliest code page in which the sample holds the `wanted_names`, or else the likeliest of all."""
    candidates = _likely_code_pages(sample)
    for page in candidates:
        if all(name in sample.decode(page, "replace") for name in wanted_names):
            return codecs.lookup(page).name
    return codecs.lookup(candidates[0]).name


def _likely_code_pages(sample: bytes) -> list[str]:
    """List the code pages that decode the sample, with the likeliest first. Latin-1 decodes anything, and is last."""
    from charset_normalizer import from_bytes

    # Numbers say nothing of the code page, and would drown the words that do.
    fields = re.split(rb'[\r\n\t,;"]', sample[:-1])
    distinct_words = dict.fromkeys(field for field in fields if not field.isascii())
    words = b" ".join(distinct_words)[:_JUDGED_WORD_BYTES]
    ranked = [match.encoding for match in from_bytes(words, cp_isolation=_CODE_PAGES)]
    # Western words have an accent here and there, while other scripts have no plain letters between theirs.
    bytes_in_runs = sum(len(run) for run in re.findall(rb"[\x80-\xff]{3,}", words))
    if bytes_in_runs <= len(words) / _BYTES_PER_RUN_BYTE:
        ranked.insert(0, "cp1252")
    return [page for page in [*ranked, *_CODE_PAGES, "latin-1"] if _decodes(sample, page)]
