"""A session's settings hold in our tasks, and the user's process is left as it was."""

import sys

import numpy as np
import pandas as pd
import pytest
from tables import assert_same_scores, run, settings_of, signal_table

from acs_spark import screen
from acs_spark.engines import settings


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"partitioning": "stored"}])
def test_sql_settings_reach_the_tasks(spark, tmp_path, options):
    days = [f"2020-01-{1 + i % 9:02d}{' noon' * (i % 2)}" for i in range(40)]
    pd.DataFrame({"day": days, "y": np.arange(40) % 7}).to_csv(tmp_path / "t.csv", index=False)
    with settings_of(spark, **{"spark.sql.legacy.timeParserPolicy": "LEGACY"}):
        frame = spark.read.csv(str(tmp_path / "t.csv"), "day date, y double", header=True, dateFormat="yyyy-MM-dd")
        frame = frame.selectExpr("day(day) AS x", "y")
        assert screen(frame, "y", **options).scores["n"][0] == frame.dropna().count() == 40
    assert spark.sparkContext.getLocalProperty("spark.sql.legacy.timeParserPolicy") is None


def test_a_batch_size_is_set_only_for_a_while(spark, monkeypatch):
    monkeypatch.setattr(settings, "_limits_batch_bytes", lambda session: False)
    with settings.small_batches(spark, 2**20):
        assert spark.conf.get(settings._BATCH_ROWS) == "4"
    assert spark.conf.get(settings._BATCH_ROWS, None) is None


@pytest.mark.slow
def test_a_platform_that_forbids_persist_and_settings(spark, monkeypatch):
    def forbid(*_):
        raise RuntimeError("not supported here")

    table = signal_table(50, 3)
    frame = spark.createDataFrame(table).limit(50)
    monkeypatch.setattr(settings, "_BATCH_VALUES", 100)
    monkeypatch.setattr(type(frame), "persist", forbid)
    monkeypatch.setattr(type(spark.conf), "set", forbid)
    result = screen(frame, "y")
    assert_same_scores(result, screen(table, "y"))
    assert "forbids persist" in result.warnings[0]


OWN_CONTEXT = """
import sys
from pyspark import SparkContext
from acs_spark.cli import main
context = SparkContext("local[1]")
assert main(["--input", sys.argv[1], "--label", "y", "--explain"]) == 0
print(context.range(4).sum())
"""


@pytest.mark.slow
def test_a_context_that_the_user_made_keeps_running(tmp_path):
    signal_table(20, 2).to_parquet(tmp_path / "t.parquet")
    assert run(sys.executable, "-c", OWN_CONTEXT, tmp_path / "t.parquet", cwd=tmp_path).stdout.endswith("\n6\n")
