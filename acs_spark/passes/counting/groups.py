"""This module codes the groups of --groups, counts them in the label pass, and checks that they suit the segments.

With few groups, segments are as usual, and each group's sums are merged over them. With many, whole groups are dealt
to segments by a hash, so that nothing on the driver grows with their number.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark import limits
from acs_spark.errors import ScreeningError, counted, listing
from acs_spark.kernels.arrays import Array
from acs_spark.notices import Notice
from acs_spark.options import Options
from acs_spark.passes.table import Table
from acs_spark.sources.values.arrow import level_codes, plain, to_texts
from acs_spark.sources.values.key_values import value_names
from acs_spark.statistics.label_kinds import LabelKind

FEW_GROUPS = 1024
"""Groups are few if they number at most this. A state then has sums for each group: about 100 kB for a feature."""
SEGMENT_GROUPS = 256
"""A segment must have at least this many whole groups. A score's bias from repeated rows is about one over this."""
BUCKETS = 2**14
"""Many groups are hashed into this many buckets, which are dealt whole to the segments. It is set by judgement."""
_LEAST_GROUPS = 4
"""A run with fewer groups than this is refused, since they allow no useful test. It is set by judgement."""
_ENOUGH_GROUPS = 12
"""Fewer groups bring a notice, as even a perfect division of them into two classes has a p-value above 0.002."""
_NO_GROUP = 0.0
"""The rows with no value of --groups have this code."""


def group_codes(column: pa.Array | pa.ChunkedArray, null_values: Any) -> Array:
    """Return a hash from 0 to 1 of each row's value, with the shape (rows,).

    Rows with no value form one group, which is the cautious choice.
    """
    coded = pc.dictionary_encode(plain(column), null_encoding="encode")
    is_missing = to_texts(coded.dictionary, null_values).is_null()
    names = pc.if_else(is_missing, None, value_names(coded.dictionary))
    codes = np.nan_to_num(level_codes(names), nan=_NO_GROUP)
    return codes[coded.indices.to_numpy()]


def bucket_of(codes: Array) -> Array:
    """Return the bucket of each of the group `codes`, in the same shape."""
    return (codes * BUCKETS).astype(np.int64)


@dataclass
class GroupCounts:
    """The group counts hold what the label pass has found of the groups in some rows. Those of different rows merge."""

    lowest: dict[float, set[Any]]
    """`lowest` maps the lowest codes, in ascending order, to the keys of up to two fixed segments that hold each.

    The codes are hashes, so the lowest ones are a random sample of the groups.
    """
    bucket_rows: Array
    """`bucket_rows` counts the rows of each bucket, with the shape (BUCKETS,)."""
    ungrouped_rows: int

    @classmethod
    def of(cls, codes: Array, keys: list[Any], segment: Array) -> GroupCounts:
        """Count the groups of some rows. Row i has the group `codes[i]`, and the fixed segment `keys[segment[i]]`."""
        lowest_codes = np.unique(codes)[: FEW_GROUPS + 1]
        rows = np.flatnonzero(codes <= lowest_codes[-1])
        place = np.searchsorted(lowest_codes, codes[rows])
        # A group lies in several segments exactly if its first segment and its last one differ.
        first_segment = np.full(len(lowest_codes), len(keys))
        last_segment = np.zeros(len(lowest_codes), int)
        np.minimum.at(first_segment, place, segment[rows])
        np.maximum.at(last_segment, place, segment[rows])
        lowest = {
            code: {keys[first], keys[last]}
            for code, first, last in zip(lowest_codes.tolist(), first_segment, last_segment, strict=True)
        }
        return cls(
            lowest=lowest,
            bucket_rows=np.bincount(bucket_of(codes), minlength=BUCKETS),
            ungrouped_rows=int((codes == _NO_GROUP).sum()),
        )

    def merge(self, other: GroupCounts) -> GroupCounts:
        lowest = {}
        for code in sorted(self.lowest.keys() | other.lowest.keys())[: FEW_GROUPS + 1]:
            keys = self.lowest.get(code, set()) | other.lowest.get(code, set())
            lowest[code] = set(list(keys)[:2])  # Two keys are enough to show that a group is divided.
        return GroupCounts(lowest, self.bucket_rows + other.bucket_rows, self.ungrouped_rows + other.ungrouped_rows)

    @property
    def few_codes(self) -> Array | None:
        """Return all the codes in ascending order, with the shape (groups,), or None if the groups are many."""
        return np.array(list(self.lowest)) if len(self.lowest) <= FEW_GROUPS else None

    @property
    def count(self) -> int:
        """Return the number of groups. Many are estimated to about 3%, from how far the lowest hashes reach."""
        known = len(self.lowest)
        if known <= FEW_GROUPS:
            return known
        return max(known, round(FEW_GROUPS / max(self.lowest)))


def check_groups(groups: GroupCounts, table: Table, kind: LabelKind, options: Options) -> Iterator[Notice]:
    """Refuse groups that cannot be tested, and yield the notices about those that can."""
    name = f"--groups {options.groups!r}"
    if groups.count < _LEAST_GROUPS:
        raise ScreeningError(
            f"{name} makes {counted(groups.count, 'group')}, and a test needs at least {_LEAST_GROUPS}. To adjust for "
            "a few batches or sites, name the column in --given."
        )
    if kind.nominal and kind.class_count > limits.CONTRASTED_CLASSES:
        raise ScreeningError(
            f"--groups tests each class by itself, and {kind.class_count:,} classes are past the limit of "
            f"{limits.CONTRASTED_CLASSES}. Merge the rarest."
        )
    are_many = groups.few_codes is None
    are_divided = options.partitioning == "striped" or any(len(keys) > 1 for keys in groups.lowest.values())
    if are_many and are_divided:
        fixed = "--segment-by" if options.segment_by is not None else f"--partitioning {options.partitioning}"
        raise ScreeningError(
            f"{name} makes more than {FEW_GROUPS:,} groups, so each must lie in one segment, but {fixed} divides "
            f"them. Leave out {fixed}."
        )
    if are_many and options.is_random and (options.segments or 1) > groups.count // SEGMENT_GROUPS:
        raise ScreeningError(
            f"A segment needs {SEGMENT_GROUPS} whole groups, and {name} makes about {groups.count:,}. Use --segments "
            f"{groups.count // SEGMENT_GROUPS} or fewer."
        )
    if groups.ungrouped_rows:
        yield Notice("missing-key", f"Rows with no {options.groups!r} ({groups.ungrouped_rows:,}) count as one group.")
    if groups.count < _ENOUGH_GROUPS:
        advice = " Choose features by --top-k, and by no other rule." if options.top_k is None else ""
        yield Notice("few-groups", f"{name} makes only {groups.count} groups, so no p-value can be very small.{advice}")
    categories = [table.features[index] for index in np.flatnonzero(table.are_categories())]
    if categories:
        yield Notice(
            "grouped-categories",
            "With --groups, a category is tested by two contrasts of its levels, so an effect can be missed in "
            f"one with more than three: {listing(categories)}. Give such levels a column each.",
            categories,
        )
