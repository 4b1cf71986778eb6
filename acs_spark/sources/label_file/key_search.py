"""This module finds the columns by which a label table is matched to the input.

--id names them. Without it, the key is PLINK's, or the column that holds the names of the input's samples, or the one
column that both tables have. Here "ours" means the input's, and "theirs" the label table's.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.engines.base import Engine
from acs_spark.errors import ScreeningError, listing
from acs_spark.notices import Notice
from acs_spark.options import InputOptions
from acs_spark.sources.base import ANNOTATION, Source
from acs_spark.sources.label_file.keys import is_unique, keys_of, spelled_by_value
from acs_spark.sources.label_file.reading import LONG_ROWS, having_keys, is_long, key_hashes, read_table
from acs_spark.sources.memory.base import InMemory
from acs_spark.sources.memory.genes import SAMPLE
from acs_spark.sources.names import Names
from acs_spark.sources.plink.phenotypes import has_plink_header
from acs_spark.sources.small_tables import read_head
from acs_spark.sources.spark.frame import FrameSource

_PLINK_KEY = ("FID", "IID")


class KeyColumns(NamedTuple):
    """The key's columns have names `in_data`, and names `in_table` that match those place by place."""

    in_data: list[str]
    in_table: list[str]


def find_keys(data: Source, table: Source, taken: Collection[str], options: InputOptions, engine: Engine) -> KeyColumns:
    """Find the key's columns in the data and in the label table. The table's `taken` columns have other roles."""
    ours = [column.name for column in data.columns]
    theirs = [
        column.name for column in table.columns if column.name not in taken and column.kind not in ("array", "other")
    ]
    if options.id:
        return _named_keys(data, ours, theirs, options.id)
    plink_keys = _plink_keys(data, table, ours, theirs, engine)
    if plink_keys is not None:
        return plink_keys
    if data.sample_key is not None:
        raise ScreeningError(
            f"The --label-file has no column {data.sample_key}. Give it a header, or name its key with --id."
        )
    shared = [name for name in theirs if name in ours]
    if SAMPLE in ours and theirs:
        assert isinstance(data, InMemory)
        samples = keys_of([data.column(SAMPLE)])  # (samples,)
        if SAMPLE in theirs:  # The label table was transposed too.
            return KeyColumns([SAMPLE], [SAMPLE])
        found = _key_with_names(samples, _read_candidates(data, table, theirs, engine), data.notices)
        if found is not None:
            return KeyColumns([SAMPLE], [found])
        if not shared:
            raise _no_clear_key("No column of the --label-file holds", samples)
    return _shared_key(table, shared, engine)


def _named_keys(data: Source, ours: list[str], theirs: list[str], ids: Sequence[str]) -> KeyColumns:
    """Find the columns that --id names, whose values are the `ids`."""
    unmarked = [_without_plink_mark(name, ids) for name in theirs]
    places = Names(unmarked).all_of(ids, "--id column of the --label-file")
    in_table = [theirs[place] for place in places]
    wanted = [theirs[place] if theirs[place] in ours else unmarked[place] for place in places]
    # A key of one column that the data lacks is matched to the data's own names for its rows, such as a saved index.
    if len(wanted) == 1 and wanted[0] not in ours:
        row_names = _column_of_row_names(data)
        if row_names is not None:
            return KeyColumns([row_names], in_table)
    return KeyColumns([ours[Names(ours).find(name, "--id column")] for name in wanted], in_table)


def _without_plink_mark(name: str, ids: Sequence[str]) -> str:
    """Turn PLINK's #FID and #IID into FID and IID, unless --id spells the # too."""
    if name[1:] in _PLINK_KEY and name not in ",".join(ids):
        return name.lstrip("#")
    return name


def _column_of_row_names(data: Source) -> str | None:
    """Return the first column that names the data's rows, or None if there is none."""
    for column in data.columns:
        if column.name in (SAMPLE, data.sample_key) or column.excluded_as not in ("", ANNOTATION):
            return column.name
    return None


def _plink_keys(data: Source, table: Source, ours: list[str], theirs: list[str], engine: Engine) -> KeyColumns | None:
    """Find PLINK's key, which is FID with IID if both tables have families, and otherwise IID.

    Return None if neither table follows PLINK, or if one of them has no IID.
    """
    if data.sample_key is None and not has_plink_header([column.name for column in table.columns]):
        return None
    our_spelling = _by_plink_name(ours)
    their_spelling = _by_plink_name(theirs)
    if "IID" not in our_spelling or "IID" not in their_spelling:
        return None
    key = ["IID"]
    if _has_families(data, our_spelling.get("FID"), engine) and _has_families(table, their_spelling.get("FID"), engine):
        key = ["FID", "IID"]
    return KeyColumns([our_spelling[name] for name in key], [their_spelling[name] for name in key])


def _by_plink_name(names: list[str]) -> dict[str, str]:
    """Key each name by its capitals, without a leading #. Of two names that are then alike, the earlier is kept."""
    return {name.lstrip("#").upper(): name for name in reversed(names)}


def _has_families(source: Source, fid: str | None, engine: Engine) -> bool:
    """Tell whether a source has a column `fid` whose first rows name some family. A FID of 0 means none."""
    if fid is None:
        return False
    if isinstance(source, FrameSource):  # Reading a frame's first rows would settle which columns it persists.
        return True
    head = read_head(source, [fid], LONG_ROWS, engine, keys=[fid])
    if not head:
        return False
    return not pc.all(pc.equal(keys_of([head[fid]]), "0"), min_count=0).as_py()


def _as_keys(columns: dict[str, pa.ChunkedArray]) -> dict[str, pa.Array]:
    """Make a key of each column by itself."""
    return {name: keys_of([values]) for name, values in columns.items()}


def _read_candidates(data: Source, table: Source, theirs: list[str], engine: Engine) -> dict[str, pa.Array]:
    """Read each of `theirs` as a key. A long table keeps only the rows in which some column names a sample."""
    is_needed = None
    if is_long(table, theirs[0], engine):
        is_needed = having_keys(key_hashes(data, [SAMPLE], engine), [[name] for name in theirs])
    return _as_keys(read_table(table, theirs, engine, keys=theirs, is_needed=is_needed).columns)


def _key_with_names(samples: pa.Array, candidates: dict[str, pa.Array], notices: list[Notice]) -> str | None:
    """Return the candidate column that holds the names of the `samples`, or None if no column does.

    It is an error if a rival holds them too, unless it pairs the rows alike. `samples` has the shape (samples,), and
    each of the `candidates` the shape (rows of the label table,).
    """
    exact_rows = {}  # Both dictionaries give, for each candidate, the row that names each sample, or null.
    rows = {}
    for name, keys in candidates.items():
        exact_rows[name] = pc.index_in(samples, keys, skip_nulls=True)
        rows_by_value = pc.index_in(spelled_by_value(samples), spelled_by_value(keys), skip_nulls=True)
        rows[name] = pc.coalesce(exact_rows[name], rows_by_value)
    matches = {name: len(found) - found.null_count for name, found in rows.items()}
    are_numbers = pc.all(pc.utf8_is_digit(samples)).as_py()
    enough_matches: float = max(matches.values())
    if are_numbers:
        # A run order or an age can hold as many small numbers by chance as the key does, or more.
        enough_matches /= 2
    rivals = [name for name in candidates if matches[name] >= max(1, enough_matches)]
    rivals = [name for name in rivals if is_unique(candidates[name])] or rivals
    if not rivals:
        return None
    best = max(rivals, key=lambda name: (matches[name], -exact_rows[name].null_count))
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


def _no_clear_key(why: str, samples: pa.Array) -> ScreeningError:
    return ScreeningError(
        f"{why} the samples' names, such as {listing(samples[:2].to_pylist())}. Name the key with --id."
    )


def _shared_key(table: Source, shared: list[str], engine: Engine) -> KeyColumns:
    """Take the one column that could be the key, of those that both tables have. Raise an error if there is not one."""
    if len(shared) > 1:
        # A column whose values repeat, such as a sex, cannot be the key.
        first_rows = _as_keys(read_head(table, shared, LONG_ROWS, engine, keys=shared))
        shared = [name for name, keys in first_rows.items() if is_unique(keys)] or shared
    if len(shared) == 1:
        return KeyColumns(shared, shared)
    why = f"share the columns {listing(shared)}" if shared else "share no column"
    raise ScreeningError(
        f"The input and the --label-file {why}. Rows are never matched by position: name the key's columns with --id."
    )
