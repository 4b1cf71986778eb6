"""Spark DataFrames."""

import numpy as np
import pandas as pd
import pytest
from pyspark.ml.linalg import Vectors
from pyspark.sql import functions
from tables import (
    PAPER,
    assert_same_scores,
    awkward_table,
    settings_of,
    signal_table,
)

from acs_spark import ScreeningError, screen
from acs_spark.passes.planning import make_plan
from acs_spark.sources.spark.lineage import lineage_of

TABLE = awkward_table()

PLAIN = TABLE.drop(columns="site")


@pytest.mark.slow
def test_a_small_local_frame_numbers_its_rows_once(spark):
    assert_same_scores(*(screen(data, "y", segments=4) for data in (spark.createDataFrame(PLAIN), PLAIN)))


@pytest.mark.slow
def test_vectors_may_be_sparse_dense_or_null(spark):
    x = np.random.default_rng(0).poisson(0.6, (40, 4)).astype(float)
    vectors = [
        Vectors.dense(row) if i % 2 else Vectors.sparse(4, {j: v for j, v in enumerate(row) if v})
        for i, row in enumerate(x)
    ]
    vectors[0], x[0] = None, np.nan
    frame = spark.createDataFrame([(vector, float(i % 7)) for i, vector in enumerate(vectors)], ["v", "y"])
    result = screen(frame, "y", measure=PAPER, segments=2, exclude="v[1]")
    assert_same_scores(result, screen(x, np.arange(40) % 7, measure=PAPER, segments=2, exclude="x1"), names=False)


@pytest.mark.slow
def test_spark_types_text_labels_and_big_integers(spark):
    frame = spark.range(40).selectExpr(
        "tinyint(id * 7 % 11) AS small",
        "id % 3 = 0 AS flag",
        "float(id * id) AS single",
        "CAST(id % 9 / 4 AS decimal(10, 2)) AS money",
        "4611686018427387904 + id % 5 AS big",
        "date'2020-01-01' AS day",
        "if(id < 15, 'no', 'yes') AS y",
        "id % 2 AS site",
    )
    i = np.arange(40)
    table = pd.DataFrame(
        {"small": i * 7 % 11, "flag": i % 3 == 0, "single": i * i, "money": i % 9 / 4, "big": i % 5, "site": i % 2}
    )
    result = screen(frame, "y", measure=PAPER, segment_by="site")
    assert_same_scores(result, screen(table, i >= 15, measure=PAPER, segment_by="site"))
    assert result.run["input"]["skipped_columns"] == ["day"]


def test_an_input_that_changes_between_passes_fails_loudly(spark, tmp_path):
    def rows(_):
        attempt = len(list(tmp_path.iterdir()))
        (tmp_path / str(attempt)).touch()
        return [(float(i), float(i % 4)) for i in range(30 - attempt)]

    frame = spark.createDataFrame(spark.sparkContext.parallelize([0], 1).flatMap(rows), "x double, y double")
    with pytest.raises(ScreeningError, match="different rows when it was read again"):
        screen(frame, "y")


@pytest.mark.slow
def test_the_number_of_cores_may_change_between_the_passes(spark, tmp_path, monkeypatch):
    def then_more_cores(*given):
        plan = make_plan(*given)
        spark.conf.set("spark.sql.leafNodeDefaultParallelism", "7")
        return plan

    table = signal_table(300, 3)
    table.to_csv(tmp_path / "t.csv", index=False)
    monkeypatch.setattr("acs_spark.screening.make_plan", then_more_cores)
    with settings_of(spark, **{"spark.sql.leafNodeDefaultParallelism": "2", "spark.sql.files.openCostInBytes": "1"}):
        frame = spark.read.csv(str(tmp_path / "t.csv"), ", ".join(f"{name} double" for name in table), header=True)
        assert_same_scores(screen(frame, "y", segments=3), screen(table, "y", segments=3))


def test_names_do_not_steer_the_route(spark, tmp_path):
    signal_table(30, 3).set_axis(["CreditLimit", "Exchange", "Scan JDBC", "y"], axis=1).to_parquet(tmp_path / "t")
    frame = spark.read.parquet(str(tmp_path / "t")).where("CreditLimit < 9")
    assert lineage_of(frame) == (True, True, False, True)
    assert not lineage_of(frame.withColumn("z", functions.udf(abs, "double")("y"))).reads_in_step
    assert [lineage_of(other).is_steady for other in (frame.limit(9), frame.distinct(), frame.coalesce(1))] == [
        False,
        False,
        True,
    ]


def test_rows_that_depend_on_the_columns_read_are_those_of_the_whole_frame(spark, tmp_path):
    table = signal_table(60, 3).astype(object)
    table.iloc[::7, 0] = table.iloc[::5, 2] = "bad"
    table.to_csv(tmp_path / "t.csv", index=False)
    schema = ", ".join(f"{name} double" for name in table)
    frame = spark.read.csv(str(tmp_path / "t.csv"), schema, header=True, mode="DROPMALFORMED")
    assert_same_scores(screen(frame, "y", exclude="x2"), screen(frame.toPandas(), "y", exclude="x2"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "types", [("boolean", "tinyint"), ("tinyint", "smallint"), ("smallint", "float"), ("int", "float")]
)
def test_small_types_travel_whole(spark, types):
    largest = {"boolean": 1, "tinyint": 127, "smallint": 32767, "int": 2**24 + 9, "float": 9.5}
    columns = [f"CAST(nullif({largest[kind]} - id % 3, 0.5 + id) AS {kind}) AS {kind}_" for kind in types]
    frame = spark.range(60).selectExpr(*columns, "double(id % 3 + id % 2) AS y")
    assert_same_scores(screen(frame, "y"), screen(frame.toPandas(), "y"), tolerance=1e-9)
