"""This module joins a label table to the input, without shuffling any row.

The input is read with its key, and each batch gets the columns that the key looks up. The label pass also counts the
matches, from which the driver learns of keys that are absent, repeated, or spelled in two ways.
"""

from __future__ import annotations

import re
import shlex
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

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

_SHOWN_KEYS = 10
"""A message quotes at most this many keys, as it does names."""
_SEVERAL = 2
"""A count of matches stops at this number, which stands for any more than one."""


class Matches:
    """The matches count the data's rows for each row of the label table: 0, 1, or `_SEVERAL`."""

    def __init__(self, rows: int) -> None:
        self.counts = np.zeros(rows, np.uint8)  # (rows of the label table,)

    def add(self, rows: Array) -> None:
        """Count a match for each of these `rows` of the label table, which have the shape (matches,)."""
        found, counts = np.unique(rows, return_counts=True)
        self.counts[found] = np.minimum(self.counts[found] + counts, _SEVERAL)

    def update(self, other: Matches) -> None:
        """Add the matches of another task. `ScanReport.add` calls this method by its name."""
        self.counts = np.minimum(self.counts + other.counts, _SEVERAL)


@dataclass
class JoinReport(WrapperReport):
    """A join report says how the keys that a task read were matched. Its `kept_rows` are the rows with a match."""

    matches: Matches = field(default_factory=lambda: Matches(0))
    unmatched_keys: set[str | None] = field(default_factory=set)
    """`unmatched_keys` holds the first few of the data's keys that the label table lacks."""
    near_matches: set[tuple[int, str]] = field(default_factory=set)
    """A near match is a row of the label table, and a key in the data that is the same value in another spelling."""


class _Respellings(NamedTuple):
    """Respellings are keys that the data spells otherwise than the label table does."""

    spellings: Lookup
    rows: pa.Array
    """`rows` holds the label table's row for each of the spellings, with the shape (spellings,)."""


class Joined(Wrapper[JoinReport]):
    """A joined source has the data's rows, with some columns of a label table. Those are null where no key matches."""

    table_locations: Sequence[str] = ()
    """`table_locations` holds the URIs from which the label table was read."""
    passed_over = 0
    """`passed_over` counts the rows of a long label table that were not kept, since the data lacks their keys."""
    is_filtered = False
    """`is_filtered` tells whether --where has removed rows of the data, whose keys the label table may well have."""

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
        """Prepare to look up the data's `key_columns` among the label table's `keys`.

        `values` holds the table's columns, and `joined` describes them. Each of them and `keys` have the shape
        (rows of the label table,). `may_repeat` allows several rows of the data to have one key. `has_groups` tells
        whether --groups is given, so that such rows need no notice.
        """
        super().__init__(data)
        self.key_columns = key_columns
        self.joined = joined
        self.values = values
        self.may_repeat = may_repeat
        self.has_groups = has_groups
        self.untyped = set(data.untyped) - values.keys()
        self.as_keys = [as_key(column) for column in data.columns if column.name in key_columns]
        self.lookup = Lookup(keys)
        plain_keys = spelled_by_value(keys)
        self.by_value = self.lookup if plain_keys.equals(keys) else Lookup(plain_keys)
        """`by_value` finds a key in any spelling of its value, whereas `lookup` needs the label table's own."""
        self.respellings: _Respellings | None = None
        """`respellings` is set by `revise`, if the label pass has found near matches that are safe to use."""

    @property
    def columns(self) -> list[Column]:  # type: ignore[override]
        own = []
        for column in self.data.columns:
            if column.name in self.values:  # The label table's column takes its place.
                continue
            is_key = column.name in self.key_columns
            own.append(column._replace(excluded_as=ANNOTATION) if is_key else column)
        return own + self.joined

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
        """Yield each batch with the label table's columns added, and count the matches if there is a `report`."""
        for batch in batches:
            keys = keys_of([batch.columns[name] for name in self.key_columns])  # (rows,)
            rows = self._rows_of(keys)  # (rows,)
            if report is not None:
                self._count_matches(keys, rows, report)
            found = {name: values.take(rows) for name, values in self.values.items()}
            yield batch._replace(columns={**batch.columns, **found})

    def _rows_of(self, keys: pa.Array) -> pa.Array:
        """Return the label table's row for each of the data's keys, or null. Both have the shape (rows,)."""
        rows = self.lookup.rows_of(keys)
        if self.respellings is None:
            return rows
        places = self.respellings.spellings.rows_of(keys)
        return pc.coalesce(rows, self.respellings.rows.take(places))

    def _count_matches(self, keys: pa.Array, rows: pa.Array, report: JoinReport) -> None:
        """Add a batch's `keys`, and the label table's `rows` for them, to the report. Both have the shape (rows,)."""
        report.matches.add(rows.drop_null().to_numpy())
        report.rows += len(rows)
        report.kept_rows += len(rows) - rows.null_count
        unmatched = keys.filter(rows.is_null()).unique()  # (unmatched keys,)
        # One more key is kept than is shown, so that the message can tell that there are more.
        room = max(0, _SHOWN_KEYS + 1 - len(report.unmatched_keys))
        report.unmatched_keys.update(unmatched[:room].to_pylist())
        near_rows = self.by_value.rows_of(spelled_by_value(unmatched))  # (unmatched keys,)
        near_keys = unmatched.filter(near_rows.is_valid())  # (near matches,)
        report.near_matches.update(zip(near_rows.drop_null().to_pylist(), near_keys.to_pylist(), strict=True))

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
        counts = report.matches.counts  # (rows of the label table,)
        repeated = self.lookup.keys.filter(pa.array(counts == _SEVERAL))  # (repeated keys,)
        unused = self.lookup.keys.filter(pa.array(counts == 0))  # (unused keys,)
        has_repeats = len(repeated) > 0
        if has_repeats and not self.may_repeat:
            raise ScreeningError(
                f"The key {listing(self.key_columns)} of the input repeats {_some(repeated)}. Give each sample one row."
            )
        if not report.kept_rows:
            raise ScreeningError(
                f"No sample of the input, such as {_some_unmatched(report)}, is in the --label-file, which has "
                f"{_some(unused, 3)}. Check --id."
            )
        if report.rows != report.kept_rows:
            self.notices.append(_notice_of_unmatched_rows(report, has_repeats=has_repeats))
        if (len(unused) or self.passed_over) and not self.is_filtered:
            self.notices.append(self._notice_of_unused_keys(unused, has_repeats=has_repeats))
        if has_repeats and not self.has_groups:
            self.notices.append(self._notice_of_shared_rows(report.kept_rows, len(counts) - len(unused)))

    def _notice_of_unused_keys(self, unused: pa.Array, *, has_repeats: bool) -> Notice:
        """Report the label table's keys that the input lacks. A key is a sample unless the input repeats some."""
        lacks = counted(len(unused) + self.passed_over, "key" if has_repeats else "sample")
        examples = "" if self.passed_over else f": {_some(unused)}"
        return Notice("unmatched-keys", f"The input lacks {lacks} of the --label-file{examples}.")

    def _notice_of_shared_rows(self, data_rows: int, table_rows: int) -> Notice:
        """Report that some of the data's rows share a row of the label table, and so are not independent."""
        return Notice(
            "repeated-rows",
            f"{data_rows:,} rows share {counted(table_rows, 'row')} of the --label-file, by "
            f"{listing(self.key_columns)}, so they are not independent, and p-values may be far too small. Give "
            "--groups the column that names their customer or patient, as in --groups "
            f"{shlex.quote(self.key_columns[0])}.",
            advice={"groups": "any"},
        )

    def revise(self, report: JoinReport) -> bool:
        revised = super().revise(report)
        respelled = self._respell_keys(report)
        return revised or respelled

    def _respell_keys(self, report: JoinReport) -> bool:
        """Let keys match other spellings of their values from here on, where that is safe. Tell whether any will."""
        if self.respellings is not None or not report.near_matches:
            return False
        pairs = sorted(report.near_matches)
        rows = np.array([row for row, _ in pairs])  # (pairs,)
        spellings = pa.array([spelling for _, spelling in pairs], pa.string())  # (pairs,)
        is_safe = self._are_safe_matches(rows, spellings, report.matches)  # (pairs,)
        rows = rows[is_safe]
        spellings = spellings.filter(is_safe)
        if not len(rows) or not is_unique(self.by_value.keys):
            return False
        our_key = spellings[0].as_py()
        their_key = self.lookup.keys[rows[0]].as_py()
        example = shown([our_key, their_key])
        how = "as numbers" if re.fullmatch(r"[-+.\deE\x1e\x1f]+", our_key) else "by their value"
        self.notices.append(
            Notice("matched-keys", f"Matched the keys {how}, such as {example[0]!r} with {example[1]!r}.")
        )
        self.respellings = _Respellings(Lookup(spellings), pa.array(rows))
        return True

    def _are_safe_matches(self, rows: Array, spellings: pa.Array, matches: Matches) -> Array:
        """Mark the near matches that are safe. Those are all of them, unless zeros could tell two codes apart.

        So 1 matches 01 if one of the tables has plainly lost its zeros, and no sample gets two rows by it. A near match
        pairs one of the label table's `rows` with one of the data's `spellings`. All three have the shape (pairs,).
        """
        their_keys = self.lookup.keys  # (rows of the label table,)
        is_matched = matches.counts > 0  # (rows of the label table,)
        our_keys = pa.concat_arrays([their_keys.filter(pa.array(is_matched)), spellings])
        both_keep_zeros = (have_zeros(our_keys).any(axis=1) & have_zeros(their_keys).any(axis=1)).any()
        is_shared = is_matched[rows] | (np.bincount(rows)[rows] > 1)  # (pairs,)
        either_has_zeros = have_zeros(spellings) | have_zeros(their_keys.take(rows))  # (2, pairs)
        differ_by_zeros = np.any(either_has_zeros, axis=0)  # (pairs,)
        if both_keep_zeros or (is_shared & differ_by_zeros).any():
            return np.asarray(~differ_by_zeros)
        return np.ones(len(rows), bool)


def _notice_of_unmatched_rows(report: JoinReport, *, has_repeats: bool) -> Notice:
    """Report the input's rows whose keys the label table lacks. A row is a sample unless the input repeats a key."""
    count = report.rows - report.kept_rows
    lacks = f"the keys of {counted(count, 'row')}, which are left out" if has_repeats else counted(count, "sample")
    return Notice("unmatched-keys", f"The --label-file lacks {lacks}: {_some_unmatched(report)}.")


def _some_unmatched(report: JoinReport) -> str:
    """Quote a few of the data's keys that the label table lacks. Their number is not known."""
    keys = sorted(report.unmatched_keys, key=str)
    text = listing(shown(keys[:_SHOWN_KEYS]))
    if len(keys) > _SHOWN_KEYS:
        text += ", ..."
    return text


def _some(keys: pa.Array, most: int = _SHOWN_KEYS) -> str:
    """Quote the first of the keys, and say how many more there are."""
    text = listing(shown(keys[:most].to_pylist()))
    if len(keys) > most:
        text += f" and {len(keys) - most:,} more"
    return text
