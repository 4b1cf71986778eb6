"""The columns that Hive's folders spell out."""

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

_TYPES = (pa.int64(), pa.decimal128(38, 0), pa.float64(), pa.bool_())


def _decoded(text: str) -> str:
    """A byte that is not UTF-8 is kept as an escape, so that distinct values stay distinct."""
    return unquote(text, errors="backslashreplace")


def _typed(texts: list[str]) -> pa.Array:
    """In the first type that holds them all and keeps them apart. 0117 beside 117 is text."""
    values = pa.array([None if text == "__HIVE_DEFAULT_PARTITION__" else text for text in texts], pa.string())
    are_whole = all(re.fullmatch(r"-?\d{1,38}", text) for text in values.drop_null().to_pylist())
    for kind in _TYPES if are_whole else _TYPES[2:]:
        with contextlib.suppress(pa.ArrowInvalid):
            if len((typed := values.cast(kind)).unique()) == len(values.unique()):
                return typed
    return values


def _as_spark_infers(texts: pa.Array) -> pa.DataType:
    """Spark knows one spelling of a date in a folder's name, and one of a timestamp. Any other stays text."""
    for pattern, kind in ((r"^[-\d]+$", pa.date32()), (r"^[-\d]+( \d\d:\d\d:\d\d(\.\d)?)?$", times.INSTANT)):
        if pc.all(pc.match_substring_regex(texts, pattern), min_count=0).as_py():
            return kind
    return pa.string()


class Partitions:
    """The columns that folders named `key=value` add to each file."""

    def __init__(self, values: dict[str, pa.Array], files: int | None = None) -> None:
        """Each column has a value for each file. Those after the first `files` count only for the types."""
        self.of_all_files = values
        self.values = {name: column[:files] for name, column in values.items()}
        self.columns = [arrow.describe(key, column.type) for key, column in values.items()]

    @classmethod
    def of(cls, listing: Listing, files: Sequence[File] | None = None) -> Partitions:
        """Of its files, or of some of them. Those that it has skipped count for the types too."""
        files = listing.files if files is None else files
        return cls(cls._of_folders(listing.root, [*files, *listing.skipped]), len(files))

    @property
    def dates(self) -> dict[str, pa.DataType]:
        """The text columns that spell dates or times are listed with the type that Spark infers for each."""
        texts = (column.name for column in self.columns if column.kind == "text")
        return {
            name: _as_spark_infers(self.of_all_files[name]) for name in texts if times.are_iso(self.of_all_files[name])
        }

    @staticmethod
    def _of_folders(root: str, files: Sequence[File]) -> dict[str, pa.Array]:
        folders = [file.path[len(root) :].split("/")[:-1] for file in files]
        pairs = [
            {_decoded(key): _decoded(value) for key, _, value in (part.partition("=") for part in parts if "=" in part)}
            for parts in folders
        ]
        for file, found in zip(files, pairs, strict=True):
            if found.keys() != pairs[0].keys():
                raise ScreeningError(
                    f"{file.path} and {files[0].path} lie under different partition columns. Give an input with "
                    "one layout."
                )
        return {key: _typed([found[key] for found in pairs]) for key in pairs[0]}

    def fill(self, columns: dict[str, Any], names: Collection[str], file: int, rows: int) -> dict[str, Any]:
        """Add those of `names` that the file itself does not hold."""
        for name in self.values:
            if name not in columns and name in names:
                columns[name] = pa.repeat(self.values[name][file], rows)
        return columns
