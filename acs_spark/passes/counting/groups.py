"""The groups of --groups: their codes, what the label pass learns of them, and how they meet the segments.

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
from acs_spark.sources.values.key_values import group_names
from acs_spark.statistics.label_kinds import LabelKind

FEW_GROUPS = 1024
"""Up to this many, a state has sums for each: about 100 kB for a feature."""
SEGMENT_GROUPS = 256
"""The fewest whole groups in a segment. A score's bias from repeated rows is about one over this number."""
BUCKETS = 2**14
_LEAST_GROUPS = 4
_ENOUGH_GROUPS = 12
"""With fewer, even a perfect split of the groups into two classes has a p-value above 0.002."""
_NO_GROUP = 0.0


def group_codes(column: pa.Array | pa.ChunkedArray, null_values: Any) -> Array:
    """A hash from 0 to 1 of each row's value. Rows with none form one group, which is the cautious choice."""
    coded = pc.dictionary_encode(plain(column), null_encoding="encode")
    is_missing = to_texts(coded.dictionary, null_values).is_null()
    names = pc.if_else(is_missing, None, group_names(coded.dictionary))
    codes = np.nan_to_num(level_codes(names), nan=_NO_GROUP)
    return codes[coded.indices.to_numpy()]


def bucket_of(codes: Array) -> Array:
    return (codes * BUCKETS).astype(np.int64)


@dataclass
class GroupCounts:
    """Those of different rows merge."""

    lowest: dict[float, set[Any]]
    """The lowest codes, which are a random sample of the groups. Each has up to two of its fixed segments."""
    bucket_rows: Array
    ungrouped_rows: int

    @classmethod
    def of(cls, codes: Array, keys: list[Any], segment: Array) -> GroupCounts:
        """Each row lies in the fixed segment `keys[segment]`."""
        lowest = np.unique(codes)[: FEW_GROUPS + 1]
        rows = np.flatnonzero(codes <= lowest[-1])
        place, first, last = (
            np.searchsorted(lowest, codes[rows]),
            np.full(len(lowest), len(keys)),
            np.zeros(len(lowest), int),
        )
        np.minimum.at(first, place, segment[rows])
        np.maximum.at(last, place, segment[rows])
        found = {code: {keys[one], keys[other]} for code, one, other in zip(lowest.tolist(), first, last, strict=True)}
        return cls(found, np.bincount(bucket_of(codes), minlength=BUCKETS), int((codes == _NO_GROUP).sum()))

    def merge(self, other: GroupCounts) -> GroupCounts:
        codes = sorted(self.lowest.keys() | other.lowest.keys())[: FEW_GROUPS + 1]
        lowest = {code: set([*self.lowest.get(code, set()) | other.lowest.get(code, set())][:2]) for code in codes}
        return GroupCounts(lowest, self.bucket_rows + other.bucket_rows, self.ungrouped_rows + other.ungrouped_rows)

    @property
    def few_codes(self) -> Array | None:
        """All the codes in ascending order, unless there are many."""
        return np.array(list(self.lowest)) if len(self.lowest) <= FEW_GROUPS else None

    @property
    def count(self) -> int:
        """If there are many, an estimate to about 3%, from how far the lowest hashes reach."""
        few = len(self.lowest)
        return few if few <= FEW_GROUPS else max(few, round(FEW_GROUPS / max(self.lowest)))


def check_groups(groups: GroupCounts, table: Table, kind: LabelKind, options: Options) -> Iterator[Notice]:
    """Refuse what cannot be tested, and yield notices."""
    name, are_many = f"--groups {options.groups!r}", groups.few_codes is None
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
    if are_many and (options.partitioning == "striped" or any(len(keys) > 1 for keys in groups.lowest.values())):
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
    if categories := [table.features[index] for index in np.flatnonzero(table.are_categories())]:
        yield (
            Notice(
                "grouped-categories",
                "With --groups, a category is tested by two contrasts of its levels, so an effect can be missed in "
                f"one with more than three: {listing(categories)}. Give such levels a column each.",
                categories,
            )
        )
