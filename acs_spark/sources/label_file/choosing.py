"""This module decides which columns each label table gives, reads them to the driver, and joins them to the input."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.engines.base import Engine
from acs_spark.errors import ScreeningError, listing
from acs_spark.notices import Notice
from acs_spark.options import InputOptions
from acs_spark.sources.base import ANNOTATION, Source
from acs_spark.sources.label_file.join import Joined
from acs_spark.sources.label_file.key_search import KeyColumns, find_keys
from acs_spark.sources.label_file.keys import keys_of, shown
from acs_spark.sources.label_file.reading import LabelRows, having_keys, is_long, key_hashes, read_table
from acs_spark.sources.memory.tables import Matrix
from acs_spark.sources.names import Names
from acs_spark.sources.plink.phenotypes import has_plink_header, without_codes


class LabelFiles:
    """A `LabelFiles` takes from each of the label `tables` the columns that the options name.

    `label` is None with --labels. `in_condition` holds the names that --where uses.
    """

    def __init__(
        self,
        data: Source,
        tables: Sequence[Source],
        label: str | None,
        in_condition: Collection[str],
        options: InputOptions,
    ) -> None:
        self.tables = tables
        self.options = options
        all_names = [column.name for table in tables for column in table.columns]
        names = Names(list(dict.fromkeys(all_names)))

        def named(*items: str | None) -> list[str]:
            """Return the tables' columns that these names or patterns match. One that matches none is no error."""
            places = names.all_of([item for item in items if item], None)
            return [names.names[place] for place in places]

        self.labels = _labels_among(names, data, label, options)
        self.outcomes = [*self.labels, *named(*options.outcome_names)]
        self.given = named(*options.given)
        self.used = list(dict.fromkeys([*self.outcomes, *named(*options.role_names.values()), *self.given]))
        """`used` holds the tables' columns that have a role in the screening."""
        if data.sample_key is not None:  # A .fam has its own FID and IID.
            self.used = [name for name in self.used if name not in ("FID", "IID")]
        in_data = {column.name.casefold() for column in data.columns}
        self.passed_on = [name for name in named(*options.keep, *in_condition) if name.casefold() not in in_data]
        """`passed_on` holds the tables' columns that --keep or --where names, and that the data lacks."""
        self.only_kept = set(self.passed_on) - {*self.used, *named(*in_condition)}
        """`only_kept` holds the columns that only the export reads. A text file gives them as it spells them."""
        joined = {name.casefold() for name in (*self.used, *self.passed_on)}
        self.named_by_condition = {name for name in in_condition if name.casefold() in joined}
        """`named_by_condition` holds the names in --where that exist only after the join."""

    def joined_to(self, rows: Source, data: Source, engine: Engine, *, is_filtered: bool) -> Source:
        """Join each table to `rows`, which is the `data` or a filter of it, and close the tables.

        `is_filtered` tells whether --where has already removed rows. Notices and details are added to the `data`.
        """
        # A given column can be the key too, but only if --id says so.
        not_keys = self.outcomes if self.options.id else self.outcomes + self.given
        taken_earlier: set[str] = set()
        source = rows
        for table in self.tables:
            key = find_keys(data, table, not_keys, self.options, engine)
            taken = self._columns_to_take(table, key, taken_earlier)
            _check_clashes(data, taken)
            _record_table(data, table, key, is_first=not taken_earlier)
            taken_earlier.update(taken)
            verbatim = [name for name in taken if name in self.only_kept and name in table.untyped]
            read = _read_needed_rows(table, key, taken, verbatim, rows, engine)
            data.notices += table.notices
            joined = self._joined(source, data, table, key, taken, read)
            joined.untyped = {*joined.untyped, *verbatim}
            joined.is_filtered = is_filtered
            table.close()
            source = joined
        return source

    def _columns_to_take(self, table: Source, key: KeyColumns, taken_earlier: set[str]) -> list[str]:
        """Return the columns that the run needs of a table. There must be some, and no earlier table may have them."""
        # A column of the key that has one name on both sides is the data's to give.
        shared_keys = set(key.in_data).intersection(key.in_table)
        offered = {column.name for column in table.columns} - shared_keys
        taken = [name for name in dict.fromkeys(self.used + self.passed_on) if name in offered]
        if twice := sorted(taken_earlier.intersection(taken)):
            raise ScreeningError(f"More than one --label-file has {listing(twice)}. Keep each column in one of them.")
        if not taken:
            raise ScreeningError(
                f"The --label-file {table.details['path']} has no column that the run uses. Name its columns in "
                "--given, or leave it out."
            )
        return taken

    def _joined(
        self, source: Source, data: Source, table: Source, key: KeyColumns, taken: list[str], read: LabelRows
    ) -> Joined:
        """Join the `taken` columns, as they were `read` from a table, to the `source`, which wraps or is the `data`."""
        keys = _unique_keys(read.columns, key.in_table)  # (rows of the label table,)
        values = {name: read.columns[name].combine_chunks() for name in taken}
        follows_plink = data.sample_key is not None or has_plink_header([column.name for column in table.columns])
        if follows_plink:
            values = without_codes(values, self.labels, data.notices, keeps_zeros=self.options.no_default_nulls)
        columns = [column for column in table.columns if column.name in values]
        # A column that is only passed on must not become a feature.
        columns = [
            column if column.name in self.used else column._replace(excluded_as=ANNOTATION) for column in columns
        ]
        joined = Joined(
            source,
            key.in_data,
            keys,
            columns,
            values,
            may_repeat=data.sample_key is None,
            has_groups=self.options.groups is not None,
        )
        joined.special_texts = {**joined.special_texts, **table.special_texts}
        joined.passed_over = read.passed_over
        joined.table_locations = table.locations()
        return joined


def _labels_among(names: Names, data: Source, label: str | None, options: InputOptions) -> list[str]:
    """Return the labels among the `names` of the label tables' columns. A label that is absent is an error."""
    if label is None:
        return [names.names[place] for place in names.all_of(options.labels, "--labels name")]
    # A .fam holds a phenotype, so a table beside it may have only covariates.
    is_in_fam = data.sample_key is not None and any(column.name == label for column in data.columns)
    if is_in_fam and label not in names.names:
        return []
    return [names.names[names.find(label, "Label column of the --label-file")]]


def _check_clashes(data: Source, taken: list[str]) -> None:
    """Add a notice of the data's columns that the `taken` ones hide, by having their names. No gene may be hidden."""
    hidden = [column for column in data.columns if column.name in taken]
    genes = [column.name for column in hidden if not column.excluded_as]
    if isinstance(data, Matrix) and genes:
        raise ScreeningError(f"{listing(genes)} is both a gene and a column of the --label-file. Rename one of them.")
    if hidden:
        names = [column.name for column in hidden]
        message = f"Both the input and the --label-file have {listing(names)}. The input's is left out."
        data.notices.append(Notice("skipped-columns", message, names))


def _record_table(data: Source, table: Source, key: KeyColumns, *, is_first: bool) -> None:
    """Put a label table's path, version and key in the data's details, for run.json."""
    about: dict[str, object] = {
        name: table.details[name] for name in ("path", "version", "snapshot_id") if name in table.details
    }
    about["key"] = key.in_table[0] if len(key.in_table) == 1 else key.in_table
    if is_first:
        data.details.setdefault("label_file", about)
    else:
        data.details.setdefault("further_label_files", []).append(about)


def _read_needed_rows(
    table: Source, key: KeyColumns, taken: list[str], verbatim: list[str], rows: Source, engine: Engine
) -> LabelRows:
    """Read a table's key and its `taken` columns, of which the `verbatim` ones stay as the file spells them.

    A long table keeps only the rows whose keys occur in the input's `rows`.
    """
    is_needed = None
    if is_long(table, key.in_table[0], engine):
        is_needed = having_keys(key_hashes(rows, key.in_data, engine), [key.in_table])
    names = list(dict.fromkeys([*key.in_table, *taken]))
    return read_table(table, names, engine, keys=[*key.in_table, *verbatim], is_needed=is_needed)


def _unique_keys(columns: dict[str, pa.ChunkedArray], names: list[str]) -> pa.Array:
    """Return the key of each row of a label table, from the columns with these `names`. No key may occur twice."""
    keys = keys_of([columns[name] for name in names])
    counts = keys.drop_null().value_counts()
    is_repeated = pc.greater(counts.field("counts"), 1)  # (distinct keys,)
    repeated = counts.field("values").filter(is_repeated).to_pylist()
    if repeated:
        raise ScreeningError(
            f"The key {listing(names)} of the --label-file repeats {listing(shown(repeated))}. Give each key one row "
            "there, or name more of the key's columns in --id."
        )
    return keys
