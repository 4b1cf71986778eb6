"""Decide which columns each label table gives, and read them to the driver."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from acs_spark.engines.base import Engine
from acs_spark.errors import ScreeningError, listing
from acs_spark.options import InputOptions
from acs_spark.sources import arrow
from acs_spark.sources.base import ANNOTATION, Source
from acs_spark.sources.label_file.join import Joined
from acs_spark.sources.label_file.key_search import find_keys, read_table
from acs_spark.sources.label_file.keys import keys_of, shown
from acs_spark.sources.memory.tables import Matrix
from acs_spark.sources.names import Names
from acs_spark.sources.plink import NO_PHENOTYPE, BedSource


def _check_clashes(data: Source, taken: list[str]) -> None:
    """The label table's columns take the place of any in the data that have their names."""
    hidden = [column for column in data.columns if column.name in taken]
    if isinstance(data, Matrix) and (genes := [column.name for column in hidden if not column.excluded_as]):
        raise ScreeningError(f"{listing(genes)} is both a gene and a column of the --label-file. Rename one of them.")
    if hidden:
        names = listing([column.name for column in hidden])
        data.notes.append(f"Both the input and the --label-file have {names}. The input's is left out.")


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
        self.outcomes = [*(names.names[index] for index in labels), *named(options.event)]
        self.given = named(*options.given)
        used = dict.fromkeys([*self.outcomes, *named(options.segment_by, options.groups), *self.given])
        self.used = [
            name for name in used if name not in ("FID", "IID") or data.sample_key is None
        ]  # a .fam has its own
        folded = {name.casefold() for name in own}
        self.passed_on = [name for name in named(*options.keep, *in_condition) if name.casefold() not in folded]
        """Only --keep or --where names them."""
        joined = {name.casefold() for name in (*self.used, *self.passed_on)}
        self.named_by_condition = {name for name in in_condition if name.casefold() in joined}

    def joined_to(self, rows: Source, data: Source, engine: Engine) -> Source:
        """`rows` is the `data`, or a filter of it."""
        seen = set[str]()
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
            # In one reading, since a DataFrame's rows may come in another order the next time.
            read = read_table(table, list(dict.fromkeys([*keys, *taken])), engine, keys=keys)
            data.notes += list(dict.fromkeys(table.notes))
            found, values = (
                _unique_keys(read, keys),
                _values(data, {name: read[name].combine_chunks() for name in taken}),
            )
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


def _values(data: Source, columns: dict[str, pa.Array]) -> dict[str, pa.Array]:
    if isinstance(data, BedSource):
        numbers = {
            name: values for name, values in columns.items() if arrow.describe(name, values.type).kind == "number"
        }
        is_code = {name: pa.array(arrow.to_floats(values) == NO_PHENOTYPE) for name, values in numbers.items()}
        if coded := [name for name in numbers if is_code[name].true_count]:
            columns |= {name: pc.if_else(is_code[name], None, numbers[name]) for name in coded}
            data.notes.append(f"Took {NO_PHENOTYPE} for missing in {listing(coded)}, as PLINK does.")
    return columns
