"""Decide which columns each label table gives, and read them to the driver."""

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
from acs_spark.sources.label_file.key_search import find_keys
from acs_spark.sources.label_file.keys import keys_of, shown
from acs_spark.sources.label_file.reading import having_keys, is_long, key_hashes, read_table
from acs_spark.sources.memory.tables import Matrix
from acs_spark.sources.names import Names
from acs_spark.sources.plink.phenotypes import has_plink_header, without_codes


def _check_clashes(data: Source, taken: list[str]) -> None:
    """The label table's columns take the place of any in the data that have their names."""
    hidden = [column for column in data.columns if column.name in taken]
    if isinstance(data, Matrix) and (genes := [column.name for column in hidden if not column.excluded_as]):
        raise ScreeningError(f"{listing(genes)} is both a gene and a column of the --label-file. Rename one of them.")
    if hidden:
        names = listing([column.name for column in hidden])
        data.notices.append(
            Notice(
                "skipped-columns",
                f"Both the input and the --label-file have {names}. The input's is left out.",
                [column.name for column in hidden],
            )
        )


class LabelFiles:
    """Each of the `tables` gives the columns that the options name."""

    def __init__(
        self,
        data: Source,
        tables: Sequence[Source],
        label: str | None,
        in_condition: Collection[str],
        options: InputOptions,
    ) -> None:
        self.tables, self.options = tables, options
        names = Names(list(dict.fromkeys(column.name for table in tables for column in table.columns)))
        own = {column.name for column in data.columns}

        def named(*items: str | None) -> list[str]:
            return [names.names[index] for index in names.all_of(list(filter(None, items)), None)]

        # A .fam holds a phenotype, so a table beside it may have only covariates.
        has_label = data.sample_key is not None and label in own - set(names.names)
        if label is None:
            labels = names.all_of(options.labels, "--labels name")
        else:
            labels = [] if has_label else [names.find(label, "Label column of the --label-file")]
        self.labels = [names.names[index] for index in labels]
        self.outcomes = [*self.labels, *named(*options.outcome_names)]
        self.given = named(*options.given)
        used = dict.fromkeys([*self.outcomes, *named(*options.role_names.values()), *self.given])
        self.used = [
            name for name in used if name not in ("FID", "IID") or data.sample_key is None
        ]  # a .fam has its own
        folded = {name.casefold() for name in own}
        self.passed_on = [name for name in named(*options.keep, *in_condition) if name.casefold() not in folded]
        """Only --keep or --where names them."""
        self.only_kept = set(self.passed_on) - {*self.used, *named(*in_condition)}
        """A text file gives these as it spells them, since only the export reads them."""
        joined = {name.casefold() for name in (*self.used, *self.passed_on)}
        self.named_by_condition = {name for name in in_condition if name.casefold() in joined}

    def joined_to(self, rows: Source, data: Source, engine: Engine, *, is_filtered: bool) -> Source:
        """`rows` is the `data`, or a filter of it."""
        seen = set[str]()
        unjoined = rows
        for table in self.tables:
            own_keys, keys = find_keys(
                data, table, self.outcomes + ([] if self.options.id else self.given), self.options, engine
            )
            held = {column.name for column in table.columns} - set(own_keys).intersection(keys)
            taken = [name for name in dict.fromkeys(self.used + self.passed_on) if name in held]
            if twice := sorted(seen.intersection(taken)):
                raise ScreeningError(
                    f"More than one --label-file has {listing(twice)}. Keep each column in one of them."
                )
            if not taken:
                raise ScreeningError(
                    f"The --label-file {table.details['path']} has no column that the run uses. Name its columns in "
                    "--given, or leave it out."
                )
            _check_clashes(data, taken)
            about: dict[str, object] = {
                name: table.details[name] for name in ("path", "version", "snapshot_id") if name in table.details
            }
            about["key"] = keys[0] if len(keys) == 1 else keys
            if seen:
                data.details.setdefault("further_label_files", []).append(about)
            data.details.setdefault("label_file", about)
            seen.update(taken)
            spelled = [name for name in taken if name in self.only_kept and name in table.untyped]
            is_needed = None
            if is_long(table, keys[0], engine):
                is_needed = having_keys(key_hashes(unjoined, own_keys, engine), [keys])
            read = read_table(
                table, list(dict.fromkeys([*keys, *taken])), engine, keys=[*keys, *spelled], is_needed=is_needed
            )
            data.notices += table.notices
            found = _unique_keys(read.columns, keys)
            values = {name: read.columns[name].combine_chunks() for name in taken}
            if data.sample_key is not None or has_plink_header([column.name for column in table.columns]):
                values = without_codes(values, self.labels, data.notices, keeps_zeros=self.options.no_default_nulls)
            columns = [column for column in table.columns if column.name in values]
            columns = [
                column if column.name in self.used else column._replace(excluded_as=ANNOTATION) for column in columns
            ]
            rows = Joined(
                rows,
                own_keys,
                found,
                columns,
                values,
                may_repeat=data.sample_key is None,
                has_groups=self.options.groups is not None,
            )
            rows.special_texts = {**rows.special_texts, **table.special_texts}
            rows.untyped = {*rows.untyped, *spelled}
            rows.passed_over = read.passed_over
            rows.is_filtered = is_filtered
            rows.table_locations = table.locations()
            table.close()
        return rows


def _unique_keys(columns: dict[str, pa.ChunkedArray], names: list[str]) -> pa.Array:
    keys = keys_of([columns[name] for name in names])
    counts = keys.drop_null().value_counts()
    if repeated := counts.field("values").filter(pc.greater(counts.field("counts"), 1)).to_pylist():
        raise ScreeningError(
            f"The key {listing(names)} of the --label-file repeats {listing(shown(repeated))}. Give each key one row "
            "there, or name more of the key's columns in --id."
        )
    return keys
