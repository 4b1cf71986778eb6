"""Give a source the columns of a sample sheet. Rows are matched by key, never by position."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.engines.base import Engine, Work
from acs_spark.errors import ScreeningError, counted, listing
from acs_spark.kernels.arrays import Array
from acs_spark.options import Options
from acs_spark.sources import arrow
from acs_spark.sources.base import ANNOTATION, Access, Batch, Column, ColumnSource, Roles, Source
from acs_spark.sources.genes import SAMPLE
from acs_spark.sources.names import Names
from acs_spark.sources.whole import read_whole
from acs_spark.statistics.blocks import Block

_NAMED = 10


def _keys(values: pa.Array | pa.ChunkedArray) -> pa.Array:
    return pc.utf8_trim_whitespace(arrow.to_texts(values))


def _read(sheet: Source, names: Sequence[str], engine: Engine, *, as_text: bool = False) -> dict[str, pa.ChunkedArray]:
    def roles_of() -> Roles:
        columns = [Column(own.name, "text") if as_text else own for own in sheet.columns if own.name in names]
        return Roles(columns[0], others=columns)

    if not (batches := read_whole(sheet, roles_of, engine)[1]):
        raise ScreeningError("The --label-file has no rows. Check its path.")
    parts = {name: [batch.column(name) for batch in batches] for name in names}
    return {
        name: pa.chunked_array([chunk for part in own for chunk in getattr(part, "chunks", [part])])
        for name, own in parts.items()
    }


def _find_keys(data: Source, sheet: Source, taken: list[str], options: Options, engine: Engine) -> tuple[str, str]:
    """The key's name in the data, and in the sheet."""
    ours = [column.name for column in data.columns]
    theirs = [
        column.name for column in sheet.columns if column.name not in taken and column.kind not in ("array", "other")
    ]
    if options.id is not None:
        key = theirs[Names(theirs).find(options.id, "--id column of the --label-file")]
        unnamed = [
            column.name for column in data.columns if column.name == SAMPLE or column.aside not in ("", ANNOTATION)
        ]
        return (unnamed[0] if unnamed and key not in ours else ours[Names(ours).find(key, "--id column")]), key
    if SAMPLE in ours and theirs:
        samples = _keys(data.column(SAMPLE))  # type: ignore[attr-defined]
        matches = {
            name: pc.is_in(samples, _keys(own)).true_count
            for name, own in _read(sheet, theirs, engine, as_text=True).items()
        }
        if len(best := [name for name in theirs if matches[name] == max(matches.values()) > 0]) == 1:
            return SAMPLE, best[0]
        why = f"Any of {listing(best)} could hold" if best else "No column of the --label-file holds"
        raise ScreeningError(
            f"{why} the samples' names, such as {listing(samples[:2].to_pylist())}. Name the key with --id."
        )
    if len(shared := [name for name in theirs if name in ours]) == 1:
        return shared[0], shared[0]
    found = f"share the columns {listing(shared)}" if shared else "share no column"
    raise ScreeningError(
        f"The input and the --label-file {found}. Rows are never matched by position: name the key with --id."
    )


def with_sheet(data: Source, sheet: Source, label: str | None, options: Options, engine: Engine) -> Source:
    names = Names([column.name for column in sheet.columns])
    labels = (
        [names.find(label, "Label column of the --label-file")]
        if label is not None
        else names.all_of(options.labels, "--labels name")
    )
    others = names.all_of([*filter(None, [options.event, options.segment_by]), *options.given], None)
    taken = [names.names[index] for index in dict.fromkeys(labels + others)]
    own_key, key = _find_keys(data, sheet, taken, options, engine)
    keys = _keys(_read(sheet, [key], engine, as_text=True)[key])
    if repeated := [name for name, count in Counter(keys.drop_null().to_pylist()).items() if count > 1]:
        raise ScreeningError(
            f"The key {key!r} of the --label-file repeats {listing(repeated)}. Give each sample one row."
        )
    columns = _read(sheet, taken, engine)
    data.notes += list(dict.fromkeys(sheet.notes))
    data.details["label_file"] = {"path": sheet.details["path"], "key": key}
    return Labelled(data, own_key, keys, [column for column in sheet.columns if column.name in columns], columns)


class Labelled(ColumnSource):
    """The data is read with its key in the place of the label."""

    def __init__(self, data: Source, key: str, keys: pa.Array, added: list[Column], values: dict[str, Any]) -> None:
        self.data, self.key, self.keys, self.added, self.values = data, key, keys, added, values
        self.notes, self.details = data.notes, data.details
        self._describe()

    def _describe(self) -> None:
        own = [column._replace(aside=ANNOTATION) if column.name == self.key else column for column in self.data.columns]
        self.columns = [column for column in own if column.name not in self.values] + self.added

    def _inner(self, roles: Roles) -> Roles:
        others = [column for column in roles.others if column.name not in self.values]
        return replace(
            roles, label=Column(self.key, "text"), others=others, site=None if roles.site in self.values else roles.site
        )

    def _joined(self, batches: Iterable[Batch], roles: Roles, tally: Counter[Any] | None = None) -> Iterator[Batch]:
        for batch in batches:
            keys = _keys(batch.label)
            rows = pc.index_in(keys, self.keys, skip_nulls=True)
            if tally is not None:
                tally.update(("matched", row) for row in rows.drop_null().to_pylist())
                strays = keys.filter(rows.is_null())
                tally.update(
                    ("unmatched", key) for key in strays[: max(0, _NAMED - tally["unmatched rows"])].to_pylist()
                )
                tally["unmatched rows"] += len(strays)
            found = {name: values.take(rows) for name, values in self.values.items()}
            yield batch._replace(
                label=found[roles.label.name],
                site=found.get(roles.site or "", batch.site),
                others={**batch.others, **found},
            )

    def batches(self, items: Iterable[Any], roles: Roles, *, features: bool, tally: Counter[Any]) -> Iterator[Batch]:
        batches = self.data.batches(items, self._inner(roles), features=features, tally=tally)
        return self._joined(batches, roles, None if features else tally)

    def by_column(
        self, pieces: Sequence[Any], roles: Roles, choices: Sequence[Array]
    ) -> tuple[Iterator[Batch], Iterator[Block]]:
        assert isinstance(self.data, ColumnSource)
        labels, blocks = self.data.by_column(pieces, self._inner(roles), choices)
        return self._joined(labels, roles), blocks

    def review(self, tally: Counter[Any], roles: Roles) -> None:
        self.data.review(tally, self._inner(roles))
        names = self.keys.to_pylist()
        if repeated := [name for row, name in enumerate(names) if tally["matched", row] > 1]:
            raise ScreeningError(
                f"The key {self.key!r} of the input repeats {listing(repeated)}. Give each sample one row."
            )
        unused = [name for row, name in enumerate(names) if not tally["matched", row]]
        strays = listing(sorted(str(key[1]) for key in tally if key[0] == "unmatched")[:_NAMED])
        if len(unused) == len(names):
            raise ScreeningError(
                f"No sample of the input, such as {strays}, is in the --label-file, which has {listing(unused, 3)}. "
                "Check --id."
            )
        if count := tally["unmatched rows"]:
            self.notes.append(
                f"The --label-file lacks {counted(count, 'sample')}: {strays}{', ...' * (count > _NAMED)}."
            )
        if unused:
            self.notes.append(
                f"The input lacks {counted(len(unused), 'sample')} of the --label-file: {listing(unused)}."
            )

    def revise(self, tally: Counter[Any]) -> bool:
        revised = self.data.revise(tally)
        self._describe()
        return revised

    def fallback(self, error: Exception) -> Source | None:
        other = self.data.fallback(error)
        return other and Labelled(other, self.key, self.keys, self.added, self.values)

    def work(self, roles: Roles, engine: Engine, *, features: bool) -> Work:
        return self.data.work(self._inner(roles), engine, features=features)

    def access(self, roles: Roles) -> Access:
        return self.data.access(self._inner(roles))

    def entry_names(self, array: str, engine: Engine) -> list[str]:
        return self.data.entry_names(array, engine)

    def nominal_entries(self, array: str) -> list[int]:
        return self.data.nominal_entries(array)

    def read_whole_files(self) -> None:
        self.data.read_whole_files()

    def close(self) -> None:
        self.data.close()
