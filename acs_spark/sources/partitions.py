"""The columns that Hive's folders spell out."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from acs_spark.errors import ScreeningError
from acs_spark.sources import arrow
from acs_spark.sources.files import File


class Partitions:
    """The columns that folders named `key=value` add to each file."""

    def __init__(self, root: str, files: Sequence[File]) -> None:
        folders = [file.path[len(root) :].split("/")[:-1] for file in files]
        pairs = [
            {unquote(key): unquote(value) for key, _, value in (part.partition("=") for part in parts if "=" in part)}
            for parts in folders
        ]
        for file, found in zip(files, pairs, strict=True):
            if found.keys() != pairs[0].keys():
                raise ScreeningError(
                    f"{file.path} and {files[0].path} lie under different partition columns. Give an input with "
                    "one layout."
                )
        self.values = {key: self._typed([found[key] for found in pairs]) for key in pairs[0]}
        self.columns = [arrow.describe(key, values.type) for key, values in self.values.items()]

    @staticmethod
    def _typed(texts: list[str]) -> pa.Array:
        values = pa.array([None if text == "__HIVE_DEFAULT_PARTITION__" else text for text in texts], pa.string())
        for kind in (pa.int64(), pa.float64(), pa.bool_()):
            with contextlib.suppress(pa.ArrowInvalid):
                return values.cast(kind)
        return values

    def fill(self, columns: dict[str, Any], names: Sequence[str], file: int, rows: int) -> dict[str, Any]:
        """Add those of `names` that the file itself does not hold."""
        for name in self.values:
            if name not in columns and name in names:
                columns[name] = pa.repeat(self.values[name][file], rows)
        return columns
