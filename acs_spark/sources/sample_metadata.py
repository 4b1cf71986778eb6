"""Give a source the columns of a table of sample metadata. Rows are matched by key, never by position."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.engines.base import Engine, Work
from acs_spark.errors import ScreeningError, counted, listing
from acs_spark.kernels.arrays import Array
from acs_spark.options import InputOptions
from acs_spark.sources import arrow
from acs_spark.sources.base import ANNOTATION, Access, Batch, Column, ColumnSource, Roles, ScanReport, Source
from acs_spark.sources.collect import read_columns
from acs_spark.sources.memory.genes import SAMPLE
from acs_spark.sources.memory.tables import InMemory, Matrix
from acs_spark.sources.names import Names
from acs_spark.statistics.tiles.blocks import Block

_NAMED = 10


def _keys(values: pa.Array | pa.ChunkedArray) -> pa.Array:
    return pc.utf8_trim_whitespace(arrow.to_texts(values))


def _read(
    metadata: Source, names: Sequence[str], engine: Engine, *, as_text: bool = False
) -> dict[str, pa.ChunkedArray]:
    if not (columns := read_columns(metadata, names, engine, as_text=as_text)):
        raise ScreeningError("The --label-file has no rows. Check its path.")
    return columns


def _unpadded(keys: pa.Array) -> pa.Array:
    """Whole numbers as a program writes them once it has parsed them: 01 and 1.0 become 1."""
    return pc.replace_substring_regex(keys, r"^0*(\d+)(\.0*)?$", r"\1")


def _is_unique(keys: pa.Array) -> bool:
    return pc.count_distinct(keys).as_py() == len(keys) - keys.null_count


def _no_clear_key(why: str, samples: pa.Array) -> ScreeningError:
    return ScreeningError(
        f"{why} the samples' names, such as {listing(samples[:2].to_pylist())}. Name the key with --id."
    )


def _key_with_names(samples: pa.Array, candidates: dict[str, pa.Array], notes: list[str]) -> str | None:
    """The column that holds the samples' names, if any does. Columns that pair the rows alike are no rivals."""
    exact = {name: pc.index_in(samples, keys, skip_nulls=True) for name, keys in candidates.items()}
    rows = {
        name: pc.coalesce(exact[name], pc.index_in(_unpadded(samples), _unpadded(keys), skip_nulls=True))
        for name, keys in candidates.items()
    }
    matches = {name: len(found) - found.null_count for name, found in rows.items()}
    # A run order or an age can hold as many small numbers by chance as the key does, or more.
    are_numbers = pc.all(pc.utf8_is_digit(samples)).as_py()
    least = max(1, max(matches.values()) / (2 if are_numbers else 1))
    rivals = [name for name in candidates if matches[name] >= least]
    rivals = [name for name in rivals if _is_unique(candidates[name])] or rivals
    if not rivals:
        return None
    best = max(rivals, key=lambda name: (matches[name], -exact[name].null_count))
    if any(pc.any(pc.not_equal(rows[name], rows[best])).as_py() for name in rivals):
        raise _no_clear_key(f"Any of {listing(rivals)} could hold", samples)
    if are_numbers and len(candidates) > 1:
        notes.append(f"The samples are numbered, and were matched to {best!r}. If that is not the key, give --id.")
    return best


def _find_keys(
    data: Source, metadata: Source, taken: list[str], options: InputOptions, engine: Engine
) -> tuple[str, str]:
    """The key's name in the data, and in the sample metadata."""
    ours = [column.name for column in data.columns]
    theirs = [
        column.name for column in metadata.columns if column.name not in taken and column.kind not in ("array", "other")
    ]

    def keys_of(names: list[str]) -> dict[str, pa.Array]:
        return {name: _keys(values) for name, values in _read(metadata, names, engine, as_text=True).items()}

    if options.id is not None:
        key = theirs[Names(theirs).find(options.id, "--id column of the --label-file")]
        unnamed = [
            column.name
            for column in data.columns
            if column.name == SAMPLE or column.excluded_as not in ("", ANNOTATION)
        ]
        return (unnamed[0] if unnamed and key not in ours else ours[Names(ours).find(key, "--id column")]), key
    shared = [name for name in theirs if name in ours]
    if SAMPLE in ours and theirs:
        assert isinstance(data, InMemory)
        samples = _keys(data.column(SAMPLE))
        if (found := _key_with_names(samples, keys_of(theirs), data.notes)) is not None:
            return SAMPLE, found
        if not shared:
            raise _no_clear_key("No column of the --label-file holds", samples)
    if len(shared) > 1:  # a batch or a sex cannot be the key
        shared = [name for name, keys in keys_of(shared).items() if _is_unique(keys)] or shared
    if len(shared) == 1:
        return shared[0], shared[0]
    why = f"share the columns {listing(shared)}" if shared else "share no column"
    raise ScreeningError(
        f"The input and the --label-file {why}. Rows are never matched by position: name the key with --id."
    )


def _check_clashes(data: Source, taken: list[str]) -> None:
    """The sample metadata's columns take the place of any in the data that have their names."""
    hidden = [column for column in data.columns if column.name in taken]
    if isinstance(data, Matrix) and (genes := [column.name for column in hidden if not column.excluded_as]):
        raise ScreeningError(f"{listing(genes)} is both a gene and a column of the --label-file. Rename one of them.")
    if hidden:
        names = listing([column.name for column in hidden])
        data.notes.append(f"Both the input and the --label-file have {names}. The input's is left out.")


def with_sample_metadata(
    data: Source, metadata: Source, label: str | None, options: InputOptions, engine: Engine
) -> Source:
    names = Names([column.name for column in metadata.columns])
    labels = (
        [names.find(label, "Label column of the --label-file")]
        if label is not None
        else names.all_of(options.labels, "--labels name")
    )
    others = names.all_of([*filter(None, [options.event, options.segment_by, options.groups]), *options.given], None)
    taken = [names.names[index] for index in dict.fromkeys(labels + others)]
    _check_clashes(data, taken)
    own_key, key = _find_keys(data, metadata, taken, options, engine)
    keys = _keys(_read(metadata, [key], engine, as_text=True)[key])
    if repeated := [name for name, count in Counter(keys.drop_null().to_pylist()).items() if count > 1]:
        raise ScreeningError(
            f"The key {key!r} of the --label-file repeats {listing(repeated)}. Give each sample one row."
        )
    columns = _read(metadata, taken, engine)
    data.notes += list(dict.fromkeys(metadata.notes))
    data.details["label_file"] = {"path": metadata.details["path"], "key": key}
    return WithSampleMetadata(
        data, own_key, keys, [column for column in metadata.columns if column.name in columns], columns
    )


@dataclass
class JoinReport(ScanReport):
    of_data: ScanReport = field(default_factory=ScanReport)
    matches: Counter[int] = field(default_factory=Counter)
    """How many rows of the data each row of the sample metadata has."""
    unmatched_rows: int = 0
    unmatched_keys: set[str] = field(default_factory=set)
    """The first few."""
    near_matches: set[tuple[int, str]] = field(default_factory=set)
    """A row of the sample metadata, and a key in the data that is the same number in another spelling."""


class WithSampleMetadata(ColumnSource[JoinReport]):
    """The data is read with its key, and each batch gets the columns that the key looks up."""

    def __init__(self, data: Source, key: str, keys: pa.Array, joined: list[Column], values: dict[str, Any]) -> None:
        """`key` is the data's column. `keys` and `values` are the sample metadata's, and `joined` describes those."""
        self.data, self.key, self.keys, self.joined, self.values = data, key, keys, joined, values
        self.notes, self.details, self.ambiguous = data.notes, data.details, data.ambiguous
        self._describe()

    def new_report(self) -> JoinReport:
        return JoinReport(of_data=self.data.new_report())

    def _describe(self) -> None:
        of_data = [
            column._replace(excluded_as=ANNOTATION) if column.name == self.key else column
            for column in self.data.columns
        ]
        self.columns = [column for column in of_data if column.name not in self.values] + self.joined

    def _inner(self, roles: Roles) -> Roles:
        """What the data itself must supply."""
        extra = [column for name, column in roles.non_features.items() if name not in self.values]
        return roles.features_with([*extra, Column(self.key, "text")])

    def _joined(self, batches: Iterable[Batch], report: JoinReport | None = None) -> Iterator[Batch]:
        for batch in batches:
            keys = _keys(batch.columns[self.key])
            rows = pc.index_in(keys, self.keys, skip_nulls=True)
            if report is not None:
                self._count_matches(rows, keys.filter(rows.is_null()), report)
            found = {name: values.take(rows) for name, values in self.values.items()}
            yield batch._replace(columns={**batch.columns, **found})

    def _count_matches(self, rows: pa.Array, strays: pa.Array, report: JoinReport) -> None:
        report.matches.update(rows.drop_null().to_pylist())
        if len(strays):
            report.unmatched_keys.update(map(str, strays[: max(0, _NAMED - report.unmatched_rows)].to_pylist()))
            report.unmatched_rows += len(strays)
            near = pc.index_in(_unpadded(strays), _unpadded(self.keys), skip_nulls=True)
            report.near_matches.update(
                zip(near.drop_null().to_pylist(), strays.filter(near.is_valid()).to_pylist(), strict=True)
            )

    def batches(self, items: Iterable[Any], roles: Roles, *, features: bool, report: JoinReport) -> Iterator[Batch]:
        batches = self.data.batches(items, self._inner(roles), features=features, report=report.of_data)
        return self._joined(batches, None if features else report)

    def by_column(
        self, splits: Sequence[Any], roles: Roles, choices: Sequence[Array]
    ) -> tuple[Iterator[Batch], Iterator[Block]]:
        assert isinstance(self.data, ColumnSource)
        labels, blocks = self.data.by_column(splits, self._inner(roles), choices)
        return self._joined(labels), blocks

    def review(self, report: JoinReport, roles: Roles) -> None:
        self.data.review(report.of_data, self._inner(roles))
        names = self.keys.to_pylist()
        if repeated := [name for row, name in enumerate(names) if report.matches[row] > 1]:
            raise ScreeningError(
                f"The key {self.key!r} of the input repeats {listing(repeated)}. Give each sample one row."
            )
        unused = [name for row, name in enumerate(names) if not report.matches[row]]
        strays = listing(sorted(report.unmatched_keys)[:_NAMED])
        if len(unused) == len(names):
            raise ScreeningError(
                f"No sample of the input, such as {strays}, is in the --label-file, which has {listing(unused, 3)}. "
                "Check --id."
            )
        if count := report.unmatched_rows:
            self.notes.append(
                f"The --label-file lacks {counted(count, 'sample')}: {strays}{', ...' * (count > _NAMED)}."
            )
        if unused:
            self.notes.append(
                f"The input lacks {counted(len(unused), 'sample')} of the --label-file: {listing(unused)}."
            )

    def revise(self, report: JoinReport) -> bool:
        revised = self.data.revise(report.of_data)
        self._describe()
        return self._respell_keys(report) or revised

    def _respell_keys(self, report: JoinReport) -> bool:
        """Match 1 with 01, if one of the two tables has plainly lost its zeros and no sample gets two rows by it."""
        if not (found := report.near_matches):
            return False
        keys, spellings = self.keys.to_pylist(), dict(found)
        matched = [key for row, key in enumerate(keys) if report.matches[row]]
        sides = self.keys, pa.array([*matched, *spellings.values()], pa.string())
        is_clear = len(spellings) == len(found) and not any(report.matches[row] for row in spellings)
        if not (is_clear and _is_unique(_unpadded(self.keys)) and any(_unpadded(side).equals(side) for side in sides)):
            return False
        row = min(spellings)
        self.notes.append(f"Matched the keys as numbers, such as {spellings[row]!r} with {keys[row]!r}.")
        self.keys = pa.array([spellings.get(row, key) for row, key in enumerate(keys)], pa.string())
        return True

    def adopt(self, roles: Roles) -> None:
        self.data.adopt(self._inner(roles))

    def fallback(self, error: Exception) -> Source | None:
        other = self.data.fallback(error)
        return other and WithSampleMetadata(other, self.key, self.keys, self.joined, self.values)

    def work(self, roles: Roles, engine: Engine, *, features: bool) -> Work:
        return self.data.work(self._inner(roles), engine, features=features)

    def access(self, roles: Roles) -> Access:
        return self.data.access(self._inner(roles))

    def entry_names(self, array: str, engine: Engine) -> list[str]:
        return self.data.entry_names(array, engine)

    def nominal_entries(self, array: str) -> dict[int, bool]:
        return self.data.nominal_entries(array)

    def read_whole_files(self) -> None:
        self.data.read_whole_files()

    def close(self) -> None:
        self.data.close()
