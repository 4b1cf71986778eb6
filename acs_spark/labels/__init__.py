"""This package has one file for each kind of label column.

A label reads its column, checks what it found, and codes it as numbers.

Read `base.py` first. What the codes mean to the statistics is in `statistics/label_kinds.py`.
"""

from __future__ import annotations

from acs_spark.errors import ScreeningError
from acs_spark.labels.base import LabelColumn
from acs_spark.labels.numbers import NumberLabel
from acs_spark.labels.ordered import OrderedLabel
from acs_spark.labels.survival import SurvivalLabel
from acs_spark.labels.text import TextLabel
from acs_spark.options import Options
from acs_spark.sources.base import Column, Roles

KINDS: tuple[type[LabelColumn], ...] = (SurvivalLabel, OrderedLabel, TextLabel, NumberLabel)
"""A label column is read by the first of these kinds that accepts it."""


def label_of(column: Column, roles: Roles, options: Options) -> LabelColumn:
    """Return the object that reads this label column, or refuse a column that no kind accepts."""
    for kind in KINDS:
        if kind.accepts(column, options):
            return kind(column, roles, options)
    raise ScreeningError(
        f"Label column {column.name!r} is not a number, a boolean, a time or text. Convert it, or choose another."
    )
