"""This module defines a source of rows, the columns that it has, and the batches that it yields."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import pandas as pd
import pyarrow as pa

from acs_spark.engines.base import Engine, Work
from acs_spark.kernels.arrays import Array
from acs_spark.notices import Notice
from acs_spark.options.roles import Role
from acs_spark.statistics.tiles.blocks import Block
from acs_spark.statistics.tiles.missing_codes import MissingCodes

Kind = Literal["number", "boolean", "empty", "text", "time", "array", "other"]
NUMERIC = ("number", "boolean", "empty")
MOST_DECODINGS = 4
"""A route may decode a table this many times to avoid a shuffle, since a shuffle costs about as much as that."""
INDEX = "a saved index"
ANNOTATION = "an annotation"
"""An annotation is a column about the samples, beside a matrix of features. It is left out with no notice."""
TEXT_ROWS = "(rows of text)"
"""A text file that is to be transposed gives this column: the fields of each row of words, and null for other rows."""


class Column(NamedTuple):
    """A column is described by its name, the kind of its values, and what its source declares about it."""

    name: str
    kind: Kind
    resolution: float = 0.0
    """`resolution` is the spacing of values that can have more digits than a double, and 0 for any others.

    It is 1 for 64-bit integers, and 0.01 for decimals with two places. `passes/precision.py` tells by it whether
    distinct values may have rounded to one double.
    """
    excluded_as: str = ""
    """A column with such a description, as in "a saved index", is no feature unless --features names it."""
    ordered: bool = False
    """An ordered column is text whose dictionary lists its levels in order."""
    is_coded: bool = False
    """A coded column is dictionary-encoded, as pandas stores a categorical."""
    is_nominal: bool = False
    """A nominal column declares that its numbers are codes in no order, as a StringIndexer's output does."""
    in_days: bool = False
    """`in_days` is true once --expand has made a feature of the column's dates or times, as days since 1970."""
    inside: str | None = None
    """`inside` names the nested column from which --expand took this one."""
    levels: tuple[str, ...] = ()
    """`levels` lists an `ordered` column's levels in order, if its values may come without their dictionary."""

    @property
    def as_stored(self) -> Column:
        """Return a column that asks a source for these values in their own type, with no conversion."""
        return Column(self.name, "other")


Steps = tuple[str | int, ...]
"""Steps lead into a nested value. Each is a struct's field, a map's key as text, or an array's position."""


class SpecialText(NamedTuple):
    """A special text is a column that Spark compares by rules of its own, as it has a collation or a fixed length."""

    description: str
    length: int | None = None
    """`length` is the n of the type char(n). It is None for a collation, or for a struct with several such lengths."""


class Part(NamedTuple):
    """A part is a whole column, or the value inside it to which the `steps` lead."""

    column: str
    steps: Steps = ()


@dataclass(frozen=True)
class ArrayEntries:
    """Array entries are the features of a table that keeps them all in one column of arrays or ML vectors."""

    column: str
    length: int
    entries: Array
    """`entries` holds the ascending positions, all below `length`, that are read. Its shape is (features,)."""
    given: Sequence[int] = ()
    """`given` holds the places in `entries` that --given names. They are read as features, but are not reported."""


@dataclass(frozen=True)
class Conversion:
    """A conversion says how the values of features and given columns become doubles."""

    null_values: Sequence[str] = ()
    categories: frozenset[str] = frozenset()
    long_categories: frozenset[str] = frozenset()
    """The long categories are those whose codes may have more digits than a double."""
    offsets: Mapping[str, Decimal] = field(default_factory=dict)
    """A column's offset is subtracted exactly, before its values are rounded. `passes/precision.py` finds them."""
    days: frozenset[str] = frozenset()
    """`days` names the columns of dates and times that become days since 1970."""

    @property
    def missing_codes(self) -> MissingCodes:
        """Return the numbers among the `null_values`. Blocks keep them as they are, until a pass replaces them."""
        return MissingCodes.of(self.null_values)

    def is_plain(self, names: Iterable[str]) -> bool:
        """Return whether these columns can be converted in bulk, with no care for their digits."""
        if not (self.offsets or self.long_categories or self.days):
            return True
        return not any(name in self.offsets or name in self.long_categories or name in self.days for name in names)


@dataclass(frozen=True)
class Roles:
    """Roles say which columns a pass reads, and as what. `roles.py` assigns them."""

    labels: Sequence[Column] = ()
    by_role: Mapping[Role, Column] = field(default_factory=dict)
    """`by_role` holds the columns of options such as --event and --groups, which `options/roles.py` declares."""
    given: Sequence[Column] = ()
    extra: Sequence[Column] = ()
    """The extra columns are any others that are wanted as they are stored, such as a key."""
    features: Sequence[str] = ()
    """`features` names the feature columns, unless the features are the entries of an `array`."""
    array: ArrayEntries | None = None
    conversion: Conversion = Conversion()
    skipped: Sequence[str] = ()
    """The skipped columns were left out for their type. A text source checks that they stay text."""
    row_names: str | None = None
    """`row_names` is the column that names a transposed table's features. NA and nan are ordinary names there."""
    rows_of_codes: Sequence[str] = ()
    """Rows whose `row_names` match these names or patterns stay text, even if their fields look like numbers."""
    kept: Sequence[str] = ()
    """`kept` names the columns of --keep, which only the export reads."""

    @property
    def width(self) -> int:
        """Return the number of features that are read."""
        return len(self.features) if self.array is None else len(self.array.entries)

    @property
    def values_in_a_row(self) -> int:
        """Return how many values of each row must be decoded to read the features."""
        return len(self.features) if self.array is None else self.array.length

    @property
    def given_features(self) -> Sequence[int]:
        """Return the places of the features that --given names. Only the entries of an array can be both."""
        return () if self.array is None else self.array.given

    @property
    def feature_columns(self) -> list[str]:
        return list(self.features) if self.array is None else [self.array.column]

    @property
    def non_features(self) -> dict[str, Column]:
        """Return the columns that every batch holds, by name."""
        columns = [*self.labels, *self.by_role.values(), *self.given, *self.extra]
        return {column.name: column for column in columns}

    @property
    def outcome_names(self) -> list[str]:
        """Return the names of the labels, and of the columns that are a part of one, such as its event."""
        parts = [column for role, column in self.by_role.items() if role.is_outcome]
        return [column.name for column in (*self.labels, *parts)]

    @property
    def key_names(self) -> list[str]:
        """Return the names of the columns whose values only name a site or a group."""
        return [column.name for role, column in self.by_role.items() if role.is_key]

    def columns_to_read(self, *, features: bool) -> list[str]:
        """Return each name once: the `non_features` first, and then the feature columns if they are wanted."""
        feature_columns = self.feature_columns if features else []
        return list(dict.fromkeys([*self.non_features, *feature_columns]))

    def features_with(self, extra: Sequence[Column]) -> Roles:
        """Return roles that read the same features with only the `extra` columns, none of which has a role."""
        return Roles(
            extra=extra,
            features=self.features,
            array=self.array,
            conversion=self.conversion,
            skipped=self.skipped,
            row_names=self.row_names,
            kept=self.kept,
        )

    def narrowed(self, features: Array) -> Roles:
        """Return roles that read only some features, whose ascending places have the shape (chosen features,)."""
        if self.array is not None:
            return replace(self, array=replace(self.array, entries=self.array.entries[features], given=()))
        return replace(self, features=[self.features[index] for index in features])


class Batch(NamedTuple):
    """A batch holds consecutive rows of one split of the input."""

    split: Any
    """`split` is a key by which sorting puts all rows in an order that does not depend on the number of cores."""
    input_partition: Hashable
    """The input partition is the file, or the Spark partition, that the rows come from."""
    columns: Mapping[str, pa.Array | pa.ChunkedArray]
    """`columns` holds the `non_features` of the roles, each with the shape (rows,)."""
    block: Block | None
    """The block holds the features, if they were asked for."""

    @property
    def height(self) -> int:
        return len(next(iter(self.columns.values())))


@dataclass
class ScanReport:
    """A report holds what a task finds as it reads. A source may add counts, Counters, sets, dicts or reports."""

    rows: int = 0
    stored_values: int = 0
    """`stored_values` counts the entries of those rows' arrays. A sparse array stores fewer than its length."""

    def add(self, other: ScanReport) -> None:
        """Merge another task's report into this one. In a plain dict, the first task's value for a key stays."""
        for name, theirs in vars(other).items():
            ours = getattr(self, name)
            if isinstance(ours, int):
                setattr(self, name, ours + theirs)
            elif isinstance(ours, ScanReport):
                ours.add(theirs)
            elif type(ours) is dict:
                ours.update({key: value for key, value in theirs.items() if key not in ours})
            else:
                ours.update(theirs)

    def density(self, roles: Roles) -> float:
        """Return the share of the array's entries that are stored. It is 1 if the features are plain columns."""
        if not (self.rows and roles.array):
            return 1.0
        return min(1.0, self.stored_values / (self.rows * roles.array.length))


Report = TypeVar("Report", bound=ScanReport)


class Access(NamedTuple):
    """An access says how a source can be read, besides row by row. The route of a run is chosen by it."""

    in_memory: bool = False
    by_column: bool = False
    """`by_column` is true if reading some features without the others is possible and worthwhile."""
    only_by_column: bool = False
    """`only_by_column` is true if no other way of reading is worthwhile, however long the table."""
    has_small_blocks: bool = False
    """A small block is only a view of the data, or holds two bits for a value."""
    by_partition: bool = False
    """`by_partition` is true if each input partition is read by one task."""
    reader_bytes: int = 0
    """A task that reads by column holds this many bytes besides the blocks."""
    scan_values: int = 0
    """A task reads this many values each time that it opens the files. It is 0 unless opening them is costly."""
    by_row_group: bool = False
    """`by_row_group` is true if a task can read any choice of splits."""
    whole_rows: bool = False
    """`whole_rows` is true if reading any feature of a split means decoding them all."""
    density: float = 1.0
    """The density is the share of the features' values that are stored."""
    kept_share: float = 1.0
    """A condition or a label table leaves this share of the rows that are read by column."""
    reason: str = ""
    """The reason tells the user why a DataFrame is read in the way that it is."""


class Source(ABC, Generic[Report]):
    """A source is a table. It is pickled into tasks, so it holds no rows, unless it is only ever used in process.

    The label pass calls `adopt`, reads `batches` without features, and hands the tasks' merged report to `revise` and
    then to `review`. Later passes read `batches` with features.
    """

    columns: list[Column]
    added: Collection[str] = ()
    """The added columns stand for arrays that were passed apart from the data, such as a label."""
    ambiguous: Collection[str] = ()
    """An ambiguous name belongs both to a feature and to a column about the samples."""
    sample_key: str | None = None
    """The sample key is the column by which, in this format, a table about the samples is matched."""
    about_features: pd.DataFrame | None = None
    """`about_features` adds columns to the result, with a row for each entry of the array. Tasks lack it."""
    expanded: Mapping[str, Part] = {}
    """`expanded` says where each column lies that --expand took from a nested one."""
    untyped: Collection[str] = ()
    """An untyped column's kind is only inferred from its text, which may then spell dates or long identifiers."""
    dates: Mapping[str, pa.DataType] = {}
    """`dates` holds the type that Spark gives to each partition column whose text spells dates or times."""
    special_texts: Mapping[str, SpecialText] = {}
    """Spark compares these columns of text by rules of their own. `arrow.special_texts` finds them."""
    nan_is_null = False
    """`nan_is_null` is true if the source writes NaN for null, as pandas does."""
    file_uris: Sequence[str] = ()
    """`file_uris` lists the files that a folder, a glob or a table's log stands for."""
    _DRIVER_ONLY: tuple[str, ...] = ("file_uris",)
    """The attributes of these names are not sent to tasks."""

    def __init__(self) -> None:
        self.notices: list[Notice] = []
        self.details: dict[str, Any] = {}

    @abstractmethod
    def work(self, roles: Roles, engine: Engine, *, features: bool) -> Work:
        """Return the items that the engine shares out among tasks, and that `batches` turns into rows."""

    @abstractmethod
    def batches(self, items: Iterable[Any], roles: Roles, *, features: bool, report: Report) -> Iterator[Batch]:
        """Yield the rows of some items, and record in `report` what the driver should know."""

    def new_report(self) -> Any:
        return ScanReport()

    def access(self, roles: Roles) -> Access:
        return Access()

    def nominal_entries(self, array: str) -> dict[int, bool]:
        """Return the positions that a vector's attributes mark as categories, each with whether it has an order."""
        return {}

    def entry_names(self, array: str, engine: Engine) -> list[str]:
        """Return a name for each entry of an array column."""
        raise NotImplementedError

    def locations(self) -> list[str]:
        """Return the URIs of the input and of each file that the source reads. A run must not write over any."""
        return [*filter(None, [self.details.get("location")]), *self.file_uris]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in self._DRIVER_ONLY}

    def type_of(self, nested: str) -> pa.DataType | None:
        """Return the type of a column of structs, maps or arrays, or None if it cannot be read as it is stored."""
        return None

    def expand(self, columns: list[Column], expanded: Mapping[str, Part]) -> None:
        """Replace the source's columns with `columns`. `expanded` says where each new one lies."""
        self.columns = columns
        self.expanded = expanded

    def adopt(self, roles: Roles) -> None:
        """Check the roles, before any scan."""

    def revise(self, report: Report) -> bool:
        """Correct `columns` by what the label pass saw. Return True if any changed, so that roles are given anew."""
        return False

    def review(self, report: Report, roles: Roles) -> None:
        """Add notices or raise an error, once the label pass has seen every row."""

    def fallback(self, error: Exception) -> Source | None:
        """Return a slower source of the same rows to try after this `error`, if there is one."""
        return None

    def read_whole_files(self) -> None:
        """Stop cutting files into splits, after `SplitInsideQuotes`."""

    def close(self) -> None:
        """Release what the run held."""


class ColumnSource(Source[Report]):
    """A column source can read some features without the others."""

    @abstractmethod
    def by_column(
        self, splits: Sequence[Any], roles: Roles, choices: Sequence[Array]
    ) -> tuple[Iterator[Batch], Iterator[Block]]:
        """Return the batches of the `splits` without features, and a block of all their rows for each choice.

        The batches must be read first. A choice holds ascending places of features, with the shape (chosen features,).
        """
