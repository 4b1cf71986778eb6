"""What every source of rows offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any, Literal, NamedTuple

import numpy as np
import pyarrow as pa

from acs_spark.engines.base import Engine, Work
from acs_spark.kernels.arrays import Array
from acs_spark.options import Options
from acs_spark.statistics.blocks import Block

Kind = Literal["number", "boolean", "empty", "text", "time", "array", "other"]
NUMERIC = ("number", "boolean", "empty")
INDEX = "a saved index"
ANNOTATION = "an annotation"
"""A column about the samples, beside a matrix of features. It is left out with no notice."""
STORED_VALUES = "stored values"
"""The key under which a tally counts the entries of sparse rows."""


class Column(NamedTuple):
    name: str
    kind: Kind
    step: float = 0.0
    """The spacing of its values, if it can hold more digits than a double: 1 for 64-bit integers."""
    aside: str = ""
    """What it is, if it is no feature unless --features names it, such as "a saved index"."""
    ordered: bool = False
    """Whether it is text whose dictionary lists its levels in order."""
    is_coded: bool = False
    """Whether it is stored as a dictionary, as pandas stores a categorical."""
    is_nominal: bool = False
    """Whether it declares that its numbers are codes in no order, as a StringIndexer's output does."""


@dataclass
class Roles:
    """Which columns a run reads, and as what."""

    label: Column
    site: str | None = None
    others: Sequence[Column] = ()
    """What else is read with the label: further labels, the event, and given columns."""
    labels: Sequence[Column] = ()
    """All of them, if there are several."""
    event: Column | None = None
    given: Sequence[Column] = ()
    given_features: Sequence[int] = ()
    """Given entries of the `array`. They are read as features, and left out of the result."""
    categories: frozenset[str] = frozenset()
    """The features and given columns that are categories."""
    long_categories: frozenset[str] = frozenset()
    """Those whose codes may have more digits than a double."""
    null_values: Sequence[str] = ()
    features: Sequence[str] = ()
    """The feature columns, unless there is an `array`."""
    array: str | None = None
    length: int = 0
    entries: Array = field(default_factory=lambda: np.empty(0, np.int64))
    """Which of the `array`'s `length` entries are features."""
    skipped: Sequence[str] = ()
    """Columns left out for their type, not at the user's wish."""
    indexes: Sequence[str] = ()
    """Columns left out as a saved index."""
    row_names: str | None = None
    """A column that names features, where NA and nan are symbols like any other."""
    anchors: dict[str, Decimal] = field(default_factory=dict)
    """What to subtract exactly from a column before it is rounded to doubles."""
    notes: list[str] = field(default_factory=list)

    @property
    def width(self) -> int:
        return len(self.features) if self.array is None else len(self.entries)

    @property
    def keys(self) -> list[str]:
        names = [self.label.name, *([] if self.site is None else [self.site]), *(column.name for column in self.others)]
        return list(dict.fromkeys(names))

    def are_plain_numbers(self, names: Iterable[str]) -> bool:
        """Whether these columns can be converted to doubles in bulk, with no care for their digits."""
        return not (self.anchors or self.long_categories) or not any(
            name in self.anchors or name in self.long_categories for name in names
        )

    def read_as_text(self, names: Collection[str]) -> None:
        """For labels whose classes must be told apart by their spelling."""

        def retyped(columns: Sequence[Column]) -> list[Column]:
            return [Column(column.name, "text") if column.name in names else column for column in columns]

        (self.label,), self.others, self.labels = retyped([self.label]), retyped(self.others), retyped(self.labels)

    def narrowed(self, features: Array) -> Roles:
        """For reading only these of the features, in ascending order."""
        if self.array is not None:
            return replace(self, entries=self.entries[features], given_features=())
        return replace(self, features=[self.features[index] for index in features])

    @property
    def feature_columns(self) -> list[str]:
        return list(self.features) if self.array is None else [self.array]


class Batch(NamedTuple):
    """Consecutive rows of one piece of the input."""

    piece: Any
    """Sorting pieces by this key puts all rows in an order that does not depend on the number of cores."""
    store: Hashable
    """The file or Spark partition."""
    label: pa.ChunkedArray
    site: pa.ChunkedArray | None
    block: Block | None
    others: Mapping[str, pa.ChunkedArray] = {}

    def column(self, name: str) -> pa.ChunkedArray:
        """The label, or one of the others."""
        return self.others.get(name, self.label)


class Access(NamedTuple):
    """How a source can be read, besides row by row."""

    in_memory: bool = False
    by_column: bool = False
    """Whether reading some features without the others is possible and worthwhile."""
    by_partition: bool = False
    """Whether each of its stores is read by one task."""
    reader_bytes: int = 0
    """What a task that reads by column holds besides the blocks."""
    sweep_values: int = 0
    """If not 0, opening the files is dear, and a task reads this many values each time that it does."""
    by_row_group: bool = False
    """Whether a task can read any choice of pieces."""
    whole_rows: bool = False
    """Whether reading any feature of a piece means decoding them all."""
    density: float = 1.0
    """The share of the features' values that are stored."""
    reason: str = ""
    """Why a DataFrame is read in the way it is."""


class Source(ABC):
    """A table. It is pickled into tasks, so it holds no rows, unless it is only ever used in process."""

    columns: list[Column]
    added: Collection[str] = ()
    """The columns that stand for arrays given apart from the data."""
    ambiguous: Collection[str] = ()
    """The names of features that something known about the samples has too."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self.details: dict[str, Any] = {}

    @abstractmethod
    def work(self, roles: Roles, engine: Engine, *, features: bool) -> Work:
        """The items that `batches` turns into rows."""

    @abstractmethod
    def batches(self, items: Iterable[Any], roles: Roles, *, features: bool, tally: Counter[Any]) -> Iterator[Batch]:
        """Read some items. Oddities are counted in `tally`, for `review`."""

    def access(self, roles: Roles) -> Access:
        return Access()

    def nominal_entries(self, array: str) -> dict[int, bool]:
        """Those that a vector's own attributes mark as categories, and whether each has an order."""
        return {}

    def entry_names(self, array: str, engine: Engine) -> list[str]:
        """A name for each entry of an array column."""
        raise NotImplementedError

    def adopt(self, roles: Roles, options: Options) -> None:  # noqa: B027
        """Check or refine the roles, before any scan."""

    def revise(self, tally: Counter[Any]) -> bool:
        """Correct `columns` by what the label pass saw. If any changed, roles are given anew."""
        return False

    def review(self, tally: Counter[Any], roles: Roles) -> None:  # noqa: B027
        """Add notes or raise an error, once the label pass has seen every row."""

    def fallback(self, error: Exception) -> Source | None:
        """A slower way to the same rows, if there is one."""
        return None

    def read_whole_files(self) -> None:  # noqa: B027
        """Stop cutting files into pieces, after `SplitInsideQuotes`."""

    def close(self) -> None:  # noqa: B027
        """Release what the run held."""


class ColumnSource(Source):
    """A source that can read some features without the others."""

    @abstractmethod
    def by_column(
        self, pieces: Sequence[Any], roles: Roles, choices: Sequence[Array]
    ) -> tuple[Iterator[Batch], Iterator[Block]]:
        """The labels of `pieces`, to be read first; then all their rows for each ascending choice of features."""
