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


def _setting(name: str, sessions: Sessions) -> str | None:
    context = sessions.context()
    return (context.getConf() if sessions.session is None else sessions.session.conf).get(name)


def time_zone(options: InputOptions, sessions: Sessions) -> str:
    """The zone of a time that names none is Spark's, or else this machine's."""
    if options.engine == "local":
        return machine_zone()
    return _setting("spark.sql.session.timeZone", sessions) or machine_zone()


def condition_of(options: InputOptions, sessions: Sessions) -> Condition | None:
    """The condition of --where is parsed, and told the settings of the Spark that could take it over."""
    if options.where is None:
        return None
    from acs_spark.sources.conditions.parsing import parse_condition  # sqlglot is slow to import

    condition = parse_condition(options.where, time_zone(options, sessions))
    if options.engine == "local":
        return condition
    import pyspark

    # Spark 3 differs from Spark 4 in some casts even in ANSI mode, so it always counts as being outside that mode.
    is_ansi = not pyspark.__version__.startswith("3.")
    is_ansi &= (_setting("spark.sql.ansi.enabled", sessions) or "true").lower() == "true"
    changed = [name for name, usual in _USUAL_SYNTAX.items() if (_setting(name, sessions) or usual).lower() != usual]
    return replace(condition, is_ansi=is_ansi, other_syntax=" and ".join(changed))
