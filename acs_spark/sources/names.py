"""This module matches the names and patterns that the user gave to the input's columns."""

from __future__ import annotations

import fnmatch
import itertools
import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from acs_spark import limits
from acs_spark.errors import ScreeningError, listing, suggestion
from acs_spark.options import ColumnOptions


def _folded(name: str) -> str:
    """Return the name without its letter case, its surrounding spaces, or its choice among Unicode's equal forms."""
    composed = name if name.isascii() else unicodedata.normalize("NFC", name)
    return composed.strip().casefold()


class Matches(NamedTuple):
    """Matches are the places of the columns that an option gives, kept apart by how it gives them."""

    by_name: set[int]
    by_pattern: set[int]


class Request(NamedTuple):
    """A request is what an option that accepts the word auto asks for."""

    items: list[str]
    """`items` holds the names and patterns, without that word."""
    is_auto: bool


class Names:
    """This class finds the places of names, and of glob patterns, in a list of the input's names.

    `inside` maps the name of each expanded column to the places of the columns that were taken from it. In a list of
    names, it stands for those. A method's `role` says what is sought, such as "Label column", and opens its errors.
    """

    def __init__(self, names: Sequence[str], inside: Mapping[str, Sequence[int]] | None = None) -> None:
        self.names = names
        self.inside = inside or {}

    @cached_property
    def _exact(self) -> dict[str, int]:
        return dict(zip(self.names, itertools.count()))

    @cached_property
    def _all_folded(self) -> list[str]:
        return list(map(_folded, self.names))

    @cached_property
    def _distinct_folded(self) -> set[str]:
        return set(self._all_folded)

    def _loose(self, folded: str) -> list[int]:
        """Return the places of the names that fold to this text."""
        if folded not in self._distinct_folded:
            return []
        return [at for at, name in enumerate(self._all_folded) if name == folded]

    def _lookup(self, wanted: str, role: str) -> int | None:
        """Return what `find` does, but None for a name that is absent."""
        if wanted in self._exact:
            return self._exact[wanted]
        # pandas calls a column with no name "Unnamed: 0", where our text reader calls it "0".
        near = self._loose(_folded(wanted)) or self._loose(wanted.removeprefix("Unnamed: "))
        if len(near) > 1:
            names = listing([self.names[index] for index in near])
            raise ScreeningError(f"{role} {wanted!r} could mean any of {names}. Give the exact name.")
        return near[0] if near else None

    def _absent(self, wanted: str, role: str) -> ScreeningError:
        """Return the error for a name that is not in the input, with a hint."""
        hint = suggestion(wanted, self.names) or f" The columns are {listing(self.names)}."
        if list(self.names[:2]) == ["0", "1"]:
            hint += " If this is a text file whose first row is a header, give --header."
        return ScreeningError(f"{role} {wanted!r} is not in the input.{hint}")

    def find(self, wanted: str, role: str) -> int:
        """Return the place of the exact name, or else of one that differs only in case or surrounding spaces."""
        index = self._lookup(wanted, role)
        if index is None:
            raise self._absent(wanted, role)
        return index

    def match(self, items: Sequence[str], role: str) -> Matches:
        """Return the places that the items give by name, and those that they give by pattern.

        An item may be a comma-separated list. The name of an expanded column counts as a pattern for those inside it.
        """
        named: set[int] = set()
        globbed: set[int] = set()
        for item in items:
            for wanted in self._parts(item, role, keeps_blanks=False):
                index = self._lookup(wanted, role)
                if index is None:
                    globbed |= self._globbed(wanted, role)
                elif self.names[index] in self.inside:
                    globbed.update(self.inside[self.names[index]])
                else:
                    named.add(index)
        return Matches(named, globbed)

    def _parts(self, item: str, role: str, *, keeps_blanks: bool) -> list[str]:
        """Split an item at its commas, unless the whole of it names a column."""
        if self._lookup(item, role) is not None:
            return [item]
        return [part for part in item.split(",") if keeps_blanks or part.strip()]

    def _globbed(self, wanted: str, role: str) -> set[int]:
        """Return the places that a pattern matches, and refuse one that matches nothing."""
        pattern = wanted.strip()
        # The second try escapes the brackets, since in clicks[*] they are a part of the names.
        found = self._matching(pattern) or self._matching(pattern.replace("[", "[[]"))
        if not found:
            raise self._absent(wanted, role)
        return found

    def _matching(self, pattern: str) -> set[int]:
        """Return the places of the names that match a glob, except for columns that have been expanded."""
        matches = re.compile(fnmatch.translate(pattern)).match
        places = itertools.compress(itertools.count(), map(matches, self.names))
        return {at for at in places if self.names[at] not in self.inside}

    def all_of(self, items: Sequence[str], role: str | None) -> list[int]:
        """Return the places that some names or patterns match, in the order given. With no `role`, a miss is fine."""
        shown_role = role or "Name"
        found: list[int] = []
        for item in items:
            for wanted in self._parts(item, shown_role, keeps_blanks=True):
                try:
                    found += sorted(set.union(*self.match([wanted], shown_role)))
                except ScreeningError:
                    if role:
                        raise
        if role and items and not found:
            raise self._absent(",".join(items), role)
        return list(dict.fromkeys(found))

    def without_auto(self, items: Sequence[str]) -> Request:
        """Split the items at their commas, and take the word auto out of them.

        If a column is named auto, the word is only that column's name.
        """
        wanted: list[str] = []
        for item in items:
            wanted += [item] if item in self.names else item.split(",")
        if "auto" in wanted and "auto" not in self.names:
            return Request([item for item in wanted if item != "auto"], is_auto=True)
        return Request(wanted, is_auto=False)

    def chosen(self, options: ColumnOptions) -> tuple[list[int], set[int]]:
        """Return the ascending places that --features and --exclude leave, and those of them that --features names.

        A pattern in --exclude does not drop a column that --features gives by name.
        """
        features = self.match(options.features, "--features name")
        excluded = self.match(options.exclude, "--exclude name")
        dropped = excluded.by_name | (excluded.by_pattern - features.by_name)
        wanted = sorted(features.by_name | features.by_pattern) if options.features else range(len(self.names))
        left = [index for index in wanted if index not in dropped] if dropped else list(wanted)
        return left, features.by_name - dropped


def names_at(items: Any, names: Sequence[str], option: str) -> list[Any]:
    """Return the names of the columns that a selector's `option` chooses by name, by position or by a boolean mask."""
    is_collection = isinstance(items, Iterable) and not isinstance(items, str | bytes)
    wanted = list(items) if is_collection else [items]
    are_flags = [isinstance(item, bool | np.bool_) for item in wanted]
    if any(are_flags):
        if not all(are_flags) or len(wanted) != len(names):
            raise ScreeningError(f"As a mask, {option} needs a true or a false for each of the {len(names):,} columns.")
        # A mask that is a Series may list the columns in another order.
        keys = list(map(str, items.keys())) if hasattr(items, "keys") else []
        in_mask_order = keys if set(keys) == set(names) else names
        marked = set(itertools.compress(in_mask_order, wanted))
        return [name for name in names if name in marked]
    positions = [item for item in wanted if isinstance(item, numbers.Integral)]
    beyond = [position for position in positions if not -len(names) <= int(position) < len(names)]
    if beyond:
        raise ScreeningError(f"{option} has the position {beyond[0]}, but there are {len(names):,} columns.")
    return [names[int(item)] if isinstance(item, numbers.Integral) else item for item in wanted]


def check_width(width: int) -> None:
    """Refuse an input with more columns than the limit."""
    if width > limits.FEATURES:
        raise ScreeningError(
            f"The input has {width:,} columns, past the limit of {limits.FEATURES:,}. Split it by column."
        )


def check_unique(names: Sequence[str], where: str = "the input") -> None:
    """Refuse names that repeat. `where` says, in the message, what has these columns."""
    if len(set(names)) < len(names):
        repeated = [name for name, count in Counter(names).items() if count > 1]
        raise ScreeningError(
            f"More than one column of {where} is named {listing(repeated)}. Give each a name of its own."
        )
