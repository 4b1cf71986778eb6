"""The input is read with its key, and each batch gets the columns that the key looks up. No row is shuffled."""

from __future__ import annotations

import re
import shlex
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.errors import ScreeningError, counted, listing
from acs_spark.kernels.arrays import Array
from acs_spark.notices import Notice
from acs_spark.sources.base import ANNOTATION, Batch, Column, ColumnSource, Roles, Source
from acs_spark.sources.label_file.keys import Lookup, have_zeros, is_unique, keys_of, shown, spelled_by_value
from acs_spark.sources.small_tables import as_key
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
    """A row of the label table, and a key in the data that is the same value in another spelling."""


class Joined(Wrapper[JoinReport]):
    table_locations: Sequence[str] = ()
    passed_over = 0
    """How many rows of a long label table were not kept, since the data lacks their keys."""
    is_filtered = False
    """Whether --where has removed rows of the data, whose keys the label table may well have."""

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
        self.lookup = Lookup(keys)
        plain = spelled_by_value(keys)
        self.by_value = self.lookup if plain.equals(keys) else Lookup(plain)
        self.respellings: tuple[Lookup, pa.Array] | None = None
        """Keys that the data spells otherwise than the label table, and the row of each there."""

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
            if self.respellings is not None:
                spellings, rows_of_spellings = self.respellings
                rows = pc.coalesce(rows, rows_of_spellings.take(spellings.rows_of(keys)))
            if report is not None:
                self._count_matches(rows, keys.filter(rows.is_null()).unique(), report)
            found = {name: values.take(rows) for name, values in self.values.items()}
            yield batch._replace(columns={**batch.columns, **found})

    def _count_matches(self, rows: pa.Array, strays: pa.Array, report: JoinReport) -> None:
        report.matches.add(rows.drop_null().to_numpy())
        report.rows += len(rows)
        report.kept_rows += len(rows) - rows.null_count
        report.unmatched_keys.update(strays[: max(0, _NAMED + 1 - len(report.unmatched_keys))].to_pylist())
        near = self.by_value.rows_of(spelled_by_value(strays))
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
            self.notices.append(Notice("unmatched-keys", f"The --label-file lacks {lacks}: {strays}."))
        if (len(unused) or self.passed_over) and not self.is_filtered:
            lacks = counted(len(unused) + self.passed_over, "key" if len(repeated) else "sample")
            examples = "" if self.passed_over else f": {_some(unused)}"
            self.notices.append(Notice("unmatched-keys", f"The input lacks {lacks} of the --label-file{examples}."))
        if len(repeated) and not self.has_groups:
            self.notices.append(
                Notice(
                    "repeated-rows",
                    f"{report.kept_rows:,} rows share {counted(len(counts) - len(unused), 'row')} of the "
                    f"--label-file, by {key}, so they are not independent, and p-values may be far too small. Give "
                    "--groups the column that names their customer or patient, as in --groups "
                    f"{shlex.quote(self.key_columns[0])}.",
                    advice={"groups": "any"},
                )
            )

    def revise(self, report: JoinReport) -> bool:
        revised = super().revise(report)
        return self._respell_keys(report) or revised

    def _respell_keys(self, report: JoinReport) -> bool:
        """A key matches another spelling of its value, unless zeros could tell two codes apart.

        So 1 matches 01 if one of the tables has plainly lost its zeros, and no sample gets two rows by it.
        """
        if self.respellings is not None or not (found := sorted(report.near_matches)):
            return False
        rows = np.array([row for row, _ in found])  # (pairs,)
        spellings = pa.array([spelling for _, spelling in found], pa.string())  # (pairs,)
        theirs = self.lookup.keys
        is_matched = report.matches.counts > 0  # (rows of the label table,)
        ours = pa.concat_arrays([theirs.filter(pa.array(is_matched)), spellings])
        both_keep_zeros = (have_zeros(ours).any(axis=1) & have_zeros(theirs).any(axis=1)).any()
        is_shared = is_matched[rows] | (np.bincount(rows)[rows] > 1)  # (pairs,)
        differ_by_zeros = (have_zeros(spellings) | have_zeros(theirs.take(rows))).any(axis=0)  # (pairs,)
        if both_keep_zeros or (is_shared & differ_by_zeros).any():
            is_safe = ~differ_by_zeros  # (pairs,)
            rows = rows[is_safe]
            spellings = spellings.filter(is_safe)
        if not len(rows) or not is_unique(self.by_value.keys):
            return False
        pair = shown([spellings[0].as_py(), theirs[rows[0]].as_py()])
        how = "as numbers" if re.fullmatch(r"[-+.\deE\x1e\x1f]+", spellings[0].as_py()) else "by their value"
        self.notices.append(Notice("matched-keys", f"Matched the keys {how}, such as {pair[0]!r} with {pair[1]!r}."))
        self.respellings = Lookup(spellings), pa.array(rows)
        return True


def _some(keys: pa.Array, most: int = _NAMED) -> str:
    return listing(shown(keys[:most].to_pylist())) + (f" and {len(keys) - most:,} more" if len(keys) > most else "")
