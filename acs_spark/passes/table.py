"""This module joins a source to the roles of its columns. Every pass reads the table that results."""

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
    """A table is a source whose columns have their roles, and whose labels can be coded.

    It is pickled into tasks without its `features`, which may be millions of names.
    """

    source: Source
    roles: Roles
    labels: list[LabelColumn]
    features: list[str]
    """`features` holds the name of each feature. Only the driver has it."""
    not_columns: Collection[str]
    """`not_columns` names any saved index and annotations, which the user does not count among the columns."""

    @classmethod
    def of(cls, source: Source, assignment: Assignment, options: Options) -> Table:
        """Make the table, once the source has accepted the roles of the `assignment`."""
        roles = assignment.roles
        source.adopt(roles)
        labels = [label_of(column, roles, options) for column in roles.labels]
        return cls(source, roles, labels, assignment.features, assignment.not_columns)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "features"}

    @property
    def label(self) -> LabelColumn:
        """Return the label of a table that has only one."""
        (label,) = self.labels
        return label

    def are_categories(self) -> Array:
        """Return whether each feature is a category, with the shape (features,)."""
        categories = self.roles.conversion.categories
        if not categories:
            return np.zeros(len(self.features), bool)
        return np.array([name in categories for name in self.features])

    def given_names(self, given_features: Sequence[int]) -> list[str]:
        """Return the names of the given columns, and then those of the features at the places `given_features`."""
        return [*(column.name for column in self.roles.given), *(self.features[index] for index in given_features)]

    def given_are_categories(self, given_features: Sequence[int]) -> Array:
        """Return whether each of the `given_names` is a category, with the shape (given columns + given features,)."""
        return np.array([name in self.roles.conversion.categories for name in self.given_names(given_features)], bool)

    def given_values(self, batch: Batch) -> Array:
        """Return the given columns of a batch, with the shape (given columns, rows). A missing value is NaN."""
        conversion = self.roles.conversion
        names = [column.name for column in self.roles.given]
        values = [numbers_of(batch.columns[name], name, conversion) for name in names]
        return conversion.missing_codes.as_nan(np.reshape(values, (len(names), batch.height)))

    def narrowed(self, features: Array) -> Table:
        """Return the table with only the `features` at these places, which must be in ascending order."""
        return replace(self, roles=self.roles.narrowed(features), features=[self.features[index] for index in features])


def with_offsets(roles: Roles, offsets: Mapping[str, Decimal]) -> Roles:
    """Return the roles by which each of the named columns is read less its offset. Other offsets stay."""
    return replace(roles, conversion=replace(roles.conversion, offsets={**roles.conversion.offsets, **offsets}))


def with_text_labels(roles: Roles, names: Collection[str]) -> Roles:
    """Return the roles by which the labels with these `names` are read as text."""
    labels = [Column(label.name, "text") if label.name in names else label for label in roles.labels]
    return replace(roles, labels=labels)
