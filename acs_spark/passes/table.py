"""A source whose columns have their roles: what every pass reads."""

from __future__ import annotations

from dataclasses import dataclass

from acs_spark.engines.base import Engine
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
    label: Label
    features: list[str]
    """Their names."""

    @classmethod
    def of(cls, source: Source, label: str, options: Options, engine: Engine) -> Table:
        roles, features = assign_roles(source, label, options, engine)
        source.adopt(roles, options)
        return cls(source, roles, label_of(roles.label, options), features)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "features"}
