"""Match the names that the user gave to the input's columns."""

from __future__ import annotations

import fnmatch
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from acs_spark import limits
from acs_spark.engines.base import Engine
from acs_spark.errors import ScreeningError, counted, listing, suggestion
from acs_spark.options import Options
from acs_spark.sources.base import INDEX, NUMERIC, Column, Roles, Source

_INDEX_NAME = re.compile(r"__index_level_\d+__|__null_dask_index__|Unnamed: 0(\.\d+)*")
"""pandas gives such names to an index that it has written, or read back from CSV."""


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()


class Names:
    def __init__(self, names: Sequence[str]) -> None:
        self.names = names

    @cached_property
    def _exact(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.names)}

    @cached_property
    def _loose(self) -> dict[str, list[int]]:
        groups: dict[str, list[int]] = {}
        for index, name in enumerate(self.names):
            groups.setdefault(_folded(name), []).append(index)
        return groups

    def _lookup(self, wanted: str, role: str) -> int | None:
        if wanted in self._exact:
            return self._exact[wanted]
        # pandas calls a column with no name "Unnamed: 0", where our text reader calls it "0".
        near = self._loose.get(_folded(wanted)) or self._loose.get(wanted.removeprefix("Unnamed: "), [])
        if len(near) > 1:
            names = listing([self.names[index] for index in near])
            raise ScreeningError(f"{role} {wanted!r} could mean any of {names}. Give the exact name.")
        return near[0] if near else None

    def _absent(self, wanted: str, role: str) -> ScreeningError:
        hint = suggestion(wanted, self.names) or f" The columns are {listing(self.names)}."
        if list(self.names[:2]) == ["0", "1"]:
            hint += " If this is a text file whose first row is a header, give --header."
        return ScreeningError(f"{role} {wanted!r} is not in the input.{hint}")

    def find(self, wanted: str, role: str) -> int:
        """By exact name, else by a name that differs only in letter case or surrounding spaces."""
        index = self._lookup(wanted, role)
        if index is None:
            raise self._absent(wanted, role)
        return index

    def match(self, items: Sequence[str], role: str) -> tuple[set[int], set[int]]:
        """The columns given by name, and those given by pattern. An item may be a comma-separated list."""
        named, globbed = set(), set()
        for item in items:
            for wanted in [item] if self._lookup(item, role) is not None else filter(str.strip, item.split(",")):
                index = self._lookup(wanted, role)
                if index is not None:
                    named.add(index)
                    continue
                matches = re.compile(fnmatch.translate(wanted.strip())).match
                found = {index for index, name in enumerate(self.names) if matches(name)}
                if not found:
                    raise self._absent(wanted, role)
                globbed |= found
        return named, globbed

    def chosen(self, options: Options) -> tuple[list[int], set[int]]:
        """What --features and --exclude leave, and which of it was asked for by name."""
        named, globbed = self.match(options.features, "--features name")
        excluded, excluded_by_pattern = self.match(options.exclude, "--exclude name")
        dropped = excluded | (excluded_by_pattern - named)
        wanted = sorted(named | globbed) if options.features else range(len(self.names))
        return [index for index in wanted if index not in dropped], named - dropped


def check_width(width: int) -> None:
    if width > limits.FEATURES:
        raise ScreeningError(
            f"The input has {width:,} columns, past the limit of {limits.FEATURES:,}. Split it by column."
        )


def check_unique(names: Sequence[str], where: str = "the input") -> None:
    if len(set(names)) < len(names):
        repeated = [name for name, count in Counter(names).items() if count > 1]
        raise ScreeningError(
            f"More than one column of {where} is named {listing(repeated)}. Give each a name of its own."
        )


def assign_roles(source: Source, label: str, options: Options, engine: Engine) -> tuple[Roles, list[str]]:
    """Decide what each column is for. Returns the roles and the features' names."""
    columns = source.columns
    check_width(len(columns))
    names = Names([column.name for column in columns])
    check_unique(names.names)
    roles = Roles(columns[names.find(label, "Label column")])
    if options.segment_by is not None:
        site = columns[names.find(options.segment_by, "--segment-by column")]
        if site.name == roles.label.name or site.kind == "array":
            raise ScreeningError(
                f"--segment-by cannot use {site.name!r}. Give a plain column other than the label, such as a site."
            )
        roles.site = site.name
    array = _array_column([column for column in columns if column.name not in roles.keys], names, columns, options)
    if array is not None:
        entries = source.entry_names(array, engine)
        roles.array, roles.length = array, len(entries)
        roles.entries = np.array(Names(entries).chosen(options)[0], np.int64)
        features = [entries[index] for index in roles.entries]
    else:
        roles.features = features = _plain_features(source, roles, names, options)
    if not features:
        skipped = f" Not numeric: {listing(roles.skipped)}." if roles.skipped else ""
        raise ScreeningError(
            f"The input has no numeric feature to screen.{skipped} Convert the features to numbers, or check "
            "--features, --exclude and --features-col."
        )
    return roles, features


def _array_column(candidates: list[Column], names: Names, columns: list[Column], options: Options) -> str | None:
    if options.features_col is not None:
        column = columns[names.find(options.features_col, "--features-col column")]
        if column.kind != "array":
            raise ScreeningError(
                f"--features-col {column.name!r} is not an array of numbers or an ML vector. Use --features for "
                "plain columns."
            )
        return column.name
    arrays = [column.name for column in candidates if column.kind == "array"]
    if any(column.kind in NUMERIC and not _aside(column) for column in candidates):
        return None
    if len(arrays) > 1:
        raise ScreeningError(f"Any of {listing(arrays)} could hold the features. Choose one with --features-col.")
    return arrays[0] if arrays else None


def _aside(column: Column) -> str:
    return INDEX if _INDEX_NAME.fullmatch(column.name) else column.aside


def _plain_features(source: Source, roles: Roles, names: Names, options: Options) -> list[str]:
    chosen, named = names.chosen(options)
    keys = roles.keys
    columns = [column for column in map(source.columns.__getitem__, chosen) if column.name not in keys]
    asked_for = {names.names[index] for index in named}
    suspects = (column for column in columns if column.aside or column.name[:1] in "_U")
    aside = {column.name: _aside(column) for column in suspects if _aside(column) and column.name not in asked_for}
    for reason in dict.fromkeys(aside.values()):
        left_out = listing([name for name in aside if aside[name] == reason])
        roles.notes.append(f"Left out {left_out} as {reason}. To screen such a column, name it in --features.")
    roles.indexes = [name for name in aside if aside[name] == INDEX]
    columns = [column for column in columns if column.name not in aside] if aside else columns
    skipped = [column for column in columns if column.kind not in NUMERIC]
    refused = [column.name for column in skipped if column.name in asked_for]
    if refused:
        raise ScreeningError(f"--features names {listing(refused)}, which is not numeric. Convert it, or leave it out.")
    roles.skipped = [column.name for column in skipped]
    if skipped:
        hint = (
            " To screen an array column, give --features-col."
            if any(column.kind == "array" for column in skipped)
            else ""
        )
        roles.notes.append(
            f"Skipped {counted(len(skipped), 'non-numeric column')}: {listing(roles.skipped, 20)}.{hint}"
        )
    return [column.name for column in columns if column.kind in NUMERIC]
