"""This package declares the options of a run, and checks them.

Read `fields.py` first, which declares each option. `values.py` checks one option, and `conflicts.py` checks them
together. `roles.py` declares the roles that an option can give to one column.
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
    """The options of one run are made by `Options.of`, which checks what the user gave."""

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> Options:
        """Check the `given` values, and report every problem at once. A value of None means the default."""
        fields = {field.name: field for field in dataclasses.fields(cls)}
        values = {}
        problems = []
        for name, value in _with_implied_options(given).items():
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
        """Tell whether the result has a `label` column, as it does with --labels or --per-class."""
        return bool(self.labels) or self.analysis.scores_each_class

    def as_json(self) -> dict[str, Any]:
        """Return the options in the form in which run.json stores them."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        values["measure"] = [measure.name for measure in self.measure]
        # These two are stored as lists only if they have several items. Otherwise they are the one item, or None.
        for name in ("label_file", "id"):
            values[name] = values[name] if len(values[name]) > 1 else next(iter(values[name]), None)
        return {name: list(value) if isinstance(value, tuple) else value for name, value in values.items()}

    def conflicts(self) -> Iterator[str]:
        """Yield a message for each set of options that cannot go together."""
        return conflicts(self)


def _with_implied_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options that were given a value, together with those that follow from them."""
    options = {"measure": _default_measure(given)}
    options.update({name: value for name, value in given.items() if value is not None})
    if given.get("per_class"):
        options["label_type"] = "classes"
    return options


def _default_measure(given: Mapping[str, Any]) -> str:
    if _is_set(given.get("given")) or given.get("event") is not None:
        return "mdc"
    return "spearman" if given.get("per_class") else "dcor"


def _is_set(names: Any) -> bool:
    """Return whether an option that lists columns has a value, and is not empty."""
    return names is not None and not (isinstance(names, Sized) and len(names) == 0)
