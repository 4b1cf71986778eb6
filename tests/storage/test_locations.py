"""Object stores through pyarrow, and other file systems through Spark."""

import os
from urllib.parse import urlsplit

import boto3
import pyarrow as pa
import pytest
from deltalake import write_deltalake
from moto.server import ThreadedMotoServer
from pyarrow import fs
from pyiceberg.catalog.sql import SqlCatalog
from tables import assert_same_scores, free_port, signal_table, write_parts

from acs_spark import ScreeningError, load, screen
from acs_spark.cli import main
from acs_spark.engines.session import Sessions
from acs_spark.sources.text.detection import sample
from acs_spark.storage import locations
from acs_spark.storage.hadoop import configures, hadoop_settings

TABLE = signal_table(90, 4)
EXPECTED = screen(TABLE, "y", segments=3)


@pytest.fixture(scope="module")
def store():
    """Yields a client, and a function from a key to its URI."""
    port = free_port()
    server = ThreadedMotoServer("127.0.0.1", port, verbose=False)
    server.start()
    assert os.environ["AWS_EC2_METADATA_DISABLED"] == "true"
    keys = {"aws_access_key_id": "test", "aws_secret_access_key": "hush"}
    client = boto3.client("s3", endpoint_url=f"http://127.0.0.1:{port}", region_name="us-east-1", **keys)
    client.create_bucket(Bucket="bucket")
    for index, part in enumerate((TABLE[:40], TABLE[40:])):
        client.put_object(Bucket="bucket", Key=f"columns/{index}.parquet", Body=part.to_parquet(index=False))
        client.put_object(Bucket="bucket", Key=f"text/{index}.csv", Body=part.to_csv(index=False))
    yield (
        client,
        lambda key: f"s3://test:hush@bucket/{key}?endpoint_override=127.0.0.1:{port}&scheme=http&region=us-east-1",
    )
    server.stop()


@pytest.mark.parametrize(("key", "engine"), [("columns", "spark"), ("columns/?.parquet", "local"), ("text/", "spark")])
def test_reading_from_s3(spark, store, key, engine):
    assert_same_scores(screen(store[1](key), "y", segments=3, engine=engine, io="arrow"), EXPECTED)


@pytest.mark.slow
def test_writing_to_s3(store):
    client, uri = store
    options = {"segments": 3, "engine": "local", "output": uri("results/a")}
    result = screen(uri("columns"), "y", **options)
    assert_same_scores(load(uri("results/a")), EXPECTED)
    with pytest.raises(ScreeningError, match="already exists") as caught:
        screen(uri("columns"), "y", **options)
    with pytest.raises(ScreeningError, match="holds the input"):
        result.write(uri("columns"), overwrite=True)
    result.select(top_k=1).write(uri("results/a"), overwrite=True)
    assert load(uri("results/a")).retained_features == EXPECTED.retained_features[:1]
    objects = client.list_objects_v2(Bucket="bucket", Prefix="results/")["Contents"]
    assert [item["Key"] for item in objects if item["Size"]] == [
        f"results/a/{name}" for name in ("report.html", "run.json", "scores.parquet")
    ]
    assert "hush" not in str(result.run) + str(caught.value)
    with pytest.raises(ScreeningError, match="does not exist"):
        screen(uri("absent"), "y", engine="local")


@pytest.fixture
def mounted(spark, tmp_path):
    """A Hadoop file system that pyarrow cannot open, with tmp_path mounted at /data."""
    settings, name = spark.sparkContext._jsc.hadoopConfiguration(), f"m{abs(hash(tmp_path))}"
    settings.set(f"fs.viewfs.mounttable.{name}.link./data", tmp_path.as_uri())
    yield f"viewfs://{name}"
    settings.set("fs.defaultFS", "file:///")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_spark_opens_what_pyarrow_cannot(spark, mounted, tmp_path, kind, monkeypatch):
    monkeypatch.setattr(sample, "SAMPLE_BYTES", 500)
    write_parts(TABLE, tmp_path / "my input", [20, 70], kind)
    path, output = f"{mounted}/data/my input", f"{mounted}/data/out"
    spark.conf.set("spark.sql.files.maxPartitionBytes", "1500")
    try:
        result = screen(path, "y", segments=3, output=output)
    finally:
        spark.conf.unset("spark.sql.files.maxPartitionBytes")
    assert "pyarrow cannot open" in result.warnings[0]
    result.select(top_k=1).write(output, overwrite=True)
    for stored in (load(output), load(tmp_path / "out")):
        assert_same_scores(stored, EXPECTED)
        assert stored.retained_features == EXPECTED.retained_features[:1]
    with pytest.raises(ScreeningError, match=r"pyarrow cannot open.*--io spark"):
        screen(path, "y", io="arrow")


def test_a_path_with_no_scheme_means_the_default_file_system(spark, mounted, tmp_path):
    TABLE.to_parquet(tmp_path / "t.parquet")
    spark.sparkContext._jsc.hadoopConfiguration().set("fs.defaultFS", mounted)
    assert_same_scores(screen("/data/t.parquet", "y", segments=3), EXPECTED)


def test_the_flag_forces_spark(spark, tmp_path):
    TABLE.to_parquet(tmp_path / "t.parquet")
    result = screen(tmp_path / "t.parquet", "y", segments=3, io="spark", output=tmp_path / "out")
    assert result.run["plan"]["route"] == "shuffle"
    assert_same_scores(load(tmp_path / "out"), EXPECTED)
    with pytest.raises(ScreeningError, match="Spark cannot open"):
        screen("nosuch:///t.parquet", "y")


@pytest.fixture
def opener(spark, monkeypatch):
    """Which of the two would open a URI. Neither is let near a network."""

    class Arrow:
        @staticmethod
        def from_uri(uri):
            return fs._MockFileSystem(), urlsplit(uri).netloc.partition("@")[0]

    monkeypatch.setattr(fs, "FileSystem", Arrow)
    monkeypatch.setattr(
        locations, "_through_spark", lambda uri, shown, _: locations.Location(None, uri, shown, "", True)
    )
    given = []

    def opener(uri, **settings):
        for name, value in settings.items():
            spark.conf.set(name, value)
            given.append(name)
        return locations.locate(uri, "auto", Sessions(spark))

    yield opener
    for name in given:
        spark.conf.unset(name)


@pytest.mark.parametrize(
    ("uri", "setting", "through_spark"),
    [
        ("s3a://mine/t", "fs.s3a.bucket.mine.access.key", True),
        ("s3a://mine/t", "fs.s3a.bucket.other.access.key", False),
        ("s3a://mine/t", "fs.s3a.aws.credentials.provider", True),
        ("s3://mine/t", "fs.s3a.endpoint", True),
        ("gs://mine/t", "fs.gs.auth.service.account.json.keyfile", True),
        ("abfss://box@mine.dfs.core.windows.net/t", "fs.azure.account.key.mine.dfs.core.windows.net", True),
        ("abfss://box@mine.dfs.core.windows.net/t", "fs.azure.account.key.other.dfs.core.windows.net", False),
    ],
)
def test_a_store_that_spark_has_credentials_for_is_opened_by_spark(opener, uri, setting, through_spark):
    location = opener(uri, **{setting: "given"})
    assert (location.through_spark, location.uri_of(location.path)) == (through_spark, uri)


def test_keys_that_spark_copied_from_the_environment_leave_the_store_to_pyarrow(opener, monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "shared")
    assert not opener("s3a://mine/t", **{"fs.s3a.access.key": "shared"}).through_spark


@pytest.mark.parametrize(("origin", "configured"), [("Set by Spark to default values", False), ("core-site.xml", True)])
def test_an_endpoint_counts_only_if_a_user_gave_it(spark, origin, configured):
    settings = hadoop_settings(spark)
    settings.set("fs.s3a.endpoint", "s3.amazonaws.com", origin)
    assert configures(settings, "s3a://mine/t") == configured


def test_tables_on_s3_and_an_export_there(store, tmp_path):
    client, uri = store
    endpoint = client.meta.endpoint_url
    keys = {"aws_access_key_id": "test", "aws_secret_access_key": "hush", "aws_region": "us-east-1"}
    write_deltalake(
        "s3://bucket/delta", TABLE, storage_options=keys | {"aws_endpoint": endpoint, "aws_allow_http": "true"}
    )
    keys = {
        "s3.access-key-id": "test",
        "s3.secret-access-key": "hush",
        "s3.region": "us-east-1",
        "s3.endpoint": endpoint,
    }
    catalog = SqlCatalog("test", uri=f"sqlite:///{tmp_path}/catalog.db", warehouse="s3://bucket/iceberg", **keys)
    catalog.create_namespace("db")
    (table := catalog.create_table("db.t", pa.table(TABLE).schema)).append(pa.table(TABLE))
    for top_k, key in enumerate(("delta", table.metadata_location.removeprefix("s3://bucket/")), 1):
        flags = ["--input", uri(key), "--label", "y", "--segments", "3", "--engine", "local", "--top-k", str(top_k)]
        assert main([*flags, "--export", uri("small"), "--output", str(tmp_path / "out"), "--overwrite"]) == 0
        assert_same_scores(result := load(tmp_path / "out"), EXPECTED)
        assert "hush" not in str(result.run)
        exported = screen(uri("small"), "y", engine="local").run["sizes"]
        assert (exported["rows"], exported["features"]) == (90, top_k)
    assert "Contents" not in client.list_objects_v2(Bucket="bucket", Prefix=".small")
