"""Match the names that the user gave to the input's columns."""

from __future__ import annotations

import contextlib
import fnmatch
import itertools
import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from acs_spark import limits
from acs_spark.errors import ScreeningError, listing, suggestion
from acs_spark.options import ColumnOptions


def _folded(name: str) -> str:
    return (name if name.isascii() else unicodedata.normalize("NFC", name)).strip().casefold()


class Names:
    def __init__(self, names: Sequence[str], inside: Mapping[str, Sequence[int]] | None = None) -> None:
        """In a list of names, an expanded column stands for those `inside` it."""
        self.names, self.inside = names, inside or {}

    @cached_property
    def _exact(self) -> dict[str, int]:
        return dict(zip(self.names, itertools.count()))

    @cached_property
    def _all_folded(self) -> list[str]:
        return list(map(_folded, self.names))

    def _loose(self, folded: str) -> list[int]:
        return [at for at, name in enumerate(self._all_folded) if name == folded] if folded in self._distinct else []

    @cached_property
    def _distinct(self) -> set[str]:
        return set(self._all_folded)

    def _lookup(self, wanted: str, role: str) -> int | None:
        if wanted in self._exact:
            return self._exact[wanted]
        # pandas calls a column with no name "Unnamed: 0", where our text reader calls it "0".
        near = self._loose(_folded(wanted)) or self._loose(wanted.removeprefix("Unnamed: "))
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
        named, globbed = set[int](), set[int]()
        for item in items:
            for wanted in [item] if self._lookup(item, role) is not None else filter(str.strip, item.split(",")):
                index = self._lookup(wanted, role)
                if index is not None and self.names[index] in self.inside:
                    globbed.update(self.inside[self.names[index]])
                elif index is not None:
                    named.add(index)
                # In clicks[*], the bracket is part of the names.
                elif found := self._matching(wanted.strip()) or self._matching(wanted.strip().replace("[", "[[]")):
                    globbed |= found
                else:
                    raise self._absent(wanted, role)
        return named, globbed

    def _matching(self, pattern: str) -> set[int]:
        matches = re.compile(fnmatch.translate(pattern)).match
        return {
            at
            for at in itertools.compress(itertools.count(), map(matches, self.names))
            if self.names[at] not in self.inside
        }

    def all_of(self, items: Sequence[str], role: str | None) -> list[int]:
        """What some names or patterns match, in the order given. With no `role`, a miss is no error."""
        found: list[int] = []
        for item in items:
            for wanted in [item] if self._lookup(item, role or "Name") is not None else item.split(","):
                with contextlib.suppress(*([] if role else [ScreeningError])):
                    found += sorted(set.union(*self.match([wanted], role or "Name")))
        if role and items and not found:
            raise self._absent(",".join(items), role)
        return list(dict.fromkeys(found))

    def without_auto(self, items: Sequence[str]) -> tuple[list[str], bool]:
        """The items split at their commas, and whether the word auto was among them. A column may have that name."""
        wanted = [part for item in items for part in ([item] if item in self.names else item.split(","))]
        is_auto = "auto" in wanted and "auto" not in self.names
        return [item for item in wanted if not (is_auto and item == "auto")], is_auto

    def chosen(self, options: ColumnOptions) -> tuple[list[int], set[int]]:
        """What --features and --exclude leave, and which of it was asked for by name."""
        named, globbed = self.match(options.features, "--features name")
        excluded, excluded_by_pattern = self.match(options.exclude, "--exclude name")
        dropped = excluded | (excluded_by_pattern - named)
        wanted = sorted(named | globbed) if options.features else range(len(self.names))
        return [index for index in wanted if index not in dropped] if dropped else list(wanted), named - dropped


def names_at(items: Any, names: Sequence[str], option: str) -> list[Any]:
    """Selectors choose columns by name, by position or by a boolean mask. Returns their names."""
    wanted = list(items) if isinstance(items, Iterable) and not isinstance(items, str | bytes) else [items]
    are_flags = [isinstance(item, bool | np.bool_) for item in wanted]
    if any(are_flags):
        if not all(are_flags) or len(wanted) != len(names):
            raise ScreeningError(f"As a mask, {option} needs a true or a false for each of the {len(names):,} columns.")
        keys = list(map(str, items.keys())) if hasattr(items, "keys") else []  # a Series may be in another order
        marked = set(itertools.compress(keys if set(keys) == set(names) else names, wanted))
        return [name for name in names if name in marked]
    positions = [item for item in wanted if isinstance(item, numbers.Integral)]
    if beyond := [position for position in positions if not -len(names) <= int(position) < len(names)]:
        raise ScreeningError(f"{option} has the position {beyond[0]}, but there are {len(names):,} columns.")
    return [names[int(item)] if isinstance(item, numbers.Integral) else item for item in wanted]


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
