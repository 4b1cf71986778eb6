"""Which DataFrames are read as their Parquet files. Either way, the scores are those of the frame's rows."""

import datetime
import posixpath

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyspark.ml.feature import VectorAssembler
from tables import assert_same_scores, settings_of, signal_table, write_parts

from acs_spark import ScreeningError, screen
from acs_spark.ml import ACSSelector

TABLE = signal_table(90, 4)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("scan") / "my table"
    TABLE.assign(year=2020 + np.arange(90) // 30).to_parquet(path, partition_cols=["year"], index=False)
    return str(path)


def check(frame, reason):
    result = screen(frame, "y", segments=3)
    assert reason in result.run["plan"]["dataframe"]
    assert (result.run["plan"]["route"] == "columns") == (reason == "plain scan")
    return result


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda frame: frame, "plain scan"),
        (lambda frame: frame.alias("t").drop("x1").select("y", "x3", "year", "x0"), "plain scan"),
        (lambda frame: frame.where("year > 2020"), "plain scan"),
        (lambda frame: frame.where("year % 2 = 0").drop("x1").where("year IN (2020, 2021, 2022)"), "plain scan"),
        (lambda frame: frame.where("year > 2020 AND x0 > 0"), "a column that is no partition"),
        (lambda frame: frame.where("year > 2020.5 + rand(0) / 4"), "do not settle"),
        (lambda frame: frame.withColumn("year", frame.x0).where("year > 0").drop("year"), "no partition"),
        (lambda frame: frame.withColumn("x0", frame.x1 * frame.x1), "computed"),
        (lambda frame: frame.toDF("x1", "x0", "x2", "x3", "y", "year"), "renamed"),
    ],
)
def test_plans(spark, path, change, reason):
    frame = change(spark.read.parquet(path))
    rows = frame.selectExpr("*", "input_file_name() AS file").toPandas().sort_values("file", kind="stable")
    assert_same_scores(check(frame, reason), screen(rows, "y", segments=3))


@pytest.mark.slow
def test_dates_and_catalog_tables(spark, tmp_path):
    days = [datetime.date(2024, 1, 1 + at // 30) for at in range(90)]
    spark.createDataFrame(TABLE.assign(day=days)).coalesce(1).write.partitionBy("day").saveAsTable("by_day")
    spark.createDataFrame(TABLE).coalesce(1).write.saveAsTable("whole")
    folder = posixpath.dirname(posixpath.dirname(spark.table("by_day").inputFiles()[0]))
    TABLE.to_parquet(f"{folder.removeprefix('file:')}/day=2024-01-09", partition_cols=[])  # unknown to the catalog
    for source, options, rows in (
        (spark.table("whole"), {}, TABLE),
        (spark.table("by_day"), {}, TABLE),
        (spark.table("by_day").where("day > '2024-01-01'"), {}, TABLE[30:]),
        ("by_day", {"format": "table", "where": "dayofmonth(day) < 3"}, TABLE[:60]),
        (spark.read.parquet(folder), {"where": "day BETWEEN '2024-01-02' AND DATE '2024-01-03'"}, TABLE[30:]),
    ):
        result = screen(source, "y", segments=3, **options)
        assert result.run["plan"]["route"] == "columns"
        assert_same_scores(result, screen(rows, "y", segments=3))
    with pytest.raises(ScreeningError, match="No row of the input meets"):
        screen("by_day", "y", format="table", where="day < '2020-01-01'")
    with pytest.raises(ScreeningError, match=r"(?i)time.travel"):
        screen("by_day", "y", format="table", as_of=0)


def test_what_cannot_be_proved_harmless_keeps_the_jvm(spark, path):
    frame = spark.read.parquet(path)
    assert "read by pyarrow" in screen(frame, "y", explain=True)
    others = {
        "datetimerebasemode": spark.read.option("datetimeRebaseMode", "LEGACY").parquet(path),
        "'absent' is not the files' own": spark.read.schema("x0 double, absent double, y double").parquet(path),
        "Sample": frame.sample(0.5, 1),
    }
    for reason, other in others.items():
        assert reason in screen(other, "y", explain=True)
    with settings_of(spark, **{"spark.sql.files.ignoreCorruptFiles": "true"}):
        assert "ignoreCorruptFiles" in screen(frame, "y", explain=True)
    assert "it is cached" in screen(frame.cache().drop("x0"), "y", explain=True)
    frame.unpersist()


def test_files_that_differ_are_left_to_spark(spark, tmp_path):
    folder = write_parts(TABLE[:60], tmp_path / "in", [30])
    TABLE[60:].drop(columns="x2").to_parquet(folder / "2.parquet", index=False)
    result = check(spark.read.option("mergeSchema", "true").parquet(str(folder)), "lacks 'x2'")
    assert result.scores["n"].tolist() == [90, 90, 60, 90]


def test_a_selector_reads_stored_vectors_with_pyarrow(spark, tmp_path, monkeypatch):
    assembler = VectorAssembler(inputCols=list(TABLE.columns[:-1]), outputCol="features")
    assembler.transform(spark.createDataFrame(TABLE)).select("features", "y").write.parquet(str(tmp_path / "t"))
    monkeypatch.delattr("acs_spark.sources.spark.frame.FrameSource._settle")
    model = ACSSelector(labelCol="y", outputCol="kept").fit(spark.read.parquet(str(tmp_path / "t")))
    assert_same_scores(model, screen(TABLE, "y"))


def assert_sparks_rows(frame, **options):
    """The fast route, the JVM's route and the rows that Spark collects all agree."""
    expected = screen(frame.toPandas(), "y", **options)
    results = [screen(frame, "y", **options, **way) for way in ({}, {"io": "spark"})]
    for result in results:
        assert_same_scores(result, expected, tolerance=1e-9)
    return results[0].run["plan"]["route"] == "columns"


@pytest.mark.slow
def test_a_file_that_is_listed_twice_counts_twice(spark, tmp_path):
    first, second = map(str, sorted(write_parts(TABLE, tmp_path / "in", [30]).iterdir()))
    with settings_of(spark, **{"spark.sql.files.maxPartitionBytes": "100000"}):  # each file is then a partition
        for frame in (spark.read.parquet(first, second, first), spark.read.parquet(str(tmp_path / "in"), first)):
            assert frame.count() == 120
            assert_sparks_rows(frame)
            assert_sparks_rows(frame.where("x0 < 1"))


@pytest.mark.slow
def test_leaf_folders_and_schemas_of_the_users_own(spark, path):
    leaves, own = [f"{path}/year={year}" for year in (2020, 2022)], "x0 double, y double, year"
    assert assert_sparks_rows(spark.read.parquet(*leaves))
    assert not assert_sparks_rows(spark.read.schema(f"{own} int").parquet(*leaves))  # all null, to Spark
    assert assert_sparks_rows(spark.read.schema(f"{own} string").parquet(path), categorical="year")
    assert assert_sparks_rows(spark.read.schema(f"{own} decimal(6,1)").parquet(path))
    with pytest.raises(ScreeningError, match="Spark cannot read"):
        screen(spark.read.schema("x0 float, y double").parquet(path), "y")


STORED_TYPES = ["int8", "uint8", "int32", "uint32", "int64", "uint64", "float32", "float64", "bool"]
FOLDER_NAMES = {
    "numbers": ["1", "01", "+2", "1e1", "2.50", "7d", "-0", "__HIVE_DEFAULT_PARTITION__", "10000000000000000001"],
    "words": ["true", "false", "caf%E9", "caf%C3%A9", "a%2Fb", "a b", "50%", "2020-01-31", "2020-1-31", "NaN"],
}


@pytest.mark.slow
@settings(max_examples=15)
@given(
    stored=st.sampled_from(STORED_TYPES),
    folders=st.one_of(
        *(st.lists(st.sampled_from(own), min_size=3, max_size=3, unique=True) for own in FOLDER_NAMES.values())
    ),
    declared=st.sampled_from([None, None, "string"]),
    paths=st.sampled_from(["root", "leaves", "leaves with a base"]),
)
def test_both_routes_read_what_spark_reads(spark, tmp_path_factory, stored, folders, declared, paths):
    root = tmp_path_factory.mktemp("property")
    for place, name in enumerate(folders):
        (root / f"part={name}").mkdir()
        rows = TABLE[place::3].assign(x1=lambda own: (own["x1"].abs() * 3).round(), y=TABLE["y"] + place)
        rows.astype({"x1": stored}).to_parquet(root / f"part={name}" / "rows.parquet", index=False)
    reader = spark.read.option("basePath", str(root)) if paths == "leaves with a base" else spark.read
    listed = [str(root)] if paths == "root" else [str(root / f"part={name}") for name in folders]
    if declared:
        reader = reader.schema(spark.read.parquet(str(root / f"part={folders[0]}")).schema.add("part", declared))
    frame = reader.parquet(*listed)
    is_fast = assert_sparks_rows(frame, categorical="part" if "part" in frame.columns else None)
    assert is_fast or (declared and paths == "leaves")


@pytest.mark.slow
def test_a_column_in_both_the_files_and_the_folders_has_the_frame_s_values(spark, tmp_path):
    for part in (1, 2, 3):
        (tmp_path / f"p={part}").mkdir()
        table = pd.DataFrame({"p": np.arange(40) % 7, "y": part + np.arange(40) / 100})
        table.to_parquet(tmp_path / f"p={part}" / "0.parquet", index=False)
    frame = spark.read.schema("y double, p bigint").parquet(str(tmp_path))
    assert_same_scores(screen(frame, "y"), screen(frame.toPandas(), "y"), tolerance=1e-9)
