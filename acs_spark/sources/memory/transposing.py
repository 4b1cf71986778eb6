"""This module turns a table that has a row for each variable into a matrix in memory, with a row for each sample.

A row of numbers becomes a column of the matrix. A row of words, such as a class, becomes a column of text beside it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from acs_spark.engines.base import Engine
from acs_spark.errors import ScreeningError, counted, listing
from acs_spark.notices import Notice
from acs_spark.options import Options
from acs_spark.options.roles import ROLES
from acs_spark.sources.base import NUMERIC, TEXT_ROWS, Column, Roles, Source
from acs_spark.sources.memory.containers import is_polars, names_of, polars_table
from acs_spark.sources.memory.genes import SAMPLE, distinct_names
from acs_spark.sources.memory.tables import Matrix
from acs_spark.sources.names import check_unique
from acs_spark.sources.small_tables import read_columns, read_whole
from acs_spark.sources.text.delimited import CsvSource
from acs_spark.sources.values import arrow
from acs_spark.statistics.tiles.blocks import compacted


class Transposed(Matrix):
    """A transposed table has its rows of numbers first, then the samples' names, and then its rows of words."""

    def __init__(
        self, numbers: Any, variables: Sequence[Any], samples: Sequence[Any], texts: Mapping[int, pa.Array]
    ) -> None:
        """Hold `numbers`, which has the shape (samples, variables), with `texts` in place of the rows of words.

        `texts` maps the place of each such row to its values, which have the shape (samples,).
        """
        if not len(samples) or not len(variables):
            raise ScreeningError(
                "With --transpose, the first column must name the features, and the others hold numbers."
            )
        names, notices = distinct_names(variables)
        numeric = [place for place in range(len(names)) if place not in texts]
        self.places = {name: place for place, name in enumerate(names)}
        """`places` says where each variable stood among the rows."""
        beside = {SAMPLE: pa.array(names_of(samples), pa.string())} | {names[at]: texts[at] for at in texts}
        matrix = numbers[:, numeric] if texts else numbers  # (samples, numeric variables)
        super().__init__(matrix, [names[place] for place in numeric], beside)
        # The rows of words are variables too, so they are not excluded as annotations are.
        first_text = len(numeric) + 1
        self.columns[first_text:] = [column._replace(excluded_as="") for column in self.columns[first_text:]]
        self.untyped = {names[place] for place in texts}
        self.row_names = pd.Index(samples)
        self.notices += notices

    def report_skipped(self, skipped: Sequence[str]) -> None:
        """Add a notice about the input's columns that were not taken for samples, if there are any."""
        if skipped:
            self.notices.append(
                Notice(
                    "skipped-columns",
                    f"Took {counted(len(skipped), 'column')} for notes, not samples: {listing(skipped)}.",
                    skipped,
                )
            )


def reading_by_rows(options: Options) -> Options:
    """Return the options with which to read a file that is to be transposed.

    They name no column, since the user's names are those of rows. The first row is a header unless --no-header is
    given, since the samples' names may be numbers, which detection would take for data.
    """
    no_keys: dict[str, Any] = {role.option: None for role in ROLES if role.is_key}
    return replace(options, no_header=bool(options.no_header), categorical=(), label_type="auto", **no_keys)


def transposed_object(data: Any) -> Transposed:
    """Transpose a pandas, Polars or Arrow table.

    A pandas frame names its features in its index, unless that just counts and its first column is text.
    """
    if is_polars(data) or isinstance(data, pa.Table | pa.RecordBatch):
        data = (polars_table(data) if is_polars(data) else data).to_pandas()
    if not isinstance(data, pd.DataFrame):
        raise ScreeningError(f"Cannot transpose a {type(data).__name__}. Give a path, a table or a matrix.")
    starts_with_text = data.shape[1] > 0 and not pd.api.types.is_numeric_dtype(data.dtypes.iloc[0])
    if isinstance(data.index, pd.RangeIndex) and starts_with_text:
        data = data.set_index(data.columns[0])
    numeric = data.select_dtypes(["number", "bool"])
    mixed = data.select_dtypes(["object", "string"])
    if mixed.shape[1] > numeric.shape[1]:
        with_words = _from_mixed_values(data)
        if with_words is not None:
            return with_words
    source = Transposed(numeric.to_numpy(float, na_value=np.nan).T, data.index, numeric.columns, {})
    source.report_skipped(names_of(data.columns.difference(numeric.columns)))
    return source


def _from_mixed_values(table: pd.DataFrame) -> Transposed | None:
    """Transpose a frame in which a row of words has given every column the type object.

    A row is text if most of its values are words. A column is a sample if at most half of its values in the other rows
    are words. The result is None unless most columns are samples.
    """
    values = table.to_numpy(object)  # (variables, columns)
    is_present = pd.notna(values)  # (variables, columns)
    numbers = pd.to_numeric(pd.Series(values.ravel()), errors="coerce").to_numpy(float, na_value=np.nan)
    numbers = numbers.reshape(values.shape)  # (variables, columns)
    is_word = is_present & np.isnan(numbers)  # (variables, columns)
    is_text_row = 2 * is_word.sum(axis=1) > is_present.sum(axis=1)  # (variables,)
    is_sample = 2 * is_word[~is_text_row].sum(axis=0) <= is_present[~is_text_row].sum(axis=0)  # (columns,)
    if is_sample.sum() <= (~is_sample).sum():
        return None
    strays = np.argwhere(is_word & ~is_text_row[:, None] & is_sample)  # (words among numbers, 2)
    if len(strays):
        row, column = strays[0]
        raise ScreeningError(
            f"Row {table.index[row]!r} is mostly numeric but holds {values[row, column]!r}. Correct that cell, or "
            "make it missing."
        )
    texts = {}
    for row in np.flatnonzero(is_text_row):
        words = [str(value) if pd.notna(value) else None for value in values[row, is_sample]]
        texts[int(row)] = pa.array(words, pa.string())
    source = Transposed(numbers[:, is_sample].T, table.index, table.columns[is_sample], texts)
    source.report_skipped(names_of(table.columns[~is_sample]))
    return source


def transposed(source: Source, label: str, options: Options, engine: Engine) -> Transposed:
    """Read a whole source to the driver, and transpose it. The `options` say which of a text file's rows are codes."""
    check_unique([column.name for column in source.columns], "the input's samples")
    kinds = [column.kind for column in source.columns[1:]]
    is_mostly_text = 2 * kinds.count("text") > len(kinds)
    if is_mostly_text and not isinstance(source, CsvSource):
        first = _first_column(source)
        columns = read_columns(source, [column.name for column in source.columns], engine, keys=[first.name])
        result = transposed_object(pa.table(columns).to_pandas().set_index(first.name) if columns else pd.DataFrame())
    else:
        result = _from_numeric_columns(source, _rows_of_codes(label, options), engine)
    result.notices[:0] = source.notices
    result.details = source.details
    result.file_uris = source.locations()
    source.close()
    return result


def _first_column(source: Source) -> Column:
    """Return the column that names the variables: the first, or a saved index, which Parquet keeps last."""
    return next((column for column in source.columns if column.excluded_as), source.columns[0])


def _rows_of_codes(label: str, options: Options) -> list[str]:
    """Return the rows that are text even where they look like numbers, so that 0117 and 117 stay apart."""
    labels = options.labels or [label]
    named = [*options.categorical, *options.key_names]
    if options.label_type == "classes":
        return [name for name in (*named, *labels) if name]
    return [name for name in named if name and name not in (*labels, *options.outcome_names)]


def _from_numeric_columns(source: Source, codes: Sequence[str], engine: Engine) -> Transposed:
    """Transpose a source whose samples are numeric columns. A text file gives its rows of words apart from them."""

    def roles_of() -> Roles:
        first = _first_column(source)
        others = [column for column in source.columns if column is not first]
        extra = [Column(first.name, "text")]
        if isinstance(source, CsvSource):
            extra.append(Column(TEXT_ROWS, "other"))
        return Roles(
            extra=extra,
            features=[column.name for column in others if column.kind in NUMERIC and not column.excluded_as],
            skipped=[column.name for column in others if column.kind not in NUMERIC],
            row_names=first.name,
            rows_of_codes=codes,
        )

    roles, batches, _ = read_whole(source, roles_of, engine)
    variables: list[str] = []
    texts: dict[int, pa.Array] = {}
    for batch in batches:
        words = batch.columns.get(TEXT_ROWS)  # It is null in the rows of numbers.
        if words is not None:
            texts |= {len(variables) + int(row): words[row].values for row in np.flatnonzero(words.is_valid())}
        variables += arrow.to_texts(batch.columns[roles.extra[0].name]).to_pylist()
    parts = [compacted(batch.block.dense(0, roles.width, np.arange(batch.height))) for batch in batches if batch.block]
    numbers = np.hstack(parts) if parts else None  # (samples, variables)
    result = Transposed(numbers, variables, list(roles.features), texts)
    result.report_skipped(roles.skipped)
    return result
