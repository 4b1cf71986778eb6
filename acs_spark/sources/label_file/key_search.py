"""Find the columns by which a label table is matched to the input."""

from __future__ import annotations

from collections.abc import Collection

import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.engines.base import Engine
from acs_spark.errors import ScreeningError, listing
from acs_spark.notices import Notice
from acs_spark.options import InputOptions
from acs_spark.sources.base import ANNOTATION, Source
from acs_spark.sources.label_file.keys import is_unique, keys_of, spelled_by_value
from acs_spark.sources.label_file.reading import LONG_ROWS, having_keys, is_long, key_hashes, read_table
from acs_spark.sources.memory.genes import SAMPLE
from acs_spark.sources.memory.tables import InMemory
from acs_spark.sources.names import Names
from acs_spark.sources.plink.phenotypes import has_plink_header
from acs_spark.sources.small_tables import read_head
from acs_spark.sources.spark.frame import FrameSource

_PLINK_KEY = ("FID", "IID")


def _no_clear_key(why: str, samples: pa.Array) -> ScreeningError:
    return ScreeningError(
        f"{why} the samples' names, such as {listing(samples[:2].to_pylist())}. Name the key with --id."
    )


def _key_with_names(samples: pa.Array, candidates: dict[str, pa.Array], notices: list[Notice]) -> str | None:
    """The column that holds the samples' names, if any does. Columns that pair the rows alike are no rivals."""
    exact = {name: pc.index_in(samples, keys, skip_nulls=True) for name, keys in candidates.items()}
    rows = {
        name: pc.coalesce(exact[name], pc.index_in(spelled_by_value(samples), spelled_by_value(keys), skip_nulls=True))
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
        notices.append(
            Notice(
                "matched-keys",
                f"The samples are numbered, and were matched to {best!r}. If that is not the key, give --id.",
            )
        )
    return best


def _plink_keys(data: Source, table: Source, theirs: list[str], engine: Engine) -> tuple[list[str], list[str]] | None:
    """As in PLINK, the key is FID with IID if both tables have families, and otherwise IID. A FID of 0 means none."""
    ours = [column.name for column in data.columns]
    if data.sample_key is None and not has_plink_header([column.name for column in table.columns]):
        return None
    spelled = [{name.lstrip("#").upper(): name for name in reversed(names)} for names in (ours, theirs)]

    def has_families(source: Source, names: dict[str, str]) -> bool:
        if (name := names.get("FID")) is None:
            return False
        if isinstance(source, FrameSource):  # reading its first rows would settle which columns it persists
            return True
        first = read_head(source, [name], LONG_ROWS, engine, keys=[name])
        return bool(first) and not pc.all(pc.equal(keys_of([first[name]]), "0"), min_count=0).as_py()

    if not all("IID" in names for names in spelled):
        return None
    key = _PLINK_KEY if all(map(has_families, (data, table), spelled)) else _PLINK_KEY[1:]
    return [spelled[0][name] for name in key], [spelled[1][name] for name in key]


def find_keys(
    data: Source, table: Source, taken: Collection[str], options: InputOptions, engine: Engine
) -> tuple[list[str], list[str]]:
    """The key's columns in the data, and in the label table. Those that are `taken` have other roles."""
    ours = [column.name for column in data.columns]
    theirs = [
        column.name for column in table.columns if column.name not in taken and column.kind not in ("array", "other")
    ]

    def as_keys(columns: dict[str, pa.ChunkedArray]) -> dict[str, pa.Array]:
        return {name: keys_of([values]) for name, values in columns.items()}

    if not options.id and (found_pair := _plink_keys(data, table, theirs, engine)) is not None:
        return found_pair
    if not options.id and data.sample_key is not None:
        raise ScreeningError(
            f"The --label-file has no column {data.sample_key}. Give it a header, or name its key with --id."
        )
    if options.id:
        without_marks = [
            name if name in ",".join(options.id) or name[1:] not in _PLINK_KEY else name.lstrip("#") for name in theirs
        ]
        places = Names(without_marks).all_of(options.id, "--id column of the --label-file")
        keys = [theirs[at] for at in places]
        unnamed = [
            column.name
            for column in data.columns
            if column.name in (SAMPLE, data.sample_key) or column.excluded_as not in ("", ANNOTATION)
        ]
        if unnamed and len(keys) == 1 and keys[0] not in ours and without_marks[places[0]] not in ours:
            return unnamed[:1], keys
        own_names = (theirs[at] if theirs[at] in ours else without_marks[at] for at in places)
        return [ours[Names(ours).find(key, "--id column")] for key in own_names], keys
    shared = [name for name in theirs if name in ours]
    if SAMPLE in ours and theirs:
        assert isinstance(data, InMemory)
        samples = keys_of([data.column(SAMPLE)])
        if SAMPLE in theirs:  # the label table was transposed too
            return [SAMPLE], [SAMPLE]
        is_needed = None
        if is_long(table, theirs[0], engine):
            is_needed = having_keys(key_hashes(data, [SAMPLE], engine), [[name] for name in theirs])
        candidates = as_keys(read_table(table, theirs, engine, keys=theirs, is_needed=is_needed).columns)
        if (found := _key_with_names(samples, candidates, data.notices)) is not None:
            return [SAMPLE], [found]
        if not shared:
            raise _no_clear_key("No column of the --label-file holds", samples)
    if len(shared) > 1:  # a batch or a sex cannot be the key
        first_rows = as_keys(read_head(table, shared, LONG_ROWS, engine, keys=shared))
        shared = [name for name, keys in first_rows.items() if is_unique(keys)] or shared
    if len(shared) == 1:
        return shared, shared
    why = f"share the columns {listing(shared)}" if shared else "share no column"
    raise ScreeningError(
        f"The input and the --label-file {why}. Rows are never matched by position: name the key's columns with --id."
    )
