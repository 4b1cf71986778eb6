"""What every source of rows offers."""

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
"""A shuffle costs about as much as decoding the table this many times."""
INDEX = "a saved index"
ANNOTATION = "an annotation"
"""A column about the samples, beside a matrix of features. It is left out with no notice."""
TEXT_ROWS = "(rows of text)"
"""A text file that is to be transposed gives this column: the cells of each row of words, and null for other rows."""


class Column(NamedTuple):
    name: str
    kind: Kind
    step: float = 0.0
    """The spacing of its values, if it can hold more digits than a double: 1 for 64-bit integers."""
    excluded_as: str = ""
    """What it is, if it is no feature unless --features names it, such as "a saved index"."""
    ordered: bool = False
    """Whether it is text whose dictionary lists its levels in order."""
    is_coded: bool = False
    """Whether it is stored as a dictionary, as pandas stores a categorical."""
    is_nominal: bool = False
    """Whether it declares that its numbers are codes in no order, as a StringIndexer's output does."""
    in_days: bool = False
    """Whether --expand has made its dates or times a feature, as days since 1970."""
    inside: str | None = None
    """The nested column that --expand took it from."""
    levels: tuple[str, ...] = ()
    """Its levels in order, if it is `ordered` and its values may come without their dictionary."""

    @property
    def as_stored(self) -> Column:
        """For asking a source for the values in their own type."""
        return Column(self.name, "other")


Steps = tuple[str | int, ...]


class Part(NamedTuple):
    """A column, or a value inside it. Each step is a struct's field, a map's key as text, or an array's position."""

    column: str
    steps: Steps = ()


@dataclass(frozen=True)
class ArrayEntries:
    """The features of a table that keeps them in one column of arrays or ML vectors."""

    column: str
    length: int
    entries: Array
    """Which of the `length` entries are read, in ascending order."""
    given: Sequence[int] = ()
    """Which of the `entries` are --given. They are read as features, and left out of the result."""


@dataclass(frozen=True)
class Conversion:
    """How the cells of features and given columns become doubles."""

    null_values: Sequence[str] = ()
    categories: frozenset[str] = frozenset()
    long_categories: frozenset[str] = frozenset()
    """The categories whose codes may have more digits than a double."""
    offsets: Mapping[str, Decimal] = field(default_factory=dict)
    """What to subtract exactly from a column before it is rounded. `passes/precision.py` finds them."""
    days: frozenset[str] = frozenset()
    """The dates and times that become days since 1970."""

    @property
    def missing_codes(self) -> MissingCodes:
        """These are the numbers among the `null_values`. Blocks keep them as they are, until a pass replaces them."""
        return MissingCodes.of(self.null_values)

    def is_plain(self, names: Iterable[str]) -> bool:
        """Whether these columns can be converted in bulk, with no care for their digits."""
        return not (self.offsets or self.long_categories or self.days) or not any(
            name in self.offsets or name in self.long_categories or name in self.days for name in names
        )


@dataclass(frozen=True)
class Roles:
    """Which columns a pass reads, and as what. `roles.py` decides."""

    labels: Sequence[Column] = ()
    by_role: Mapping[Role, Column] = field(default_factory=dict)
    """These are the columns of options such as --event and --groups. `options/roles.py` declares them."""
    given: Sequence[Column] = ()
    extra: Sequence[Column] = ()
    """Any others that are wanted as they are stored, such as a key."""
    features: Sequence[str] = ()
    """The feature columns, unless there is an `array`."""
    array: ArrayEntries | None = None
    conversion: Conversion = Conversion()
    skipped: Sequence[str] = ()
    """Columns left out for their type. A text source checks that they stay text."""
    row_names: str | None = None
    """A column that names features, where NA and nan are symbols like any other."""
    rows_of_codes: Sequence[str] = ()
    """With `row_names`, the names or patterns of the rows whose cells stay text, even if they look like numbers."""
    kept: Sequence[str] = ()
    """Those of --keep, which only the export reads."""

    @property
    def width(self) -> int:
        return len(self.features) if self.array is None else len(self.array.entries)

    @property
    def values_in_a_row(self) -> int:
        """How many must be decoded to read the features."""
        return len(self.features) if self.array is None else self.array.length

    @property
    def given_features(self) -> Sequence[int]:
        return () if self.array is None else self.array.given

    @property
    def feature_columns(self) -> list[str]:
        return list(self.features) if self.array is None else [self.array.column]

    @property
    def non_features(self) -> dict[str, Column]:
        """The columns that every batch holds, by name."""
        columns = [*self.labels, *self.by_role.values(), *self.given, *self.extra]
        return {column.name: column for column in columns}

    @property
    def outcome_names(self) -> list[str]:
        """The outcomes are the labels, and the columns that are a part of one, such as its event."""
        parts = [column for role, column in self.by_role.items() if role.is_outcome]
        return [column.name for column in (*self.labels, *parts)]

    @property
    def key_names(self) -> list[str]:
        """The keys are the columns whose values only name a site or a group."""
        return [column.name for role, column in self.by_role.items() if role.is_key]

    def columns_to_read(self, *, features: bool) -> list[str]:
        return list(dict.fromkeys([*self.non_features, *(self.feature_columns if features else [])]))

    def features_with(self, extra: Sequence[Column]) -> Roles:
        """For reading the same features with only these other columns, none of which has a role."""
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
        """For reading only these of the features, in ascending order."""
        if self.array is not None:
            return replace(self, array=replace(self.array, entries=self.array.entries[features], given=()))
        return replace(self, features=[self.features[index] for index in features])


class Batch(NamedTuple):
    """Consecutive rows of one split of the input."""

    split: Any
    """Sorting splits by this key puts all rows in an order that does not depend on the number of cores."""
    input_partition: Hashable
    """The file or Spark partition."""
    columns: Mapping[str, pa.Array | pa.ChunkedArray]
    """The `non_features` of the roles."""
    block: Block | None
    """The features, if they were asked for."""

    @property
    def height(self) -> int:
        return len(next(iter(self.columns.values())))


@dataclass
class ScanReport:
    """What a task notices as it reads. A source adds fields of its own: counts, Counters, sets, dicts or reports."""

    rows: int = 0
    stored_values: int = 0
    """The entries of those rows' arrays, which are fewer than their length if they are sparse."""

    def add(self, other: ScanReport) -> None:
        for name, theirs in vars(other).items():
            ours = getattr(self, name)
            if isinstance(ours, int):
                setattr(self, name, ours + theirs)
            elif isinstance(ours, ScanReport):
                ours.add(theirs)
            else:  # in a plain dict, the first task's value stays
                ours.update(
                    {key: value for key, value in theirs.items() if key not in ours} if type(ours) is dict else theirs
                )

    def density(self, roles: Roles) -> float:
        return min(1.0, self.stored_values / (self.rows * roles.array.length)) if self.rows and roles.array else 1.0


Report = TypeVar("Report", bound=ScanReport)


class Access(NamedTuple):
    """How a source can be read, besides row by row."""

    in_memory: bool = False
    by_column: bool = False
    """Whether reading some features without the others is possible and worthwhile."""
    only_by_column: bool = False
    """Whether no other way is, however long the table."""
    has_small_blocks: bool = False
    """Whether a block is only a view, or holds two bits for a value."""
    by_partition: bool = False
    """Whether each of its input partitions is read by one task."""
    reader_bytes: int = 0
    """What a task that reads by column holds besides the blocks."""
    scan_values: int = 0
    """If not 0, opening the files is dear, and a task reads this many values each time that it does."""
    by_row_group: bool = False
    """Whether a task can read any choice of splits."""
    whole_rows: bool = False
    """Whether reading any feature of a split means decoding them all."""
    density: float = 1.0
    """The share of the features' values that are stored."""
    kept_share: float = 1.0
    """Of the rows that it reads by column, the share that a condition or a label table leaves."""
    reason: str = ""
    """Why a DataFrame is read in the way it is."""


class Source(ABC, Generic[Report]):
    """A table. It is pickled into tasks, so it holds no rows, unless it is only ever used in process.

    The label pass calls `adopt`, reads `batches` without features, and hands the tasks' merged report to `revise` and
    then to `review`. Later passes read `batches` with features.
    """

    columns: list[Column]
    added: Collection[str] = ()
    """The columns that stand for arrays given apart from the data."""
    ambiguous: Collection[str] = ()
    """The names of features that something known about the samples has too."""
    sample_key: str | None = None
    """The column by which its format says that sample metadata is matched."""
    about_features: pd.DataFrame | None = None
    """Columns for the result, such as a variant's position, with a row for each entry of the array. Tasks lack it."""
    expanded: Mapping[str, Part] = {}
    """Where each of the columns lies that --expand took from a nested one."""
    untyped: Collection[str] = ()
    """The columns whose kind is only inferred from their text, which may then spell dates or long identifiers."""
    dates: Mapping[str, pa.DataType] = {}
    """The partition columns whose text spells dates or times, each with the type that Spark gives it."""
    special_texts: Mapping[str, str] = {}
    """The columns of text that Spark compares by rules of their own. `arrow.special_texts` finds them."""
    nan_is_null = False
    """Whether NaN is its way to say null, as in pandas."""
    file_uris: Sequence[str] = ()
    """The files that a folder, a glob or a table's log stands for."""
    _DRIVER_ONLY: tuple[str, ...] = ("file_uris",)
    """The attributes that are not sent to tasks."""

    def __init__(self) -> None:
        self.notices: list[Notice] = []
        self.details: dict[str, Any] = {}

    @abstractmethod
    def work(self, roles: Roles, engine: Engine, *, features: bool) -> Work:
        """The items that `batches` turns into rows."""

    @abstractmethod
    def batches(self, items: Iterable[Any], roles: Roles, *, features: bool, report: Report) -> Iterator[Batch]:
        """Read some items, and note in `report` what the driver should know."""

    def new_report(self) -> Any:
        return ScanReport()

    def access(self, roles: Roles) -> Access:
        return Access()

    def nominal_entries(self, array: str) -> dict[int, bool]:
        """Those that a vector's own attributes mark as categories, and whether each has an order."""
        return {}

    def entry_names(self, array: str, engine: Engine) -> list[str]:
        """A name for each entry of an array column."""
        raise NotImplementedError

    def locations(self) -> list[str]:
        """A source's locations are the URIs of its input and of each file that it reads. None may be written over."""
        return [*filter(None, [self.details.get("location")]), *self.file_uris]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in self._DRIVER_ONLY}

    def type_of(self, nested: str) -> pa.DataType | None:
        """Of a column of structs, maps or arrays, if it can be read as it is stored."""
        return None

    def expand(self, columns: list[Column], expanded: Mapping[str, Part]) -> None:
        """Have these `columns` from now on. The new ones among them are `expanded`."""
        self.columns, self.expanded = columns, expanded

    def adopt(self, roles: Roles) -> None:
        """Check the roles, before any scan."""

    def revise(self, report: Report) -> bool:
        """Correct `columns` by what the label pass saw. If any changed, roles are given anew."""
        return False

    def review(self, report: Report, roles: Roles) -> None:
        """Add notes or raise an error, once the label pass has seen every row."""

    def fallback(self, error: Exception) -> Source | None:
        """A slower way to the same rows, if there is one."""
        return None

    def read_whole_files(self) -> None:
        """Stop cutting files into splits, after `SplitInsideQuotes`."""

    def close(self) -> None:
        """Release what the run held."""


class ColumnSource(Source[Report]):
    """A source that can read some features without the others."""

    @abstractmethod
    def by_column(
        self, splits: Sequence[Any], roles: Roles, choices: Sequence[Array]
    ) -> tuple[Iterator[Batch], Iterator[Block]]:
        """The labels of `splits`, to be read first; then all their rows for each ascending choice of features."""
