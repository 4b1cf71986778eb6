"""This package declares the options of a run, and checks them.

Read `fields.py` first, which declares each option. `values.py` checks one option, and `conflicts.py` checks them
together.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sized
from dataclasses import dataclass
from typing import Any

from acs_spark import limits
from acs_spark.errors import ScreeningError, suggestion
from acs_spark.measures import BUILT_IN, find_measure
from acs_spark.options.conflicts import conflicts
from acs_spark.options.fields import (
    RULES,
    TEXT_OPTIONS,
    ColumnOptions,
    InputOptions,
    RuleOptions,
    RunOptions,
    TextOptions,
)
from acs_spark.options.values import checked, flag, name_of
from acs_spark.statistics.measure import Measure

__all__ = [
    "BUILT_IN",
    "RULES",
    "TEXT_OPTIONS",
    "ColumnOptions",
    "InputOptions",
    "Measure",
    "Options",
    "RuleOptions",
    "TextOptions",
    "find_measure",
    "flag",
    "limits",
    "name_of",
]


@dataclass(frozen=True)
class Options(RunOptions):
    """These are the options of one run. `Options.of` makes them from what the user gave."""

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Options:
        """Check everything, and report every problem at once. None means the default."""
        fields = {field.name: field for field in dataclasses.fields(cls)}
        values, problems = {}, []
        measure = "spearman" if given.get("per_class") else "dcor"
        for name, value in {
            "measure": "mdc" if _is_set(given.get("given")) or given.get("event") is not None else measure,
            **{key: item for key, item in given.items() if item is not None},
            **({"label_type": "classes"} if given.get("per_class") else {}),
        }.items():
            try:
                if name not in fields:
                    raise ScreeningError(f"Unknown option {name!r}.{suggestion(name, fields)}")
                values[name] = checked(name, value, fields[name].metadata)
            except ScreeningError as problem:
                problems.append(str(problem))
        problems += cls(**values).conflicts()
        if problems:
            raise ScreeningError("\n".join(problems))
        return cls(**values)

    @property
    def has_several_labels(self) -> bool:
        """This is true if the result has a `label` column, as it does with --labels or --per-class."""
        return bool(self.labels) or self.analysis.scores_each_class

    def as_json(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        values["measure"] = [measure.name for measure in self.measure]
        for name in ("label_file", "id"):
            values[name] = values[name] if len(values[name]) > 1 else next(iter(values[name]), None)
        return {name: list(value) if isinstance(value, tuple) else value for name, value in values.items()}

    def conflicts(self) -> Iterator[str]:
        """Yield a message for each set of options that cannot go together."""
        return conflicts(self)


def _is_set(names: Any) -> bool:
    return names is not None and not (isinstance(names, Sized) and len(names) == 0)
