"""Tell a text file's encoding from its first bytes."""

from __future__ import annotations

import codecs
import re

from acs_spark.errors import ScreeningError

_MARKS = (
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MOST_CONTROLS = 0.01
"""As a share of the bytes. Random bytes have about 0.06, once they are decoded."""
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


def _decodes(sample: bytes, encoding: str) -> bool:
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
    """Some code page decodes any bytes. A table has few control characters, and has line ends and separators."""
    controls = len(re.findall(rb"[\x00-\x08\x0e-\x19\x1c-\x1f\x7f]", utf8))
    punctuation = len(re.findall(rb"[\t\n\r ,;|]", utf8))
    is_foreign = 10 * len(re.findall(rb"[\x80-\xff]", utf8)) > len(utf8)
    if controls > max(2, _MOST_CONTROLS * len(utf8)) or (is_foreign and punctuation < max(2, len(utf8) // 2000)):
        raise _not_text(path)


def detect_encoding(sample: bytes, path: str, wanted_names: list[str]) -> tuple[str, bool]:
    """Returns the encoding, and whether it is only a guess among code pages."""
    for mark, encoding in _MARKS:
        if sample.startswith(mark):
            return encoding, False
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 8 and min(even, odd) < max(even, odd) / 4:
        return ("utf-16-be" if even > odd else "utf-16-le"), False
    if sample.startswith((b"PK\x03\x04", b"PAR1")) or even + odd > len(sample) / 1000:
        raise _not_text(path)
    if _decodes(sample, "utf-8"):
        return "utf-8", False
    return _code_page(sample, [name for name in wanted_names if not name.isascii()]), True


def _code_page(sample: bytes, wanted_names: list[str]) -> str:
    from charset_normalizer import from_bytes

    # Numbers say nothing of the code page, and would drown the words that do.
    words = b" ".join(dict.fromkeys(word for word in re.split(rb'[\r\n\t,;"]', sample[:-1]) if not word.isascii()))[
        :20_000
    ]
    ranked = [match.encoding for match in from_bytes(words, cp_isolation=_CODE_PAGES)]
    # Western words have an accent here and there; other scripts have no plain letters between theirs.
    western = [] if len(b"".join(re.findall(rb"[\x80-\xff]{3,}", words))) > len(words) / 8 else ["cp1252"]
    candidates = [page for page in [*western, *ranked, *_CODE_PAGES, "latin-1"] if _decodes(sample, page)]
    naming = (page for page in candidates if all(name in sample.decode(page, "replace") for name in wanted_names))
    return codecs.lookup(next(naming, candidates[0])).name
