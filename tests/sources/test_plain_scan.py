"""Which DataFrames are read as their Parquet files. Either way, the scores are those of the frame's rows."""

import numpy as np
import pytest
from pyspark.ml.feature import VectorAssembler
from tables import assert_same_scores, settings_of, signal_table, write_parts

from acs_spark import screen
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


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda frame: frame, "plain scan"),
        (lambda frame: frame.alias("t").drop("x1").select("y", "x3", "year", "x0"), "plain scan"),
        (lambda frame: frame.where("year > 2020"), "filter"),
        (lambda frame: frame.withColumn("x0", frame.x1 * frame.x1), "computed"),
        (lambda frame: frame.toDF("x1", "x0", "x2", "x3", "y", "year"), "renamed"),
    ],
)
def test_plans(spark, path, change, reason):
    frame = change(spark.read.parquet(path))
    rows = frame.toPandas().sort_values("year", kind="stable")
    assert_same_scores(check(frame, reason), screen(rows, "y", segments=3))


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
    monkeypatch.delattr("acs_spark.sources.frame.FrameSource._settle")
    model = ACSSelector(labelCol="y", outputCol="kept").fit(spark.read.parquet(str(tmp_path / "t")))
    assert_same_scores(model, screen(TABLE, "y"))
