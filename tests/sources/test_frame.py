"""Spark DataFrames."""

import numpy as np
import pandas as pd
import pytest
from pyspark.ml.linalg import Vectors
from tables import (
    PAPER,
    assert_same_scores,
    awkward_table,
)

from acs_spark import ScreeningError, screen

TABLE = awkward_table()

PLAIN = TABLE.drop(columns="site")


def test_a_small_local_frame_numbers_its_rows_once(spark):
    assert_same_scores(*(screen(data, "y", segments=4) for data in (spark.createDataFrame(PLAIN), PLAIN)))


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
