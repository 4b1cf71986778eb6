"""Tables that Spark's own Delta and Iceberg connectors write, against the rows that they read."""

import os
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from tables import ROOT, assert_same_scores

from acs_spark import ScreeningError, screen
from acs_spark.passes import scoring_pass

ROWS = """
    SELECT int(id) AS n, randn(1) AS a, float(randn(2)) AS b, randn(3) AS c,
        element_at(array('x y', 'é/%', NULL), int(id % 3) + 1) AS part,
        date_add(DATE '2024-01-01', int(id % 2)) AS day, timestamp_seconds(id * 3600.0005) AS at,
        named_struct('age', int(id % 11), 'home', if(id % 5 = 0, NULL, named_struct('size', sin(id)))) AS user,
        map('k', named_struct('v', cos(id))) AS m, array(id % 4, id % 6) AS v, sin(id) + id % 4 + randn(4) AS y
    FROM range({}, {}, 1, 1)"""
PLAIN = (
    "user.age AS `user.age`",
    "user.home.area AS `user.home.area`",
    "m['k'].w AS `m[k].w`",
    "v[0] AS `v[0]`",
    "v[1] AS `v[1]`",
)


@pytest.fixture(scope="module")
def spark(tmp_path_factory):
    from pyspark.sql import SparkSession

    settings = {
        "spark.driver.extraClassPath": f"{os.environ['ACS_JARS']}/*",
        "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension,"
        "org.apache.iceberg.spark.extensions.IcebergSparkSessionExtensions",
        "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
        "spark.sql.catalog.ice": "org.apache.iceberg.spark.SparkCatalog",
        "spark.sql.catalog.ice.type": "hadoop",
        "spark.sql.catalog.ice.warehouse": str(tmp_path_factory.mktemp("iceberg")),
        "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        "spark.databricks.delta.snapshotPartitions": "1",
        "spark.sql.shuffle.partitions": "2",
        "spark.hadoop.parquet.block.size": "4096",  # so that deleted rows lie in several row groups of a file
        "spark.executorEnv.PYTHONPATH": str(ROOT),
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "OFF",
    }
    session = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
    yield session
    session.stop()


def create(spark, name, using, partitions, properties):
    """Returns its folder."""
    settings = ", ".join(f"'{key}' = '{value}'" for key, value in properties.items())
    spark.sql(
        f"CREATE TABLE {name} USING {using} PARTITIONED BY ({partitions}) "
        f"TBLPROPERTIES ({settings}) AS {ROWS.format(0, 1500)}"
    )
    described = spark.sql(f"DESCRIBE TABLE EXTENDED {name}").where("col_name = 'Location'").first()
    return Path(described["data_type"].removeprefix("file:"))


def change(spark, name, widens=True):
    for statement in (
        "DELETE FROM {t} WHERE n % 7 = 0",
        "UPDATE {t} SET a = y WHERE n % 5 = 1",
        "ALTER TABLE {t} RENAME COLUMN a TO renamed",
        "ALTER TABLE {t} RENAME COLUMN user.home.size TO area",
        "ALTER TABLE {t} RENAME COLUMN m.value.v TO w",
        "ALTER TABLE {t} ALTER COLUMN b TYPE double",
        "ALTER TABLE {t} ALTER COLUMN n TYPE bigint",
        "ALTER TABLE {t} DROP COLUMN c",
        "ALTER TABLE {t} ADD COLUMN c double",
        "MERGE INTO {t} t USING (SELECT id FROM range(0, 1600, 4)) s ON t.n = s.id "
        "WHEN MATCHED AND s.id % 3 = 0 THEN DELETE "
        "WHEN MATCHED THEN UPDATE SET c = y * y WHEN NOT MATCHED THEN INSERT (n, c, y) VALUES (s.id, s.id, 1)",
    ):
        if widens or " TYPE " not in statement:
            spark.sql(statement.format(t=name))


def assert_sparks_rows(result, frame, *, route="columns"):
    """One segment, so the order of the rows is of no account."""
    rows = frame.toPandas()
    expected = screen(rows[[*result.scores["feature"], "y"]], "y", categorical="auto")
    assert_same_scores(result, expected, tolerance=1e-9)
    assert set(rows.select_dtypes("number")) - {"y"} <= set(result.scores["feature"])
    assert (result.run["plan"]["route"], result.run["sizes"]["rows"]) == (route, len(rows))


def assert_whole_table(spark, name, folder, first_version, tmp_path):
    days = "unix_date(day) AS day", "unix_micros(at) / 86400e6 AS at"
    flat = spark.table(name).selectExpr("n", "renamed", "b", "c", "part", "y", *PLAIN, *days)
    for engine in ("local", "spark"):
        options = {"expand": "auto", "categorical": "part", "engine": engine}
        assert_sparks_rows(screen(folder, "y", **options, export=tmp_path / engine, keep="n,user,m,at"), flat)
        exported = spark.read.parquet(str(tmp_path / engine)).selectExpr("n", "user", "m").orderBy("n").collect()
        assert exported == spark.table(name).selectExpr("n", "user", "m").orderBy("n").collect()
    for where in (
        "part = 'é/%' AND user.home.area > 0",
        "at >= '1970-02-01 12:00' OR day IS NULL",
        "n < 600 AND NOT day = '2024-01-01'",
    ):
        assert_sparks_rows(screen(folder, "y", where=where, engine="local"), spark.table(name).where(where))
    old = screen(folder, "y", as_of=first_version, engine="local")
    assert_sparks_rows(old, spark.sql(f"SELECT * FROM {name} VERSION AS OF {first_version}"))


@pytest.mark.parametrize(("mapping", "feature"), [("name", "DeletionVectors"), ("id", "TypeWidening")])
def test_delta_with_deletes_and_a_changed_schema(spark, tmp_path, mapping, feature):
    properties = {"delta.columnMapping.mode": mapping, f"delta.enable{feature}": "true", "delta.checkpointInterval": 4}
    properties |= {"delta.checkpointPolicy": "v2" if mapping == "id" else "classic"}
    folder = create(spark, name := f"{feature}_by_{mapping}", "delta", "part, day", properties)
    change(spark, name, widens=feature == "TypeWidening")
    assert bool(list(folder.rglob("deletion_vector_*.bin"))) == (feature == "DeletionVectors")
    assert max(pq.read_metadata(path).num_row_groups for path in folder.glob("[!_]*/**/*.parquet")) > 1
    assert_whole_table(spark, name, folder, 0, tmp_path)
    if feature == "TypeWidening":  # beside that, the deltalake package gives no deletion vectors
        spark.sql(f"ALTER TABLE {name} SET TBLPROPERTIES ('delta.enableDeletionVectors' = true)")
        spark.sql(f"DELETE FROM {name} WHERE b > 1")
        assert screen(folder, "y").run["sizes"]["rows"] == spark.table(name).count()


def test_delta_with_no_mapping_and_a_shallow_clone(spark):
    folder = create(spark, "plain", "delta", "part", {"delta.enableDeletionVectors": "true"})
    spark.sql("DELETE FROM plain WHERE a > 1")
    assert_sparks_rows(screen(folder, "y", engine="local"), spark.table("plain"))
    spark.sql("CREATE TABLE cloned SHALLOW CLONE plain")
    spark.sql("DELETE FROM cloned WHERE b > 1")
    assert_sparks_rows(screen(folder.with_name("cloned"), "y", engine="local"), spark.table("cloned"))
    written = spark.sql("DESCRIBE HISTORY plain").where("version = 0").selectExpr("string(timestamp)").first()[0]
    assert screen(folder, "y", as_of=written).run["input"]["version"] == 0


def merge_on_read(version):
    modes = {f"write.{kind}.mode": "merge-on-read" for kind in ("delete", "update", "merge")}
    return {"format-version": version, "write.parquet.row-group-size-bytes": 4096, **modes}


def snapshots(spark, name):
    return [row[0] for row in spark.sql(f"SELECT snapshot_id FROM {name}.history ORDER BY made_current_at").collect()]


@pytest.mark.parametrize(("version", "deletes"), [(2, "PARQUET"), (3, "PUFFIN")])
def test_iceberg_with_delete_files_and_a_changed_schema(spark, tmp_path, version, deletes):
    folder = create(spark, name := f"ice.db.v{version}", "iceberg", "part, months(at)", merge_on_read(version))
    spark.sql(f"ALTER TABLE {name} ADD PARTITION FIELD day")
    change(spark, name)
    assert {row["file_format"] for row in spark.table(f"{name}.delete_files").collect()} == {deletes}
    assert_whole_table(spark, name, folder, snapshots(spark, name)[0], tmp_path)


def iceberg_api(spark, folder):
    iceberg = spark._jvm.org.apache.iceberg
    return iceberg, iceberg.hadoop.HadoopTables(spark._jsc.hadoopConfiguration()).load(str(folder))


def test_iceberg_s_defaults_and_imported_partitions(spark, tmp_path):
    spark.sql(ROWS.format(0, 300)).select("a", "y", "n").selectExpr("a", "y", "int(n % 3) AS p").write.partitionBy(
        "p"
    ).parquet(str(tmp_path / "old"))
    spark.sql(
        "CREATE TABLE ice.db.imported (a double, y double, p int) PARTITIONED BY (p) "
        "TBLPROPERTIES ('format-version' = 3)"
    )
    spark.sql(f"CALL ice.system.add_files('db.imported', '`parquet`.`{tmp_path}/old`')")
    iceberg, table = iceberg_api(
        spark, folder := Path(spark.conf.get("spark.sql.catalog.ice.warehouse"), "db", "imported")
    )
    table.updateSchema().addColumn(
        "added", iceberg.types.Types.IntegerType.get(), iceberg.expressions.Literal.of(7)
    ).commit()
    spark.sql("REFRESH TABLE ice.db.imported")
    spark.sql("INSERT INTO ice.db.imported SELECT id, id, 5, int(id) FROM range(20)")
    assert spark.table("ice.db.imported").where("added = 7").count() == 301
    assert_sparks_rows(screen(folder, "y", engine="local"), spark.table("ice.db.imported"))


def test_equality_deletes_go_to_the_connector(spark):
    folder = create(spark, "ice.db.equality", "iceberg", "truncate(100000, n)", merge_on_read(2))
    spark.sql("ALTER TABLE ice.db.equality DROP PARTITION FIELD truncate(100000, n)")
    iceberg, table = iceberg_api(spark, folder)
    ids = spark.sparkContext._gateway.new_array(spark._jvm.int, 1)
    ids[0] = table.schema().findField("n").fieldId()
    keys = pa.schema([pa.field("n", pa.int32(), metadata={"PARQUET:field_id": str(ids[0])})])
    pq.write_table(pa.table([range(0, 900, 3)], keys), path := folder / "data" / "deletes.parquet")
    file = iceberg.FileMetadata.deleteFileBuilder(table.spec()).ofEqualityDeletes(ids).withPath(str(path))
    table.newRowDelta().addDeletes(file.withFileSizeInBytes(path.stat().st_size).withRecordCount(300).build()).commit()
    spark.sql("REFRESH TABLE ice.db.equality")
    result = screen(folder, "y")
    assert_sparks_rows(result, spark.table("ice.db.equality"), route="shuffle")
    assert (result.run["sizes"]["rows"], result.run["input"]["snapshot_id"]) == (
        1200,
        table.currentSnapshot().snapshotId(),
    )
    with pytest.raises(ScreeningError, match=r"it has equality deletes\. Leave out --engine local"):
        screen(folder, "y", engine="local")


@pytest.mark.parametrize(
    ("using", "name", "key"), [("delta", "busy", "version"), ("iceberg", "ice.db.busy", "snapshot_id")]
)
def test_the_connector_reads_one_version_too(spark, monkeypatch, using, name, key):
    folder, score = create(spark, name, using, "part", {"owner.note": "none"}), scoring_pass._score_labels
    first = 0 if using == "delta" else snapshots(spark, name)[0]
    ways = [
        (name, {"format": "table"}),
        (folder, {"io": "spark"}),
        (folder, {"where": "abs(n) >= 0"}),
        (folder, {"format": using}),
    ]

    def after_a_write(*arguments):
        spark.sql(f"INSERT INTO {name} BY NAME {ROWS.format(0, 10)}")
        return score(*arguments)

    for at, (source, options) in enumerate(ways):
        with monkeypatch.context() as patch:
            for package in ("deltalake", "acs_spark.sources.lakehouse.iceberg") if "format" in options else ():
                patch.setitem(sys.modules, package, None)
            assert screen(source, "y", as_of=first, **options).run["sizes"]["rows"] == 1500
            patch.setattr(scoring_pass, "_score_labels", after_a_write)
            result = screen(source, "y", **options)
        assert result.run["sizes"]["rows"] == 1500 + 10 * at
        assert_sparks_rows(
            result, spark.sql(f"SELECT * FROM {name} VERSION AS OF {result.run['input'][key]}"), route="shuffle"
        )
    assert_same_scores(*(screen(spark.table(name), "y", segments=3) for _ in range(2)))
    assert screen(name, "y", format="table", as_of="2999-01-01").run["sizes"]["rows"] == 1540
