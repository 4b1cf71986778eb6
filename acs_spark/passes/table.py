"""A source whose columns have their roles: what every pass reads."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from acs_spark.engines.base import Engine
from acs_spark.kernels.arrays import Array
from acs_spark.labels import label_of
from acs_spark.labels.base import Label
from acs_spark.options import Options
from acs_spark.sources.base import Roles, Source
from acs_spark.sources.roles import assign_roles


@dataclass
class Table:
    """It is pickled into tasks, which get no `features`."""

    source: Source
    roles: Roles
    labels: list[Label]
    features: list[str]
    """Their names."""

    @classmethod
    def of(cls, source: Source, label: str | None, options: Options, engine: Engine, as_text: Collection[str]) -> Table:
        """`as_text` names labels whose numbers are to be read as words."""
        roles, features = assign_roles(source, label, options, engine)
        roles.read_as_text(as_text)
        source.adopt(roles, options)
        return cls(
            source, roles, [label_of(column, roles, options) for column in roles.labels or [roles.label]], features
        )

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "features"}

    @property
    def label(self) -> Label:
        (label,) = self.labels
        return label

    def are_categories(self) -> Array:
        categories = self.roles.categories
        return (
            np.array([name in categories for name in self.features])
            if categories
            else np.zeros(len(self.features), bool)
        )

    def narrowed(self, features: Array) -> Table:
        """With only these features, in ascending order."""
        return replace(self, roles=self.roles.narrowed(features), features=[self.features[index] for index in features])
