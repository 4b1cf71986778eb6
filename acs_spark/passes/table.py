"""A source whose columns have their roles: what every pass reads."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.labels import label_of
from acs_spark.labels.base import LabelColumn
from acs_spark.options import Options
from acs_spark.sources.base import Batch, Column, Roles, Source
from acs_spark.sources.roles import Assignment
from acs_spark.sources.values.arrow import numbers_of


@dataclass(frozen=True)
class Table:
    """It is pickled into tasks, which get no `features`."""

    source: Source
    roles: Roles
    labels: list[LabelColumn]
    features: list[str]
    """Their names."""
    not_columns: Collection[str]

    @classmethod
    def of(cls, source: Source, assignment: Assignment, options: Options) -> Table:
        roles = assignment.roles
        source.adopt(roles)
        labels = [label_of(column, roles, options) for column in roles.labels]
        return cls(source, roles, labels, assignment.features, assignment.not_columns)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "features"}

    @property
    def label(self) -> LabelColumn:
        (label,) = self.labels
        return label

    def are_categories(self) -> Array:
        if not (categories := self.roles.conversion.categories):
            return np.zeros(len(self.features), bool)
        return np.array([name in categories for name in self.features])

    def given_names(self, given_features: Sequence[int]) -> list[str]:
        """Of the given columns, and then of these features."""
        return [*(column.name for column in self.roles.given), *(self.features[index] for index in given_features)]

    def given_are_categories(self, given_features: Sequence[int]) -> Array:
        return np.array([name in self.roles.conversion.categories for name in self.given_names(given_features)], bool)

    def given_values(self, batch: Batch) -> Array:
        """Return the given columns of a batch, with the shape (given columns, rows). A missing value is NaN."""
        conversion = self.roles.conversion
        names = [column.name for column in self.roles.given]
        values = [numbers_of(batch.columns[name], name, conversion) for name in names]
        return conversion.missing_codes.as_nan(np.reshape(values, (len(names), batch.height)))

    def narrowed(self, features: Array) -> Table:
        """With only these features, in ascending order."""
        return replace(self, roles=self.roles.narrowed(features), features=[self.features[index] for index in features])


def with_offsets(roles: Roles, offsets: Mapping[str, Decimal]) -> Roles:
    return replace(roles, conversion=replace(roles.conversion, offsets={**roles.conversion.offsets, **offsets}))


def with_text_labels(roles: Roles, names: Collection[str]) -> Roles:
    return replace(
        roles, labels=[Column(label.name, "text") if label.name in names else label for label in roles.labels]
    )
