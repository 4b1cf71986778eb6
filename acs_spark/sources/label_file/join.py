"""The input is read with its key, and each batch gets the columns that the key looks up. No row is shuffled."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from acs_spark.errors import ScreeningError, counted, listing
from acs_spark.kernels.arrays import Array
from acs_spark.sources.base import ANNOTATION, Batch, Column, ColumnSource, Roles, Source
from acs_spark.sources.collect import as_key
from acs_spark.sources.label_file.keys import Lookup, is_unique, keys_of, shown, unpadded
from acs_spark.sources.wrapper import Wrapper, WrapperReport
from acs_spark.statistics.tiles.blocks import Block

_NAMED = 10


class Matches:
    """How many rows of the data each row of the label table has: none, one, or 2 for more."""

    def __init__(self, rows: int) -> None:
        self.counts = np.zeros(rows, np.uint8)

    def add(self, rows: Array) -> None:
        found, counts = np.unique(rows, return_counts=True)
        self.counts[found] = np.minimum(self.counts[found] + counts, 2)

    def update(self, other: Matches) -> None:
        self.counts = np.minimum(self.counts + other.counts, 2)


@dataclass
class JoinReport(WrapperReport):
    matches: Matches = field(default_factory=lambda: Matches(0))
    unmatched_keys: set[str | None] = field(default_factory=set)
    """The first few."""
    near_matches: set[tuple[int, str]] = field(default_factory=set)
    """A row of the label table, and a key in the data that is the same number in another spelling."""


class Joined(Wrapper[JoinReport]):
    table_locations: Sequence[str] = ()

    def __init__(
        self,
        data: Source,
        key_columns: list[str],
        keys: pa.Array,
        joined: list[Column],
        values: dict[str, Any],
        *,
        may_repeat: bool,
        has_groups: bool,
    ) -> None:
        """`key_columns` are the data's. `keys` and `values` are the label table's, and `joined` describes those."""
        super().__init__(data)
        self.key_columns, self.joined, self.values = key_columns, joined, values
        self.may_repeat, self.has_groups = may_repeat, has_groups
        self.untyped = set(data.untyped) - values.keys()
        self.as_keys = [as_key(column) for column in data.columns if column.name in key_columns]
        self.lookup, plain = Lookup(keys), unpadded(keys)
        self.by_number = self.lookup if plain.equals(keys) else Lookup(plain)

    @property
    def columns(self) -> list[Column]:  # type: ignore[override]
        own = (column for column in self.data.columns if column.name not in self.values)
        return [
            each._replace(excluded_as=ANNOTATION) if each.name in self.key_columns else each for each in own
        ] + self.joined

    def locations(self) -> list[str]:
        return [*self.data.locations(), *self.table_locations]

    def type_of(self, nested: str) -> pa.DataType | None:
        return self.values[nested].type if nested in self.values else super().type_of(nested)

    def new_report(self) -> JoinReport:
        return JoinReport(of_data=self.data.new_report(), matches=Matches(len(self.lookup.keys)))

    def inner(self, roles: Roles) -> Roles:
        wanted = {name: column for name, column in roles.non_features.items() if name not in self.values}
        # An export wants a DataFrame's key in its own type. Only a text file's must be read as text.
        keys = [key for key in self.as_keys if wanted.get(key.name) != key.as_stored or key.name in self.untyped]
        own = roles.features_with([*wanted.values(), *keys])
        return replace(own, kept=[name for name in roles.kept if name not in self.values])

    def _joined(self, batches: Iterable[Batch], report: JoinReport | None = None) -> Iterator[Batch]:
        for batch in batches:
            keys = keys_of([batch.columns[name] for name in self.key_columns])
            rows = self.lookup.rows_of(keys)
            if report is not None:
                self._count_matches(rows, keys.filter(rows.is_null()).unique(), report)
            found = {name: values.take(rows) for name, values in self.values.items()}
            yield batch._replace(columns={**batch.columns, **found})

    def _count_matches(self, rows: pa.Array, strays: pa.Array, report: JoinReport) -> None:
        report.matches.add(rows.drop_null().to_numpy())
        report.rows += len(rows)
        report.kept_rows += len(rows) - rows.null_count
        report.unmatched_keys.update(strays[: max(0, _NAMED + 1 - len(report.unmatched_keys))].to_pylist())
        near = self.by_number.rows_of(unpadded(strays))
        report.near_matches.update(
            zip(near.drop_null().to_pylist(), strays.filter(near.is_valid()).to_pylist(), strict=True)
        )

    def batches(self, items: Iterable[Any], roles: Roles, *, features: bool, report: JoinReport) -> Iterator[Batch]:
        batches = self.data.batches(items, self.inner(roles), features=features, report=report.of_data)
        return self._joined(batches, None if features else report)

    def by_column(
        self, splits: Sequence[Any], roles: Roles, choices: Sequence[Array]
    ) -> tuple[Iterator[Batch], Iterator[Block]]:
        assert isinstance(self.data, ColumnSource)
        labels, blocks = self.data.by_column(splits, self.inner(roles), choices)
        return self._joined(labels), blocks

    def review(self, report: JoinReport, roles: Roles) -> None:
        super().review(report, roles)
        counts, key = report.matches.counts, listing(self.key_columns)
        repeated, unused = (self.lookup.keys.filter(pa.array(counts == count)) for count in (2, 0))
        strays = listing(shown(sorted(report.unmatched_keys, key=str)[:_NAMED])) + ", ..." * (
            len(report.unmatched_keys) > _NAMED
        )
        if len(repeated) and not self.may_repeat:
            raise ScreeningError(f"The key {key} of the input repeats {_some(repeated)}. Give each sample one row.")
        if not report.kept_rows:
            raise ScreeningError(
                f"No sample of the input, such as {strays}, is in the --label-file, which has {_some(unused, 3)}. "
                "Check --id."
            )
        if count := report.rows - report.kept_rows:
            lacks = (
                f"the keys of {counted(count, 'row')}, which are left out"
                if len(repeated)
                else counted(count, "sample")
            )
            self.notes.append(f"The --label-file lacks {lacks}: {strays}.")
        if len(unused):
            lacks = counted(len(unused), "key" if len(repeated) else "sample")
            self.notes.append(f"The input lacks {lacks} of the --label-file: {_some(unused)}.")
        if len(repeated) and not self.has_groups:
            self.notes.append(
                f"{report.kept_rows:,} rows share {counted(len(counts) - len(unused), 'row')} of the --label-file, by "
                f"{key}, so they are not independent, and p-values may be far too small. Give --groups the column "
                f"that names their customer or patient, as in --groups {self.key_columns[0]}."
            )

    def revise(self, report: JoinReport) -> bool:
        revised = super().revise(report)
        return self._respell_keys(report) or revised

    def _respell_keys(self, report: JoinReport) -> bool:
        """Match 1 with 01, if one of the two tables has plainly lost its zeros and no sample gets two rows by it."""
        if not (found := report.near_matches):
            return False
        theirs, spellings, is_matched = self.lookup.keys, dict(found), report.matches.counts > 0
        ours = pa.concat_arrays([theirs.filter(pa.array(is_matched)), pa.array(spellings.values(), pa.string())])
        is_clear = len(spellings) == len(found) and not is_matched[list(spellings)].any()
        if not (
            is_clear and is_unique(unpadded(theirs)) and any(unpadded(side).equals(side) for side in (theirs, ours))
        ):
            return False
        keys, row = theirs.to_pylist(), min(spellings)
        pair = shown([spellings[row], keys[row]])
        self.notes.append(f"Matched the keys as numbers, such as {pair[0]!r} with {pair[1]!r}.")
        self.lookup = Lookup(pa.array([spellings.get(row, key) for row, key in enumerate(keys)], pa.string()))
        return True


def _some(keys: pa.Array, most: int = _NAMED) -> str:
    return listing(shown(keys[:most].to_pylist())) + (f" and {len(keys) - most:,} more" if len(keys) > most else "")
