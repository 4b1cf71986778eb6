"""This module reads one .bed with its .bim and its .fam, as plink2 does, and checks that they are of one set."""

from __future__ import annotations

import io
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv, fs

from acs_spark.errors import CorruptFile, ScreeningError, UnstableInput, counted, first_line
from acs_spark.kernels.arrays import Array
from acs_spark.notices import Notice
from acs_spark.sources.files.listing import reading

FAM_COLUMNS = ("FID", "IID", "PAT", "MAT", "SEX", "PHENO1")
"""The columns of a .fam have the names that PLINK 2 gives them."""
_BIM_COLUMNS = ("chromosome", "variant", "centimorgans", "position", "allele", "other_allele")
_HEADER = b"\x6c\x1b\x01"
"""A .bed starts with these bytes, of which the last says that it is written variant by variant."""
_OLD_HEADER = b"\x6c\x1b\x00"
"""A .bed that is written sample by sample starts with these bytes."""
_CHECKED_VARIANTS = 200
"""The padding of this many first variants is checked. By judgement, a real sample's calls vary among so many."""
_SHIFTS = np.arange(0, 8, 2, dtype=np.uint8)
"""`_SHIFTS` holds the lowest bit of each of the four calls in a byte, with the shape (4,)."""
_REMEDY = "It is truncated, or the three files are not of one set. Copy them again."


class Member(NamedTuple):
    """A member is one file of a fileset. It has a path to open, and a name to show in messages."""

    path: str
    shown: str


class Fileset:
    """A fileset is a .bed with its .bim and its .fam. It is pickled into tasks, so it keeps neither of their tables."""

    def __init__(self, filesystem: fs.FileSystem, path: str, shown: str) -> None:
        self.filesystem = filesystem
        self.path = path
        self.shown = shown
        self.size = self._checked_size()
        self.height = 0
        self.order: Array | None = None
        """`order` holds the place in this .fam of each sample of the run, as (samples,), or None if they agree."""

    def beside(self, extension: str) -> Member:
        """Return the file of this extension that lies beside the .bed."""
        return Member(_without_bed(self.path) + extension, _without_bed(self.shown) + extension)

    def _checked_size(self) -> int:
        """Return the size of the .bed in bytes, once it is checked that the file exists and starts as one does."""
        with reading(self.shown):
            info = self.filesystem.get_file_info(self.path)
            if info.type != fs.FileType.File:
                raise ScreeningError(
                    f"Input path {self.shown} does not exist, or is not a file. Give --input a .bed, or a glob such "
                    "as 'chr*.bed'."
                )
            with self.filesystem.open_input_file(self.path) as file:
                header = file.read(len(_HEADER))
        if header == _OLD_HEADER:
            raise ScreeningError(
                f"{self.shown} is in PLINK's old order, sample by sample. Rewrite it with plink --make-bed."
            )
        if header != _HEADER:
            raise ScreeningError(
                f"{self.shown} does not start as a PLINK .bed file does. If it is a text file of regions, give "
                "--format tsv. Otherwise it is damaged: copy it again."
            )
        return info.size

    def _table(self, extension: str, six: Sequence[str], five: Sequence[str]) -> pa.Table:
        """Read the .fam or the .bim, whose columns lie between tabs or spaces.

        They get the names `five` if there are just five, and otherwise the names `six`. Any more are ignored.
        """
        path, shown = self.beside(extension)
        with reading(shown):
            if self.filesystem.get_file_info(path).type != fs.FileType.File:
                raise ScreeningError(f"{shown} does not exist. A .bed needs its .bim and its .fam beside it.")
            with self.filesystem.open_input_stream(path, compression=None) as file:
                text = file.read().decode("utf-8-sig", "backslashreplace").encode()
        first_line_with_text = re.search(rb"[^\r\n]*\S[^\r\n]*", text)
        width = len(first_line_with_text[0].split()) if first_line_with_text else 0
        names = five if width == len(five) else six
        # Arrow needs exactly one tab between fields. Rewriting the lines is slow, so it is done only where needed.
        if b" " in text or b"\t\t" in text or width > len(names) or re.search(rb"\t\r?\n|\n\t", text):
            text = b"\n".join(b"\t".join(line.split()[: len(names)]) for line in text.splitlines()) + b"\n"
        types = dict.fromkeys(names, pa.string()) | {"position": pa.int64()}
        try:
            return csv.read_csv(
                io.BytesIO(text),
                csv.ReadOptions(column_names=names),
                csv.ParseOptions(delimiter="\t", quote_char=False),
                csv.ConvertOptions(column_types=types, null_values=[]),
            )
        except pa.ArrowInvalid as error:
            raise ScreeningError(
                f"{shown} is not the five or six columns that PLINK reads: {first_line(error)}. Restore it."
            ) from None

    def read_names(self, notices: list[Notice]) -> tuple[pa.Table, pd.DataFrame]:
        """Return the .fam and the .bim, once the .bed has been checked against them, and add to the `notices`."""
        samples = self._table(".fam", FAM_COLUMNS, FAM_COLUMNS[:5])
        variants = self._table(".bim", _BIM_COLUMNS, [name for name in _BIM_COLUMNS if name != "centimorgans"])
        self.height = len(samples)
        self._check_size(len(variants))
        self._check_padding(len(variants), notices)
        return samples, variants.select(["chromosome", "variant", "position", "allele", "other_allele"]).to_pandas()

    @property
    def variant_bytes(self) -> int:
        """Return the bytes that the calls of one variant take, with four in a byte."""
        return (self.height + 3) // 4

    def _check_size(self, length: int) -> None:
        """Refuse a .bed whose size is not that of `length` variants for the samples of the .fam."""
        expected = len(_HEADER) + length * self.variant_bytes
        if not (self.height and length) or self.size != expected:
            named = f"the {counted(length, 'variant')} of its .bim and the {counted(self.height, 'sample')} of its .fam"
            raise CorruptFile(f"{self.shown} has {self.size:,} bytes, but {named} take {expected:,}. {_REMEDY}")

    def _check_padding(self, length: int, notices: list[Notice]) -> None:
        """Check that the calls in the last byte of the first of the `length` variants end where the .fam does.

        Up to three samples more or fewer leave the size as it is, and show only in that byte.
        """
        last_bytes = self.packed(np.arange(min(length, _CHECKED_VARIANTS)))[:, -1:]  # (variants, 1)
        last = (last_bytes >> _SHIFTS) & 3  # (variants, 4)
        used = (self.height - 1) % 4 + 1
        # The bits 00, which also mean two copies, and 01, which mean a missing call, both pass for padding.
        if (last[:, used:] > 1).any():
            raise CorruptFile(
                f"{self.shown} holds calls of more samples than the {self.height:,} of its .fam. {_REMEDY}"
            )
        if len(last) == _CHECKED_VARIANTS and last[:, 0].any() and not last[:, used - 1].any():
            notices.append(
                Notice(
                    "sample-count",
                    f"The last sample of the .fam has two copies of each of the first {len(last)} variants, as the "
                    "padding of a .bed does. Check that the .fam has no extra line, which would shift the samples.",
                )
            )

    def packed(self, variants: Array) -> Array:
        """Return the calls of the ascending `variants`, with the shape (variants, bytes) and four calls in a byte.

        Consecutive variants take one read.
        """
        parts = []
        with reading(self.shown), self.filesystem.open_input_file(self.path) as file:
            for run in np.split(variants, np.flatnonzero(np.diff(variants) > 1) + 1):
                file.seek(len(_HEADER) + int(run[0]) * self.variant_bytes)
                parts.append(np.frombuffer(file.read_buffer(len(run) * self.variant_bytes), np.uint8))
        if sum(map(len, parts)) != len(variants) * self.variant_bytes:
            raise UnstableInput
        joined = parts[0] if len(parts) == 1 else np.concatenate(parts)
        packed = joined.reshape(len(variants), -1)
        return packed if self.order is None else _reordered(packed, self.order)


def _without_bed(path: str) -> str:
    return re.sub(r"(?i)\.bed$", "", path)


def _reordered(packed: Array, order: Array) -> Array:
    """Return the calls, of the shape (variants, bytes), with the samples in the `order`, of the shape (samples,)."""
    result = np.zeros_like(packed)
    for place, shift in enumerate(_SHIFTS):
        # These samples go to this place of each byte.
        samples = order[place::4]
        result[:, : len(samples)] |= ((packed[:, samples // 4] >> _SHIFTS[samples % 4]) & 3) << shift
    return result
