"""Seeded random conditions keep exactly the rows that Spark keeps, or are left to it.

ACS_CONDITIONS sets how many are drawn for each zone and mode.
"""

import datetime
import os
import random
from dataclasses import replace
from decimal import Decimal
from urllib.parse import quote

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.errors import PySparkException
from tables import settings_of

from acs_spark import ScreeningError
from acs_spark.engines.local import LocalEngine
from acs_spark.engines.session import Sessions
from acs_spark.options import Options
from acs_spark.sources.conditions.parsing import parse_condition
from acs_spark.sources.paths import open_path
from acs_spark.sources.small_tables import read_columns

COUNT = int(os.environ.get("ACS_CONDITIONS", 120))
ROWS = 120
TIMES = [
    *("2024-03-09 23:30:00", "2024-03-10 02:30:00", "2024-03-10 07:15:00", "2024-11-03 01:30:00"),
    *("2024-11-03 05:30:00.25", "2040-07-01 12:00:00", "2040-07-01 16:30:00", "1969-12-31 23:00:00"),
]
MOMENTS = list(map(datetime.datetime.fromisoformat, (time.replace(".25", ".250") for time in TIMES)))
VALUES = {
    "tiny": pa.array([-1, 0, 1, 2, 100], pa.int8()),
    "long": pa.array([1, 2, 2**24 + 1, 2**53, 2**53 + 1]),
    "single": pa.array([0.1, 1, 2**24 - 2**23, np.nan], pa.float32()),
    "x": pa.array([-0.0, 0.1, 1.0, 2.5, np.inf, np.nan]),
    "plain": pa.array([0.0, 0.1, 1.0, 12.5, -2.0]),
    "price": pa.array([Decimal("0.10"), Decimal("1.00"), Decimal("2.50")]),
    "digits": pa.array(["1", "2", "02", " 100", "+1"]),
    "word": pa.array(["", "a", "Ab", "a_b", "a%", "a\\b", "a\nb", "it's", "é", "İ", "ΟΣ", "😀", "\uff5e"]),
    "raw": pa.array([b"a", b"\xff", b"Ab"]),
    "flag": pa.array([True, False]),
    "other": pa.array([True, False]),
    "day": pa.array([moment.date() for moment in MOMENTS]),
    "at": pa.array(MOMENTS, pa.timestamp("us", "UTC")),
    "clock": pa.array(MOMENTS, pa.timestamp("us")),
    "m": pa.array([[(1, 2)], [(2, 1), (1, 0)], []], pa.map_(pa.int32(), pa.int32())),
    "s": pa.array([{"n": 1}, {"n": 2}, {"n": None}]),
}
FOLDERS = {
    "month": ["01", "02", "12"],
    "pday": ["2024-03-09", "2024-03-10"],
    "hour": ["2024-03-10 01:00:00", "2024-03-10 07:15:00", "2024-03-10"],
    "iso": ["2024-03-10T01:00:00", "2024-03-10T07:15:00"],
    "name": ["a", "Ab", "1"],
}
NUMBERS = ["0", "1", "2", "-1", "100", "300", "0.1", "2.50", "1e0", "0.1F", "1L", "16777217", "9007199254740993"]
NUMBERS += ["9007199254740992.5", "'1'", "'02'", "'2.5'", "'0.1'", "' 1'", "double('NaN')"]
WORDS = ["''", "'a'", "'Ab'", "'1'", "'02'", '"it\'s"', r"'it\'s'", "'it''s'", r"'a\\b'", r"'a\nb'", r"'\u00e9'"]
WORDS += [r"'a\%'", r"'\a'", r"'\141'", r"r'a\b'", "'😀'", r"'\uD83D\uDE00'"]
DATES = [f"{kind}'{time}'" for time in TIMES for kind in ("", "TIMESTAMP ", "TIMESTAMP_NTZ ")]
DATES += ["'2024-03-10'", "DATE '2024-03-10'", "'2024-3-9'", "'2024-03'", "'2024'", "'2024-03-10T07:15:00Z'"]
DATES += ["'2024-03-10 09:15:00+02:00'", "'2024-03-10T01:00:00'", "'2024-03-10 07:15'", "DATE '1969-12-31'"]
PATTERNS = ["'a%'", "'_'", "'%b'", r"'a\_b'", r"'a\%'", r"'a\\\\b'", "'a_b'", "'1%'", "'%.0'", "'%0'", "'ος'", "'i%'"]
PATTERNS += ["'2024-03-09%'", "'%:30:00'", "'%.25'", "'2040-07-01 12%'", "'true'", "''"]
FAMILIES = [
    (["tiny", "long", "single", "x", "plain", "price", "digits", "month", "m[1]", "m['01']", "s.n"], NUMBERS),
    (["word", "raw", "digits", "name"], WORDS),
    (["day", "at", "clock", "pday", "hour", "iso"], DATES),
    (["flag", "other"], ["true", "false", "'true'"]),
]


def random_test(draw):
    columns, literals = draw.choice(FAMILIES + FAMILIES[:3])

    def operand():
        return draw.choice(draw.choices([literals, columns, ["NULL"]], [16, 3, 1])[0])

    column = draw.choice(columns)
    negation = draw.choice(["", "NOT "])
    comparison = f"{column} {draw.choice(['=', '!=', '<', '<=', '>', '>=', '<=>'])} {operand()}"
    endings = [f"IS {negation}TRUE", f"IS {negation}NULL", "= flag", "< other", "IN (true)"]
    return draw.choice(
        [
            *[comparison] * 4,
            f"{column} {negation}IN ({', '.join(operand() for _ in range(draw.randint(1, 3)))})",
            f"{column} {negation}BETWEEN {operand()} AND {operand()}",
            f"{column} {negation}{draw.choice(['LIKE', 'ILIKE'])} {draw.choice(PATTERNS)}",
            f"{column} IS {negation}{draw.choice(['NULL', f'DISTINCT FROM {operand()}'])}",
            f"{comparison} {draw.choice(endings)}",
        ]
    )


def random_condition(draw):
    shape = draw.choice(["{}", "{}", "{}", "NOT {}", "{} AND {}", "{} OR {}", "NOT ({} AND {})", "{} AND {} OR {}"])
    return shape.format(*(random_test(draw) for _ in range(3)))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Every column has nulls, and so has every partition column."""
    root, draw = tmp_path_factory.mktemp("conditions"), random.Random(0)
    columns = {
        name: values.take(pa.array(draw.choices([None, *range(len(values))], k=ROWS), pa.int64()))
        for name, values in VALUES.items()
    }
    table = pa.table({"row": np.arange(ROWS), **columns})
    for file in range(6):
        spelled = {name: [*texts, "__HIVE_DEFAULT_PARTITION__"] for name, texts in FOLDERS.items()}
        path = root.joinpath(*(f"{name}={quote(texts[file % len(texts)], ' ')}" for name, texts in spelled.items()))
        path.mkdir(parents=True, exist_ok=True)
        pq.write_table(table.slice(20 * file, 20), path / f"{file}.parquet")
    return root


def our_rows(folder, text, zone, is_ansi):
    """The rows are None if the condition is refused, or is left to Spark."""
    condition = replace(parse_condition(text, zone), is_ansi=is_ansi)
    options = Options.of({"engine": "local"})
    whole = open_path(str(folder), "row", options, Sessions())
    if replace(condition, dates=whole.dates).why_spark(whole.stored_types(), {}):
        return None
    try:
        source = open_path(str(folder), "row", options, Sessions(), condition)
        source.reader.condition = condition.bound_to(source)
        return sorted(read_columns(source, ["row"], LocalEngine(False)).get("row", pa.array([])).to_pylist())
    except ScreeningError as error:
        return [] if "No row" in str(error) else None


def spark_rows(frame, texts):
    """The rows are listed for each condition. One that Spark refuses is left out."""
    try:
        truths = frame.selectExpr("row", *(f"({text}) AS c{at}" for at, text in enumerate(texts))).collect()
    except PySparkException:
        middle = len(texts) // 2
        return spark_rows(frame, texts[:middle]) | spark_rows(frame, texts[middle:]) if middle else {}
    return {text: sorted(found[0] for found in truths if found[at + 1]) for at, text in enumerate(texts)}


@pytest.mark.slow
@pytest.mark.parametrize(("zone", "is_ansi"), [("America/New_York", True), ("GMT+8", False), ("PST", True)])
def test_random_conditions_keep_spark_s_rows(spark, folder, zone, is_ansi):
    draw = random.Random(zone)
    is_ansi &= not spark.version.startswith("3.")
    ours = {text: our_rows(folder, text, zone, is_ansi) for text in (random_condition(draw) for _ in range(COUNT))}
    texts = [text for text, rows in ours.items() if rows is not None]
    theirs = {}
    with settings_of(spark, **{"spark.sql.session.timeZone": zone, "spark.sql.ansi.enabled": is_ansi}):
        frame = spark.read.parquet(str(folder))
        for start in range(0, len(texts), 20):
            theirs |= spark_rows(frame, texts[start : start + 20])
    assert len(theirs) > COUNT / 2
    assert [text for text, rows in theirs.items() if rows != ours[text]] == []
