"""Find the columns by which a label table is matched to the input."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.engines.base import Engine
from acs_spark.errors import ScreeningError, listing
from acs_spark.options import InputOptions
from acs_spark.sources.base import ANNOTATION, Source
from acs_spark.sources.collect import read_columns
from acs_spark.sources.label_file.keys import is_unique, keys_of, unpadded
from acs_spark.sources.memory.genes import SAMPLE
from acs_spark.sources.memory.tables import InMemory
from acs_spark.sources.names import Names


def read_table(
    table: Source, names: Sequence[str], engine: Engine, *, keys: Collection[str]
) -> dict[str, pa.ChunkedArray]:
    if not (columns := read_columns(table, names, engine, keys=keys)):
        raise ScreeningError("The --label-file has no rows. Check its path.")
    return columns


def _no_clear_key(why: str, samples: pa.Array) -> ScreeningError:
    return ScreeningError(
        f"{why} the samples' names, such as {listing(samples[:2].to_pylist())}. Name the key with --id."
    )


def _key_with_names(samples: pa.Array, candidates: dict[str, pa.Array], notes: list[str]) -> str | None:
    """The column that holds the samples' names, if any does. Columns that pair the rows alike are no rivals."""
    exact = {name: pc.index_in(samples, keys, skip_nulls=True) for name, keys in candidates.items()}
    rows = {
        name: pc.coalesce(exact[name], pc.index_in(unpadded(samples), unpadded(keys), skip_nulls=True))
        for name, keys in candidates.items()
    }
    matches = {name: len(found) - found.null_count for name, found in rows.items()}
    # A run order or an age can hold as many small numbers by chance as the key does, or more.
    are_numbers = pc.all(pc.utf8_is_digit(samples)).as_py()
    least = max(1, max(matches.values()) / (2 if are_numbers else 1))
    rivals = [name for name in candidates if matches[name] >= least]
    rivals = [name for name in rivals if is_unique(candidates[name])] or rivals
    if not rivals:
        return None
    best = max(rivals, key=lambda name: (matches[name], -exact[name].null_count))
    if any(pc.any(pc.not_equal(rows[name], rows[best])).as_py() for name in rivals):
        raise _no_clear_key(f"Any of {listing(rivals)} could hold", samples)
    if are_numbers and len(candidates) > 1:
        notes.append(f"The samples are numbered, and were matched to {best!r}. If that is not the key, give --id.")
    return best


def find_keys(
    data: Source, table: Source, taken: Collection[str], options: InputOptions, engine: Engine
) -> tuple[list[str], list[str]]:
    """The key's columns in the data, and in the label table. Those that are `taken` have other roles."""
    ours = [column.name for column in data.columns]
    theirs = [
        column.name for column in table.columns if column.name not in taken and column.kind not in ("array", "other")
    ]

    def candidates(names: list[str]) -> dict[str, pa.Array]:
        return {name: keys_of([values]) for name, values in read_table(table, names, engine, keys=names).items()}

    if not options.id and data.sample_key is not None:
        if found := next((name for name in theirs if name.lstrip("#").casefold() == data.sample_key.casefold()), None):
            return [data.sample_key], [found]
        raise ScreeningError(
            f"The --label-file has no column {data.sample_key}. Give it a header, or name its key with --id."
        )
    if options.id:
        keys = [theirs[at] for at in Names(theirs).all_of(options.id, "--id column of the --label-file")]
        unnamed = [
            column.name
            for column in data.columns
            if column.name in (SAMPLE, data.sample_key) or column.excluded_as not in ("", ANNOTATION)
        ]
        if unnamed and len(keys) == 1 and keys[0] not in ours:
            return unnamed[:1], keys
        return [ours[Names(ours).find(key, "--id column")] for key in keys], keys
    shared = [name for name in theirs if name in ours]
    if SAMPLE in ours and theirs:
        assert isinstance(data, InMemory)
        samples = keys_of([data.column(SAMPLE)])
        if (found := _key_with_names(samples, candidates(theirs), data.notes)) is not None:
            return [SAMPLE], [found]
        if not shared:
            raise _no_clear_key("No column of the --label-file holds", samples)
    if len(shared) > 1:  # a batch or a sex cannot be the key
        shared = [name for name, keys in candidates(shared).items() if is_unique(keys)] or shared
    if len(shared) == 1:
        return shared, shared
    why = f"share the columns {listing(shared)}" if shared else "share no column"
    raise ScreeningError(
        f"The input and the --label-file {why}. Rows are never matched by position: name the key's columns with --id."
    )
