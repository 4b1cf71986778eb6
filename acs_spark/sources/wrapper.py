"""This module holds the base of the sources that read another source, and change the rows that it gives."""

from __future__ import annotations

import copy
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import pyarrow as pa

from acs_spark.engines.base import Engine, Work
from acs_spark.sources.base import Access, Column, ColumnSource, Part, Roles, ScanReport, Source


@dataclass
class WrapperReport(ScanReport):
    """A wrapper's report holds the report of the wrapped source, as `of_data`, beside its own counts."""

    of_data: ScanReport = field(default_factory=ScanReport)
    kept_rows: int = 0
    """`kept_rows` counts those of the `rows` that go on to be scored."""


Report = TypeVar("Report", bound=WrapperReport)


class Wrapper(ColumnSource[Report]):
    """A wrapper passes on to the wrapped source, `data`, every call that its subclass does not define."""

    def __init__(self, data: Source) -> None:
        self.data = data
        self.kept_share = 1.0
        self.notices = data.notices
        self.details = data.details
        self.dates = data.dates
        self.special_texts = data.special_texts
        self.ambiguous = data.ambiguous
        self.untyped = data.untyped
        self.nan_is_null = data.nan_is_null

    @abstractmethod
    def inner(self, roles: Roles) -> Roles:
        """Return the roles that the wrapped source must supply, so that the wrapper can supply these `roles`."""

    @property
    def columns(self) -> list[Column]:  # type: ignore[override]
        return self.data.columns

    @property
    def added(self) -> Any:  # type: ignore[override]
        return self.data.added

    @property
    def about_features(self) -> Any:  # type: ignore[override]
        return self.data.about_features

    def locations(self) -> list[str]:
        return self.data.locations()

    def type_of(self, nested: str) -> pa.DataType | None:
        return self.data.type_of(nested)

    def expand(self, columns: list[Column], expanded: Mapping[str, Part]) -> None:
        self.data.expand(columns, expanded)

    def adopt(self, roles: Roles) -> None:
        self.data.adopt(self.inner(roles))

    def revise(self, report: Report) -> bool:
        return self.data.revise(report.of_data)

    def review(self, report: Report, roles: Roles) -> None:
        self.data.review(report.of_data, self.inner(roles))
        self.kept_share = report.kept_rows / report.rows if report.kept_rows else 1.0

    def fallback(self, error: Exception) -> Source | None:
        if (data := self.data.fallback(error)) is None:
            return None
        other = copy.copy(self)
        other.data = data
        return other

    def work(self, roles: Roles, engine: Engine, *, features: bool) -> Work:
        return self.data.work(self.inner(roles), engine, features=features)

    def access(self, roles: Roles) -> Access:
        access = self.data.access(self.inner(roles))
        return access._replace(kept_share=access.kept_share * self.kept_share)

    def entry_names(self, array: str, engine: Engine) -> list[str]:
        return self.data.entry_names(array, engine)

    def nominal_entries(self, array: str) -> dict[int, bool]:
        return self.data.nominal_entries(array)

    def read_whole_files(self) -> None:
        self.data.read_whole_files()

    def close(self) -> None:
        self.data.close()
