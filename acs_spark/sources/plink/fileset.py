"""This module reads one .bed with its .bim and its .fam, as plink2 does, and checks that they are of one set."""

from __future__ import annotations

import io
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv, fs

from acs_spark.errors import CorruptFile, ScreeningError, UnstableInput, counted, first_line
from acs_spark.kernels.arrays import Array
from acs_spark.notices import Notice
from acs_spark.sources.files.listing import reading

FAM_COLUMNS = ("FID", "IID", "PAT", "MAT", "SEX", "PHENO1")
"""PLINK 2's names for these columns."""
_BIM_COLUMNS = ("chromosome", "variant", "centimorgans", "position", "allele", "other_allele")
_HEADER = b"\x6c\x1b\x01"
_CHECKED_VARIANTS = 200
_SHIFTS = np.arange(0, 8, 2, dtype=np.uint8)
"""Where each of its four calls lies in a byte."""


class Fileset:
    """A fileset is pickled into tasks, so it keeps neither the .bim's table nor the .fam's."""

    def __init__(self, filesystem: fs.FileSystem, path: str, shown: str) -> None:
        self.filesystem = filesystem
        self.path = path
        self.shown = shown
        self.size = self._checked_size()
        self.height = 0
        self.order: Array | None = None
        """For each sample of the run, its place in this .fam. It is None if the two orders agree."""

    def beside(self, extension: str) -> tuple[str, str]:
        """The file of this extension beside the .bed has a path, and a name to show."""
        return re.sub(r"(?i)\.bed$", "", self.path) + extension, re.sub(r"(?i)\.bed$", "", self.shown) + extension

    def _checked_size(self) -> int:
        with reading(self.shown):
            if (info := self.filesystem.get_file_info(self.path)).type != fs.FileType.File:
                raise ScreeningError(
                    f"Input path {self.shown} does not exist, or is not a file. Give --input a .bed, or a glob such "
                    "as 'chr*.bed'."
                )
            with self.filesystem.open_input_file(self.path) as file:
                header = file.read(len(_HEADER))
        if header == _HEADER[:2] + b"\x00":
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
        """The columns lie between tabs or spaces. They have the names of `six`, or of `five`, and more are ignored."""
        path, shown = self.beside(extension)
        with reading(shown):
            if self.filesystem.get_file_info(path).type != fs.FileType.File:
                raise ScreeningError(f"{shown} does not exist. A .bed needs its .bim and its .fam beside it.")
            with self.filesystem.open_input_stream(path, compression=None) as file:
                text = file.read().decode("utf-8-sig", "backslashreplace").encode()
        first = re.search(rb"[^\r\n]*\S[^\r\n]*", text)
        width = len(first[0].split()) if first else 0
        names = five if width == len(five) else six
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
        """The .fam and the .bim are returned once the size of the .bed has been checked against them."""
        samples = self._table(".fam", FAM_COLUMNS, FAM_COLUMNS[:5])
        variants = self._table(".bim", _BIM_COLUMNS, [name for name in _BIM_COLUMNS if name != "centimorgans"])
        self.height = len(samples)
        self._check_against_names(len(variants), notices)
        return samples, variants.select(["chromosome", "variant", "position", "allele", "other_allele"]).to_pandas()

    @property
    def variant_bytes(self) -> int:
        return (self.height + 3) // 4

    def _check_against_names(self, length: int, notices: list[Notice]) -> None:
        remedy = "It is truncated, or the three files are not of one set. Copy them again."
        named = f"the {counted(length, 'variant')} of its .bim and the {counted(self.height, 'sample')} of its .fam"
        expected = len(_HEADER) + length * self.variant_bytes
        if not (self.height and length) or self.size != expected:
            raise CorruptFile(f"{self.shown} has {self.size:,} bytes, but {named} take {expected:,}. {remedy}")
        # Up to three samples more or fewer leave the size as it is, and show only in each variant's last byte.
        last = self.packed(np.arange(min(length, _CHECKED_VARIANTS)))[:, -1:] >> _SHIFTS & 3  # (variants, 4)
        used = (self.height - 1) % 4 + 1
        if (last[:, used:] > 1).any():
            raise CorruptFile(
                f"{self.shown} holds calls of more samples than the {self.height:,} of its .fam. {remedy}"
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
        """The calls have the shape (variants, bytes), with four in a byte. Consecutive variants are one read."""
        parts = []
        with reading(self.shown), self.filesystem.open_input_file(self.path) as file:
            for run in np.split(variants, np.flatnonzero(np.diff(variants) > 1) + 1):
                file.seek(len(_HEADER) + int(run[0]) * self.variant_bytes)
                parts.append(np.frombuffer(file.read_buffer(len(run) * self.variant_bytes), np.uint8))
        if sum(map(len, parts)) != len(variants) * self.variant_bytes:
            raise UnstableInput
        packed = (parts[0] if len(parts) == 1 else np.concatenate(parts)).reshape(len(variants), -1)
        return packed if self.order is None else _reordered(packed, self.order)


def _reordered(packed: Array, order: Array) -> Array:
    result = np.zeros_like(packed)  # (variants, bytes)
    for place, shift in enumerate(_SHIFTS):
        samples = order[place::4]  # those that go to this place of each byte
        result[:, : len(samples)] |= (packed[:, samples // 4] >> _SHIFTS[samples % 4] & 3) << shift
    return result
