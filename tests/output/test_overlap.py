"""No run writes over what it reads, however the paths are spelled."""

import pytest
from pyarrow import fs
from tables import signal_table

import acs_spark
from acs_spark import ScreeningError, screen
from acs_spark.cli import main
from acs_spark.output.export.writing import Export
from acs_spark.storage.locations import Location


@pytest.fixture
def days(tmp_path, monkeypatch):
    """The working folder has two exports, day1 and day2, and two results with components, a and b."""
    monkeypatch.chdir(tmp_path)
    for seed, (export, output) in enumerate([("day1", "a"), ("day2", "b")]):
        screen(signal_table(seed=seed), "y", top_k=12, export=export, output=output, keep_components=True)
    (tmp_path / "links").mkdir()
    (tmp_path / "links" / "one.parquet").symlink_to(next((tmp_path / "day1").glob("*.parquet")))
    (tmp_path / "alias").symlink_to("a")
    return tmp_path


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize(
    "command",
    [
        "--input day[12] --label y --export day1",
        "--input day? --label y --export day3",
        "--input d*/*.parquet --label y --export ./day2/../day1",
        "--input links --label y --export day1",
        "--input [a]/scores.parquet --label score --output a",
        "--input b/scores.parquet --label-file a/scores.parquet --id feature --label score --output a",
        "--combine a b --output a",
        "--combine a b --output alias/",
        "--combine a b --output b/both",
    ],
)
def test_a_folder_that_is_read_is_refused(days, command, capsys):
    before = contents(days)
    assert main([*command.split(), "--engine", "local", "--overwrite"]) == 2
    assert "overlaps" in capsys.readouterr().err
    assert contents(days) == before


def test_a_folder_beside_the_files_of_a_glob_is_allowed(days):
    assert screen("day1/*.parquet", "y", engine="local", output="day1/out").retained_features


def test_a_combined_result_never_replaces_a_site_that_was_loaded(days):
    combined = acs_spark.combine([acs_spark.load("a"), acs_spark.load("b")]).select(top_k=1)
    with pytest.raises(ScreeningError, match="holds the input"):
        combined.write("a", overwrite=True)


def export_to(prefix, path, inputs):
    return Export(Location(fs._MockFileSystem(), path, prefix + path, prefix), inputs, None, overwrite=False)


@pytest.mark.parametrize(
    ("read", "store"),
    [
        ("s3a://b/t", "s3://b"),
        ("S3N://b//t/", "s3a://b"),
        ("hdfs://nn:8020/t", "hdfs://nn"),
        ("hdfs:///t", "hdfs://NN:8020"),
        ("wasbs://c@account.blob.core.windows.net/t", "abfss://c@account.dfs.core.windows.net"),
    ],
)
def test_each_spelling_of_a_store_is_that_store(read, store):
    with pytest.raises(ScreeningError, match="overlaps"):
        export_to(store, "/t/small", [read])
    assert not export_to(store, "/table", [read]).replaces_another


def test_another_store_may_have_the_same_path():
    assert not export_to("s3://other", "/t/small", ["s3://b/t"]).replaces_another
