"""Every route on Spark against the oracle, and against the same rows in memory."""

from unittest import mock

import numpy as np
import oracle
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.ml.feature import VectorAssembler
from pyspark.sql import functions
from tables import (
    ALL,
    PAPER,
    assert_matches_oracle,
    assert_same_scores,
    awkward_table,
    features_of,
    random_partitions,
    signal_table,
    write_parts,
)

from acs_spark import ScreeningError, screen
from acs_spark.engines import spark as spark_engine
from acs_spark.passes.routes import columns, shuffle

TABLE = awkward_table()
PLAIN = TABLE.drop(columns="site")
FEATURES = features_of(TABLE)
CUTS = [3, 4, 4, 30, 47, 70]
STORES = np.searchsorted(CUTS, np.arange(len(TABLE)), side="right")


def frame_of(spark, table, cuts=CUTS):
    parts = np.split(table.to_numpy(float), cuts)
    rows = spark.sparkContext.parallelize([part.tolist() for part in parts], len(parts)).flatMap(lambda part: part)
    return spark.createDataFrame(rows, ", ".join(f"{name} double" for name in table))


@pytest.fixture(scope="module")
def inputs(spark, tmp_path_factory):
    folder, frame = tmp_path_factory.mktemp("routes"), frame_of(spark, TABLE).cache()
    packed = pd.DataFrame({"features": list(TABLE[FEATURES].to_numpy()), "y": TABLE["y"], "site": TABLE["site"]})
    assembler = VectorAssembler(inputCols=FEATURES, outputCol="features", handleInvalid="keep")
    yield {
        "parquet": write_parts(TABLE, folder / "columns", CUTS),
        "parquet array": write_parts(packed, folder / "array", CUTS),
        "csv": write_parts(TABLE, folder / "text", CUTS, "csv"),
        "frame": frame,
        "frame array": frame.select(functions.array(*FEATURES).alias("features"), "y", "site"),
        "frame vector": assembler.transform(frame).select("features", "y", "site"),
    }
    frame.unpersist()


@pytest.fixture
def small_units(monkeypatch):
    """Several groups and blocks, so that treeAggregate has more than five partitions and shuffles."""
    monkeypatch.setattr(shuffle, "WORK_ITEM_VALUES", 400)
    monkeypatch.setattr(columns, "_BLOCK_VALUES", 200)
    monkeypatch.setattr(columns, "_LONG_BLOCK_VALUES", 200)
    monkeypatch.setattr(columns, "_TASK_VALUES", 100)


@pytest.mark.slow
@pytest.mark.parametrize("method", oracle.METHODS)
@pytest.mark.parametrize("name", ["parquet", "parquet array", "csv", "frame", "frame array", "frame vector"])
def test_every_route_matches_the_oracle(inputs, name, method):
    result = screen(inputs[name], "y", measure=ALL, method=method, segment_by="site")
    assert result.run["plan"]["route"] == ("columns" if name == "parquet" else "shuffle")
    assert_matches_oracle(result, TABLE, [TABLE["site"]], method)


@pytest.mark.slow
@pytest.mark.parametrize("method", oracle.METHODS)
@pytest.mark.parametrize(("name", "route"), [("parquet", "columns"), ("frame", "stored")])
def test_stored_segments_match_the_oracle_with_no_shuffle(inputs, name, route, method):
    result = screen(inputs[name], "y", measure=ALL, method=method, partitioning="stored", exclude="site")
    assert result.run["plan"]["route"] == route
    assert_matches_oracle(result, TABLE, [STORES], method)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "engine"), [("parquet", "spark"), ("frame", "spark"), ("parquet", "local"), ("csv", "local")]
)
def test_random_segments_and_decoys_do_not_depend_on_the_tasks(inputs, name, engine, request):
    options = {"measure": ALL, "segments": 5, "repeats": 2, "seed": 3, "auxiliary": 20, "exclude": "site"}
    expected = screen(TABLE, "y", **options)
    request.getfixturevalue("small_units")
    result = screen(inputs[name], "y", engine=engine, **options)
    assert result.run["plan"]["tasks"] >= 5
    assert_same_scores(result, expected)
    assert_matches_oracle(result, PLAIN, random_partitions(TABLE["y"], 5, 2, seed=3), "acs")
    for measure, decoys in expected.run["decoys"].items():
        assert result.run["decoys"][measure] == pytest.approx(decoys, abs=1e-12)


@pytest.mark.parametrize("options", [{"segments": 4}, {"partitioning": "stored"}])
@pytest.mark.parametrize("rows", [40, 20])
def test_long_parquet_is_read_in_parts(inputs, monkeypatch, options, rows):
    options = {"measure": PAPER, "engine": "local", **options}
    expected = screen(inputs["parquet"], "y", **options)
    monkeypatch.setattr(columns, "COLUMN_ROWS", rows)
    result = screen(inputs["parquet"], "y", **options)
    assert result.run["plan"]["route"] == ("columns" if rows == 40 and "partitioning" in options else "shuffle")
    assert_same_scores(result, expected)


@pytest.mark.slow
def test_a_very_large_state_is_fetched_block_by_block(inputs, small_units, monkeypatch):
    monkeypatch.setattr(spark_engine, "_TREE_BYTES", 0)
    assert_same_scores(*(screen(data, "y", measure=PAPER, segments=2) for data in (inputs["frame"], TABLE)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options", "jobs"), [("parquet", {}, 2), ("frame", {}, 4), ("frame", {"partitioning": "stored"}, 3)]
)
def test_number_of_spark_jobs(spark, inputs, name, options, jobs):
    """The label pass and the scoring pass; a shuffle's map side is a job too, and so is reading a frame's head."""
    inputs["frame"].count()
    group, context = f"{name} {options}", spark.sparkContext
    context.setJobGroup(group, "")
    screen(inputs[name], "y", measure=ALL, **options)
    context.setLocalProperty("spark.jobGroup.id", None)
    assert len(context.statusTracker().getJobIdsForGroup(group)) == jobs


@pytest.mark.slow
def test_sorted_frames_are_read_the_same_way_twice(spark, inputs):
    spark.conf.set("spark.sql.adaptive.coalescePartitions.enabled", "false")
    try:
        rows = spark.range(3000).selectExpr("sin(id) AS y", "sin(id) + cos(3 * id) AS x")
        cached = len(spark.sparkContext._jsc.getPersistentRDDs())
        result = screen(rows.orderBy("y"), "y", segments=6)
    finally:
        spark.conf.unset("spark.sql.adaptive.coalescePartitions.enabled")
    assert_same_scores(result, screen(rows.toPandas().sort_values("y"), "y", segments=6))
    assert len(spark.sparkContext._jsc.getPersistentRDDs()) <= cached


def test_a_file_scan_keeps_the_order_of_its_files(spark, inputs):
    """Spark packs files by size, in a way that depends on the number of cores."""
    frame = spark.read.parquet(str(inputs["parquet"])).drop("site")
    assert_same_scores(screen(frame, "y", segments=4), screen(PLAIN, "y", segments=4))


@pytest.mark.slow
def test_unequal_arrays_give_both_lengths(spark, tmp_path):
    rows = {"v": [[1.0, 2.0], [3.0, 1.0], [1.0, 2.0, 3.0]], "y": [0.0, 1.0, 2.0]}
    pq.write_table(pa.table(rows), tmp_path / "t.parquet")
    for data in (
        pa.table(rows),
        tmp_path / "t.parquet",
        spark.createDataFrame(list(zip(*rows.values(), strict=True)), list(rows)),
    ):
        with pytest.raises(ScreeningError, match="unequal length: 2 and 3"):
            screen(data, "y")


@pytest.mark.slow
def test_other_spark_sources_and_tables(spark, inputs, tmp_path):
    frame, expected = (
        inputs["frame"].select("curved", "linear", "y").dropna(),
        screen(TABLE[["curved", "linear", "y"]], "y"),
    )
    frame.write.orc(str(tmp_path / "orc"))
    frame.write.json(str(tmp_path / "json"))
    frame.write.saveAsTable("screened")
    for path, name in ((tmp_path / "orc", None), (tmp_path / "json", "json"), ("screened", "table")):
        assert_same_scores(screen(path, "y", format=name), expected)
    (tmp_path / "json" / "more.json").write_text('{"curved": 1.0, "linear": 2.')
    with pytest.raises(ScreeningError, match="Spark cannot read"):
        screen(tmp_path / "json", "y")
    with pytest.raises(ScreeningError, match="Spark cannot read nowhere as table"):
        screen("nowhere", "y", format="table")


def test_a_batch_of_one_row_is_shuffled_whole(tmp_path):
    table = signal_table(41, 5)
    table[:1].to_csv(tmp_path / "a.csv", index=False)
    table[1:].to_csv(tmp_path / "b.csv", index=False)
    with mock.patch.object(shuffle, "PACK_VALUES", 1):  # each batch is then packed by itself
        result = screen(tmp_path, "y", engine="local")
    assert result.run["plan"]["route"] == "shuffle"
    assert_same_scores(result, screen(table, "y"))
