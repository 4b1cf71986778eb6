"""--where, against the rows that Spark itself keeps."""

import datetime
import json
import uuid
from decimal import Decimal

import anndata
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file
from tables import assert_same_scores, settings_of, signal_table, sources_of, write_parts

from acs_spark import ScreeningError, screen
from acs_spark.engines.local import LocalEngine
from acs_spark.sources.conditions.filtered import Filtered
from acs_spark.sources.conditions.parsing import parse_condition
from acs_spark.sources.conditions.skipping import may_hold
from acs_spark.sources.memory.tables import open_memory
from acs_spark.sources.small_tables import read_columns

ZONE = "America/New_York"
CONDITIONS = [
    *("n > 1", "NOT n > 1", "n <> 2 OR x < 0", "NOT (n = 1 AND x > 0)", "n IS NULL", "x IS NOT NULL AND N <= 2"),
    *("n IN (1, 3)", "n NOT IN (1, 3)", "n NOT IN (1, NULL)", "n IN (1, NULL, 2.0, '3')", "n IN (row, 1)"),
    *("n BETWEEN 1 AND 2", "n NOT BETWEEN 1 AND row", "n <=> NULL", "NOT n <=> 1", "n IS DISTINCT FROM 2", "n = NULL"),
    *("n > 1.5", "n = '2'", "1 < n", "n > -1L", "1 = 1 AND n = 1", "n > 0 AND n < 100000000000000000000"),
    *("x > 1e300", "x = x", "x < 0.5", "x = 0", "x IN (0, 0.1)", "x = double('NaN')", "NOT x <= 0.1", "small = 0.1"),
    *(
        "small > 0.1",
        "small = 0.1F",
        "long = 9007199254740993",
        "long > 9007199254740992.5",
        "price = 0.10",
        "price > x",
    ),
    *("word = 'b'", "word < 'b'", 'word = "it\'s"', "word IN ('a', 'é')", "word LIKE 'a_%'", "word NOT LIKE '%b'"),
    *(
        "word ILIKE 'A%'",
        "word LIKE 'a\\\\_b'",
        "`two words` > 2",
        "flag",
        "NOT flag",
        "flag IS NOT TRUE",
        "flag = false",
    ),
    *("day >= '2024-03-10'", "day = '2024-3-9'", "day < DATE '2024-03-10'", "day > '2024-03'", "day LIKE '2024-03-1%'"),
    *(
        "day IN ('2024-03-09', DATE '2024-03-11')",
        "day >= TIMESTAMP '2024-03-09 00:00:01'",
        "day <= '2024-03-09 23:00'",
    ),
    *("at >= '2024-03-10'", "at < '2024-03-10 03:00:00'", "at >= '2024-03-10T05:00:00Z'", "at >= day", "at < clock"),
    *("at > TIMESTAMP '2024-03-10 06:00:00+01:00'", "clock >= '2024-03-10 05:00'", "clock < DATE '9999-12-31'"),
    *("user.age > 1", "USER.Age IS NULL", "user IS NULL", "user['age'] = 1", "clicks['ad'] >= 1", "v[1] > 0"),
]


def typed_table():
    def column(values, kind=None, step=1):
        return pa.array([values[at * step % len(values)] for at in range(84)], kind)

    start = datetime.datetime(2024, 3, 9, 20)
    times = [None, *(start + datetime.timedelta(hours=hours) for hours in (0, 6, 9, 10, 11, 30))]
    return pa.table(
        {
            "row": column(range(84), pa.int32()),
            "n": column([None, 1, 2, 3], pa.int8()),
            "x": column([None, np.nan, -0.0, 0.1, np.inf, -2.0, 0.7]),
            "small": column([0.1, 0.5, None], pa.float32()),
            "long": column([2**53, 2**53 + 1, None]),
            "price": column([Decimal("0.10"), Decimal("5.25"), None]),
            "word": column([None, "a", "b", "it's", "é", "a_b", "Ab", "axb"]),
            "two words": column(range(5)),
            "flag": column([True, False, None]),
            "day": column([None, *(datetime.date(2024, 3, day) for day in (1, 9, 10, 11))]),
            "at": column(times, pa.timestamp("us", "UTC")),
            "clock": column(times[:6], pa.timestamp("us")),
            "user": column([None, {"age": 1}, {"age": None}, {"age": 2}, {"age": 0}]),
            "clicks": column([None, [], [("ad", 1)], [("x", 1), ("ad", 0)]], pa.map_(pa.string(), pa.int32())),
            "v": column([None, [1.0, 2.0], [1.0, None], [3.0, -1.0]]),
        }
    )


def test_it_keeps_the_rows_that_spark_does(spark, tmp_path):
    pq.write_table(table := typed_table(), tmp_path / "t.parquet")
    with settings_of(spark, **{"spark.sql.session.timeZone": ZONE, "spark.sql.ansi.enabled": True}):
        truths = spark.read.parquet(str(tmp_path / "t.parquet")).selectExpr(*CONDITIONS).collect()
    for at, text in enumerate(CONDITIONS):
        source = Filtered(open_memory(table), parse_condition(text, ZONE))
        kept = read_columns(source, ["row"], LocalEngine(False)).get("row", pa.array([])).to_pylist()
        assert kept == [row for row, truth in enumerate(truths) if truth[at]], text


@pytest.mark.parametrize("text", CONDITIONS)
def test_no_file_is_skipped_that_holds_a_match(text):
    """Each row stands for a file: once by its partition values, and once by bounds that are its own values."""
    table, condition = typed_table(), parse_condition(text, ZONE)
    source = Filtered(open_memory(table), condition)
    kept = read_columns(source, ["row"], LocalEngine(False)).get("row", pa.array([])).to_pylist()
    values = {name: table[name].combine_chunks() for name in table.schema.names}
    by_partition = np.flatnonzero(may_hold(condition, 84, values, {})).tolist()
    assert by_partition == kept or any(name in text.lower() for name in ("user", "clicks", "v["))
    bounds = {name: (values[name], values[name]) for name in ("n", "long", "word", "day", "at", "clock")}
    assert may_hold(condition, 84, {}, bounds)[kept].all()


def events():
    table = signal_table(300, 10)
    return table.assign(
        region=np.resize(["eu", "us", None], 300), size=np.where(table["x3"] > 1, np.nan, table.index % 7)
    )


WHERE = "region = 'eu' OR NOT size BETWEEN 2 AND 5"
EVENTS = events()
KEPT = EVENTS[(EVENTS["region"] == "eu") | (EVENTS["size"] < 2) | (EVENTS["size"] > 5)]


@pytest.mark.slow
def test_every_source_is_filtered(spark, tmp_path):
    expected = screen(KEPT, "y", segments=3)
    for source, options in [(EVENTS, {}), (pa.table(EVENTS), {}), *sources_of(EVENTS, tmp_path, spark)]:
        assert_same_scores(result := screen(source, "y", where=WHERE, segments=3, **options), expected)
        assert (result.run["sizes"]["rows"], result.run["sizes"]["rows_dropped"]) == (len(KEPT), 0)


@pytest.mark.parametrize(
    "options",
    [
        {"joint": True},
        {"given": "x2", "measure": "pearson"},
        {"segment_by": "region"},
        {"groups": "size"},
        {"labels": "y,x5"},
        {"label": "region", "per_class": True, "where": "x0 > 0"},
    ],
)
def test_every_pass_sees_the_same_rows(tmp_path, options):
    options = {"label": None if "labels" in options else "y", "where": WHERE} | options
    expected = screen(KEPT if options["where"] == WHERE else EVENTS.query("x0 > 0"), **options | {"where": None})
    for source in (EVENTS, write_parts(EVENTS, tmp_path / "parts", [7, 100])):
        assert_same_scores(screen(source, engine="local", **options), expected, tolerance=1e-9)


@pytest.mark.slow
def test_many_wide_files_and_striped_segments(tmp_path):
    table = signal_table(400, 260)
    folder = write_parts(table, tmp_path / "parts", np.arange(10, 400, 10))
    options = {"engine": "local", "features": "x?", "where": "x200 > 0.3"}
    expected = screen(table.query("x200 > 0.3"), "y", features="x?")
    assert_same_scores(screen(folder, "y", **options), expected)
    assert_same_scores(screen(folder, "y", partitioning="striped", **options), expected, tolerance=1e-9)


def test_matrices_and_arrays(tmp_path):
    x, kept = EVENTS.iloc[:, :10].where(lambda values: values > 0, 0).to_numpy(), (EVENTS["y"] > 1).to_numpy()
    expected = screen(x[kept], EVENTS["y"][kept].to_numpy())
    dump_svmlight_file(x, EVENTS["y"], str(tmp_path / "t.libsvm"), zero_based=False)
    pd.DataFrame({"v": list(x), "label": EVENTS["y"]}).to_parquet(tmp_path / "t.parquet")
    cells = anndata.AnnData(sparse.csr_matrix(x), pd.DataFrame({"label": EVENTS["y"]}).rename(str))
    for source in (tmp_path / "t.libsvm", tmp_path / "t.parquet", cells):
        assert_same_scores(
            screen(source, "label", where="label > 1", engine="local"), expected, names=False, tolerance=1e-9
        )
    assert_same_scores(screen(x, EVENTS["y"].to_numpy(), where="label > 1"), expected)


@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_other_partitions_are_never_opened(tmp_path, kind):
    for day in range(1, 21):
        (folder := tmp_path / f"day=2024-01-{day:02}").mkdir()
        (folder / f"0.{kind}").write_bytes(b"\0 damaged")
    getattr(EVENTS, f"to_{kind}")(tmp_path / "day=2024-01-07" / f"0.{kind}", index=False)
    for where in ("day = '2024-1-7'", "DAY > DATE '2024-01-06' AND NOT day >= '2024-01-08' AND x0 < 9"):
        assert_same_scores(screen(tmp_path, "y", where=where, engine="local"), screen(EVENTS, "y"))


def test_long_identifiers_in_a_text_file_stay_apart(tmp_path):
    EVENTS.assign(id=2**60 + EVENTS.index % 2).to_csv(tmp_path / "t.csv", index=False)
    assert (
        screen(tmp_path / "t.csv", "y", where=f"id = {2**60}", exclude="id", engine="local").run["sizes"]["rows"] == 150
    )


def test_spark_timestamps_are_instants_in_the_session_s_zone(spark, tmp_path):
    frame = spark.createDataFrame(EVENTS[["x0", "x1", "y"]].assign(hour=EVENTS.index))
    frame.selectExpr("x0", "x1", "y", "timestamp_seconds(3600 * hour) AS at").write.parquet(str(tmp_path / "t"))
    with settings_of(spark, **{"spark.sql.session.timeZone": ZONE}):
        assert screen(tmp_path / "t", "y", where="at < '1970-01-03'").run["sizes"]["rows"] == 48 + 5


def test_spark_takes_any_sql(spark, tmp_path):
    EVENTS.to_parquet(tmp_path / "t.parquet")
    assert_same_scores(
        screen(tmp_path / "t.parquet", "y", where="abs(x0) < 1"), screen(EVENTS.query("abs(x0) < 1"), "y")
    )
    with pytest.raises(ScreeningError, match="Spark cannot apply --where"):
        screen(tmp_path / "t.parquet", "y", where="abs(nothing) < 1")


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("abs(x0) < 1", "has ABS.x0.. Here it can"),
        ("x0 + 1 > 2", "has x0 . 1"),
        ("x0 IN (SELECT 1)", "Here it can"),
        ("element_at(x0, 1) > 0", "Here it can"),
        ("__import__('os').system('exit')", "Here it can"),
        ("x0 >", "cannot be parsed"),
        ("x0 > 0; DROP TABLE t", "one condition"),
        (" ", "is empty"),
        ("regoin = 'eu'", "Did you mean 'region'"),
        ("region = eu", "'eu' is not in the input"),
        ("region > 3", "Cannot apply --where region > 3"),
        ("region", "neither true nor false"),
        ("region.name = 'a'", "cannot look inside"),
        ("x0 > DATE '2024-01-01'", "does not compare"),
        ("x0 > DATE '2024-13-01'", "invalid value"),
        ("x0 > 99", "No row of the input meets"),
    ],
)
def test_what_is_refused(tmp_path, where, message):
    EVENTS.to_parquet(tmp_path / "t.parquet")
    for source in (EVENTS, tmp_path / "t.parquet"):
        with pytest.raises(ScreeningError, match=message):
            screen(source, "y", where=where, engine="local")


def test_a_column_that_a_text_file_fills_late(tmp_path, monkeypatch):
    monkeypatch.setattr("acs_spark.sources.text.detection.sample.SAMPLE_BYTES", 500)
    EVENTS.assign(region=EVENTS["region"].where(EVENTS.index >= 150), blank=None).to_csv(
        tmp_path / "t.csv", index=False
    )
    for features in ("x*", None):
        result = screen(
            tmp_path / "t.csv", "y", where="region = 'eu' OR blank = 'a'", features=features, engine="local"
        )
        assert result.run["sizes"]["rows"] == 50


def rows_kept(source, where, **options):
    return screen(source, "y", where=where, features="x?", **options).run["sizes"]["rows"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["parquet", "csv"])
@pytest.mark.parametrize("more", ["", " AND abs(x0) >= 0"], ids=["here", "in Spark"])
def test_folders_of_hours_are_compared_as_times(spark, tmp_path, kind, more):
    for hour in (6, 12, 18):
        (folder := tmp_path / f"hour=2024-01-01 {hour:02}%3A00%3A00").mkdir()
        getattr(EVENTS, f"to_{kind}")(folder / f"0.{kind}", index=False)
    more *= kind == "parquet"
    assert rows_kept(tmp_path, f"hour >= '2024-01-01 12:00:00'{more}") == 600
    assert rows_kept(tmp_path, f"hour = '2024-1-1T6:00'{more}") == 300


@pytest.mark.parametrize(
    ("zone", "where", "rows"),
    [
        (ZONE, "at LIKE '2040-06-30%'", 4),
        (ZONE, "at < '2040-07-01 12:00'", 16),
        ("GMT+8", "at < '2040-07-01 12:00'", 4),
        ("UTC+8", "at < '2040-07-01 12:00'", 4),
        ("PST", "at < '2040-07-01 12:00'", 19),
        ("Z", "at < '2040-07-01 12:00'", 12),
        ("UTC", "digits IN (1, '02')", 200),
        ("UTC", "m['01'] = 5", 300),
        ("UTC", "x0 < 99 IS NOT TRUE OR digits = '3' = true", 100),
    ],
)
def test_zones_and_casts(zone, where, rows):
    table = pa.table(
        dict(EVENTS[["x0", "y"]])
        | {"at": pd.date_range("2040-07-01", periods=300, freq="h", tz="UTC"), "digits": ["01", "2", "3"] * 100}
        | {"m": pa.array([[(1, 5)]] * 300, pa.map_(pa.int32(), pa.int32()))}
    )
    assert (
        len(read_columns(Filtered(open_memory(table), parse_condition(where, zone)), ["y"], LocalEngine(False))["y"])
        == rows
    )


def test_a_uuid_matches_its_text(spark, tmp_path):
    ids = [uuid.UUID(int=10 + row % 3) for row in range(300)]
    table = pa.table(dict(EVENTS[["x0", "y"]]) | {"id": pa.array([each.bytes for each in ids], pa.binary(16))})
    pq.write_table(table, tmp_path / "t.parquet")
    for source in (EVENTS.assign(id=ids), tmp_path / "t.parquet"):
        assert rows_kept(source, f"id IN ('{ids[0]}', '{str(ids[1]).upper()}')") == 200


def test_spark_gets_the_user_s_own_text_of_each_clause(spark):
    rows = EVENTS.assign(key=EVENTS.index, s=np.resize(["it's", "its", "its", "a"], 300))
    frame, labels = spark.createDataFrame(rows.drop(columns="y")), rows[["key", "y"]].assign(lab=1)
    where = "(s = 'it''s' /* or */ AND x0 BETWEEN -9 AND 9) AND lab > 0"
    assert [clause.sql for clause in parse_condition(where, ZONE).clauses] == [
        "s = 'it''s'",
        "x0 BETWEEN -9 AND 9",
        "lab > 0",
    ]
    assert rows_kept(frame, where, label_file=labels) == frame.where("s = 'it''s'").count()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("metadata", "words"),
    [({"__COLLATIONS": {"s": "spark.UTF8_LCASE"}}, "a collation"), ({"__CHAR_VARCHAR_TYPE_STRING": "char(4)"}, "char")],
)
def test_text_with_rules_of_its_own_is_never_compared_as_plain_text(spark, tmp_path, metadata, words):
    table = pa.table(dict(EVENTS[["x0", "y"]]) | {"s": (["ab  ", "AB  "] if words == "char" else ["ab", "AB"]) * 150})
    fields = [{"name": name, "type": "double", "nullable": True, "metadata": {}} for name in ("x0", "y")]
    fields.append({"name": "s", "type": "string", "nullable": True, "metadata": metadata})
    declared = {"org.apache.spark.sql.parquet.row.metadata": json.dumps({"type": "struct", "fields": fields})}
    pq.write_table(table.replace_schema_metadata(declared), path := tmp_path / "t.parquet")
    assert rows_kept(path, "s = 'ab'") == spark.read.parquet(str(path)).where("s = 'ab'").count()
    for source in (path, pq.read_table(path)):
        with pytest.raises(ScreeningError, match=f"compares 's', which has .*{words}"):
            rows_kept(source, "s = 'ab'", engine="local")
    assert rows_kept(path, "s IS NOT NULL" if words != "char" else "s IN ('ab  ', 'AB  ')", engine="local") == 300


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("x0 > 0" + " = true" * 400, "limit of 100 levels"),
        ("(" * 400 + "x0 > 0" + ")" * 400, "limit of 100 levels"),
        ("NOT " * 4000 + "x0 > 0", "limit of 100 levels"),
        ("x0 > " + "9" * 5000, "at most 38 digits"),
        ("v[99999999999999999999] > 0", "Here it can"),
        ("v[9999999999] > 0", "cannot look inside"),
        ("x0 > 0" + " " * 5_000_000 + "OR true", "limit of 5,000,000"),
        (f"x0 IN ({', '.join(map(str, range(20_000)))}, 'a')", "Cannot apply"),
    ],
    ids=lambda value: value[:20],
)
def test_a_condition_past_a_limit_gets_a_short_error(where, message):
    with pytest.raises(ScreeningError, match=message) as caught:
        rows_kept(EVENTS.assign(v=[[1.0]] * 300), where)
    assert len(str(caught.value)) < 700


@pytest.mark.slow
def test_conditions_within_the_limits():
    assert rows_kept(EVENTS, "NOT (" * 90 + "x0 < 99" + ")" * 90) == 300
    assert rows_kept(EVENTS, " OR ".join(f"size = {value}" for value in range(2000))) == EVENTS["size"].count()


def test_a_value_that_spark_cannot_cast_is_a_clear_error(spark):
    with settings_of(spark, **{"spark.sql.ansi.enabled": True}), pytest.raises(ScreeningError, match="Correct --where"):
        rows_kept(spark.createDataFrame(EVENTS).repartition(2), "region > 3")
