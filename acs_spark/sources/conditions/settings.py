"""This module reads the Spark settings that decide what a condition, or a time with no zone, means."""

from __future__ import annotations

from dataclasses import replace

from acs_spark.engines.session import Sessions
from acs_spark.options import InputOptions
from acs_spark.sources.conditions.condition import Condition
from acs_spark.sources.values.time_zones import machine_zone

_USUAL_SYNTAX = {
    "spark.sql.caseSensitive": "false",
    "spark.sql.ansi.doubleQuotedIdentifiers": "false",
    "spark.sql.parser.escapedStringLiterals": "false",
    "spark.sql.timestampType": "timestamp_ltz",
    "spark.sql.legacy.typeCoercion.datetimeToString.enabled": "false",
    "spark.sql.sources.partitionColumnTypeInference.enabled": "true",
}
"""Our parser assumes these values, which are Spark's defaults. Under any other, a condition may mean something else."""


def _setting(name: str, sessions: Sessions) -> str | None:
    """Return the value of a Spark setting: the session's if there is one, or else the context's."""
    context = sessions.context()
    settings = context.getConf() if sessions.session is None else sessions.session.conf
    return settings.get(name)


def _has_usual_value(name: str, usual: str, sessions: Sessions) -> bool:
    """Tell whether a Spark setting is unset, or has the `usual` value, which is in lower case."""
    return (_setting(name, sessions) or usual).lower() == usual


def time_zone(options: InputOptions, sessions: Sessions) -> str:
    """Return the zone of a time that names none, which is Spark's, or else this machine's."""
    if options.engine == "local":
        return machine_zone()
    return _setting("spark.sql.session.timeZone", sessions) or machine_zone()


def condition_of(options: InputOptions, sessions: Sessions) -> Condition | None:
    """Parse --where, if it is given, and record the settings of the Spark that could take the condition over."""
    if options.where is None:
        return None
    from acs_spark.sources.conditions.parsing import parse_condition  # sqlglot is slow to import.

    condition = parse_condition(options.where, time_zone(options, sessions))
    if options.engine == "local":
        return condition
    import pyspark

    # Spark 3 differs from Spark 4 in some casts even in ANSI mode, so it always counts as being outside that mode.
    is_spark_3 = pyspark.__version__.startswith("3.")
    is_ansi = _has_usual_value("spark.sql.ansi.enabled", "true", sessions) and not is_spark_3
    changed = [name for name, usual in _USUAL_SYNTAX.items() if not _has_usual_value(name, usual, sessions)]
    return replace(condition, is_ansi=is_ansi, other_syntax=" and ".join(changed))
