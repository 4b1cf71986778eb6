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
from acs_spark.sources.plink import NO_PHENOTYPE, BedSource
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

    if options.id is None and data.sample_key is not None:
        if found := next((name for name in theirs if name.lstrip("#").casefold() == data.sample_key.casefold()), None):
            return data.sample_key, found
        raise ScreeningError(
            f"The --label-file has no column {data.sample_key}. Give it a header, or name its key with --id."
        )
    if options.id is not None:
        key = theirs[Names(theirs).find(options.id, "--id column of the --label-file")]
        unnamed = [
            column.name
            for column in data.columns
            if column.name in (SAMPLE, data.sample_key) or column.excluded_as not in ("", ANNOTATION)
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
    data: Source, tables: Sequence[Source], label: str | None, options: InputOptions, engine: Engine
) -> Source:
    """Each of the `tables` gives the columns that the options name."""
    names = Names(list(dict.fromkeys(column.name for table in tables for column in table.columns)))
    # A .fam holds a phenotype, so a table beside it may have only covariates.
    has_label = data.sample_key is not None and label in {column.name for column in data.columns} - set(names.names)
    if label is None:
        labels = names.all_of(options.labels, "--labels name")
    else:
        labels = [] if has_label else [names.find(label, "Label column of the --label-file")]
    others = names.all_of([*filter(None, [options.event, options.segment_by, options.groups]), *options.given], None)
    wanted = [names.names[index] for index in dict.fromkeys(labels + others)]
    wanted = [name for name in wanted if name not in ("FID", "IID") or data.sample_key is None]  # a .fam has its own
    _check_clashes(data, wanted)
    joined, seen = data, set[str]()
    for table in tables:
        taken = [name for name in wanted if name in {column.name for column in table.columns}]
        if twice := sorted(seen.intersection(taken)):
            raise ScreeningError(f"More than one --label-file has {listing(twice)}. Keep each column in one of them.")
        if not taken:
            raise ScreeningError(
                f"The --label-file {table.details['path']} has no column that the run uses. Name its columns in "
                "--given, or leave it out."
            )
        seen.update(taken)
        joined = _with_table(joined, data, table, taken, options, engine)
    return joined


def _with_table(
    joined: Source, data: Source, metadata: Source, taken: list[str], options: InputOptions, engine: Engine
) -> Source:
    """`joined` is the `data` with the earlier tables."""
    own_key, key = _find_keys(data, metadata, taken, options, engine)
    keys = _keys(_read(metadata, [key], engine, as_text=True)[key])
    if repeated := [name for name, count in Counter(keys.drop_null().to_pylist()).items() if count > 1]:
        raise ScreeningError(
            f"The key {key!r} of the --label-file repeats {listing(repeated)}. Give each sample one row."
        )
    columns = _read(metadata, taken, engine)
    data.notes += list(dict.fromkeys(metadata.notes))
    if isinstance(data, BedSource):
        numbers = {
            name: values for name, values in columns.items() if arrow.describe(name, values.type).kind == "number"
        }
        is_code = {name: pa.array(arrow.to_floats(values) == NO_PHENOTYPE) for name, values in numbers.items()}
        if coded := [name for name in numbers if is_code[name].true_count]:
            columns |= {name: pc.if_else(is_code[name], None, numbers[name]) for name in coded}
            data.notes.append(f"Took {NO_PHENOTYPE} for missing in {listing(coded)}, as PLINK does.")
    about = {"path": metadata.details["path"], "key": key}
    data.details.setdefault("label_file", about)
    if joined is not data:
        data.details.setdefault("further_label_files", []).append(about)
    return WithSampleMetadata(
        joined, own_key, keys, [column for column in metadata.columns if column.name in columns], columns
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

    @property
    def about_features(self) -> Any:  # type: ignore[override]
        return self.data.about_features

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
