"""This module reads the partition columns that Hive's folders, such as `year=2024`, spell out."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Collection, Sequence
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.errors import ScreeningError
from acs_spark.sources.files.listing import File, Listing
from acs_spark.sources.values import arrow, times

_NULL = "__HIVE_DEFAULT_PARTITION__"
"""A partition folder has this value in its name where the column is null."""
_WHOLE_NUMBER = re.compile(rf"-?\d{{1,{arrow.SPARK_DECIMAL_DIGITS}}}")
_WHOLE_TYPES = (pa.int64(), pa.decimal128(arrow.SPARK_DECIMAL_DIGITS, 0))
"""These types are tried first, in this order, for a column of whole numbers."""
_OTHER_TYPES = (pa.float64(), pa.bool_())
"""These types are tried, in this order, before a column is left as text."""
_SPARK_SPELLINGS = ((r"^[-\d]+$", pa.date32()), (r"^[-\d]+( \d\d:\d\d:\d\d(\.\d)?)?$", times.INSTANT))
"""Spark knows one spelling of a date in a folder's name, and one of a timestamp."""


def _decoded(text: str) -> str:
    """Undo the escapes of a folder's name. A byte that is not UTF-8 stays one, so that distinct values stay so."""
    return unquote(text, errors="backslashreplace")


def _texts_in_folders(root: str, file: File) -> dict[str, str]:
    """Return the text of each partition column that the folders between the `root` and the file spell out."""
    texts = {}
    for folder in file.path[len(root) :].split("/")[:-1]:
        if "=" in folder:
            key, value = folder.split("=", 1)
            texts[_decoded(key)] = _decoded(value)
    return texts


def _typed(texts: list[str]) -> pa.Array:
    """Return the texts in the first type that holds them all and keeps them apart. 0117 beside 117 stays text."""
    values = pa.array([None if text == _NULL else text for text in texts], pa.string())
    are_whole = all(_WHOLE_NUMBER.fullmatch(text) for text in values.drop_null().to_pylist())
    types = (*_WHOLE_TYPES, *_OTHER_TYPES) if are_whole else _OTHER_TYPES
    for kind in types:
        with contextlib.suppress(pa.ArrowInvalid):
            typed = values.cast(kind)
            if len(typed.unique()) == len(values.unique()):
                return typed
    return values


def _as_spark_infers(texts: pa.Array) -> pa.DataType:
    """Return the type that Spark infers for folders that spell dates or times. Any unknown spelling stays text."""
    for pattern, kind in _SPARK_SPELLINGS:
        if pc.all(pc.match_substring_regex(texts, pattern), min_count=0).as_py():
            return kind
    return pa.string()


class PartitionColumns:
    """This class holds the partition columns, which folders named `key=value` add to each file.

    Each column of `values` has the shape (files,). Any values after the first `files` count only for the types.
    """

    def __init__(self, values: dict[str, pa.Array], files: int | None = None) -> None:
        self.of_all_files = values
        self.values = {name: column[:files] for name, column in values.items()}
        self.columns = [arrow.describe(key, column.type) for key, column in values.items()]

    @classmethod
    def of(cls, listing: Listing, files: Sequence[File] | None = None) -> PartitionColumns:
        """Return the columns of a listing's files, or of some of them. Skipped files count for the types too."""
        files = listing.files if files is None else files
        return cls(cls._of_folders(listing.root, [*files, *listing.skipped]), len(files))

    @property
    def dates(self) -> dict[str, pa.DataType]:
        """Return the type that Spark infers for each text column that spells dates or times."""
        texts = (column.name for column in self.columns if column.kind == "text")
        return {
            name: _as_spark_infers(self.of_all_files[name]) for name in texts if times.are_iso(self.of_all_files[name])
        }

    @staticmethod
    def _of_folders(root: str, files: Sequence[File]) -> dict[str, pa.Array]:
        """Return each partition column, with the shape (files,), and refuse files that differ in their columns."""
        by_file = [_texts_in_folders(root, file) for file in files]
        for file, texts in zip(files, by_file, strict=True):
            if texts.keys() != by_file[0].keys():
                raise ScreeningError(
                    f"{file.path} and {files[0].path} lie under different partition columns. Give an input with "
                    "one layout."
                )
        return {key: _typed([texts[key] for texts in by_file]) for key in by_file[0]}

    def fill(self, columns: dict[str, Any], names: Collection[str], file: int, rows: int) -> dict[str, Any]:
        """Add to `columns`, read from the file of this number, the partition columns among `names` that it lacks."""
        for name in self.values:
            if name not in columns and name in names:
                columns[name] = pa.repeat(self.values[name][file], rows)
        return columns
