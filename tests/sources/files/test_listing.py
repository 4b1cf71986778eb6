"""Folders, globs and table formats."""

import gzip

import numpy as np
import pytest
from tables import assert_same_scores, signal_table, write_parts

from acs_spark import ScreeningError, screen

TABLE = signal_table(60, 3)


def local(path, label="y", **options):
    return screen(path, label, engine="local", **options)


def test_folders_globs_and_hive_partitions(tmp_path):
    table = TABLE.assign(y=np.where(TABLE["y"] > 1, "a/b", "c"), year=2020 + np.arange(60) % 3)
    table.to_parquet(tmp_path / "hive", partition_cols=["y", "year"])
    (tmp_path / "hive" / "_SUCCESS").touch()
    expected = screen(table, "y")
    for path in ("hive", "hive/*/*/*.parquet", "hive/y=*", "hive/**/*.parquet"):
        assert_same_scores(local(tmp_path / path), expected)
    assert_same_scores(local(f"file://{tmp_path}/hive", segment_by="year"), screen(table, "y", segment_by="year"))


def test_a_delta_folder_is_never_read_as_parquet(spark, tmp_path):
    TABLE.assign(part=1).to_parquet(tmp_path, partition_cols=["part"])
    (tmp_path / "_delta_log").mkdir()
    for path in (tmp_path, tmp_path / "part=1", tmp_path / "*" / "*.parquet"):
        for options in ({"engine": "local"}, {"format": "parquet"}, {}):
            with pytest.raises(ScreeningError, match="Delta"):
                screen(path, "y", **options)


@pytest.mark.parametrize(
    ("name", "mark"), [("hudi", ".hoodie/hoodie.properties"), ("iceberg", "metadata/v1.metadata.json")]
)
def test_other_table_formats_are_refused_by_name(tmp_path, name, mark):
    for file in (tmp_path / mark, tmp_path / "data" / "a.parquet"):
        file.parent.mkdir()
        TABLE.to_parquet(file)
    for path in (tmp_path, tmp_path / "data", tmp_path / "data" / "*.parquet"):
        is_whole_iceberg = (name, path) == ("iceberg", tmp_path)
        with pytest.raises(
            ScreeningError, match="no version hint" if is_whole_iceberg else f"stale files.*--format {name}"
        ):
            local(path)


@pytest.mark.slow
def test_only_the_committed_files_of_a_stream_are_read(spark, tmp_path):
    TABLE.assign(part=np.arange(60) % 2).to_parquet(tmp_path / "in.parquet")
    sink, schema = tmp_path / "my sink", spark.read.parquet(str(tmp_path / "in.parquet")).schema
    stream = spark.readStream.schema(schema).parquet(str(tmp_path / "*.parquet")).writeStream.partitionBy("part")
    stream.trigger(availableNow=True).start(str(sink), checkpointLocation=str(tmp_path / "check")).awaitTermination()
    (-TABLE).to_parquet(sink / "part=0" / "stale.parquet")
    for data, options in ((sink, {"engine": "local"}), (sink, {"io": "spark"}), (spark.read.parquet(str(sink)), {})):
        assert_same_scores(screen(data, "y", exclude="part", **options), screen(TABLE, "y"))
    assert_same_scores(local(sink / "part=0"), screen(TABLE[::2], "y"))
    assert "1 stale file" in local(sink).warnings[0]
    next((sink / "part=1").glob("*.parquet")).unlink()
    with pytest.raises(ScreeningError, match="cannot be found"):
        local(sink)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_spark_reads_the_listed_files_and_no_others(spark, tmp_path, kind):
    folder = write_parts(TABLE, tmp_path / "in", [20], kind)
    (folder / f"0.{kind}.bak").write_bytes((folder / f"0.{kind}").read_bytes())
    (folder / f"1.{kind}").rename(folder / f"[1].{kind}")
    (folder / "old_$folder$").touch()
    result = screen(folder, "y", io="spark")
    assert_same_scores(result, screen(TABLE, "y"))
    assert "Left out 1 file" in result.warnings[0]


def test_genomics_formats_are_refused_by_name(tmp_path):
    genotypes = np.random.default_rng(0).choice([0xFF, 0xEF, 0xFB, 0xBF, 0xFE], 5000).astype(np.uint8).tobytes()
    files = {
        "10x/matrix.mtx.gz": gzip.compress(b"%%MatrixMarket matrix coordinate integer general\n2 2 1\n1 1 5\n"),
        "10x/barcodes.tsv.gz": gzip.compress(b"AAAC-1\nAAAG-1\n"),
        "10x/features.tsv.gz": gzip.compress(b"ENSG1\tA\nENSG2\tB\n"),
        "plink/study.bed": b"\x6c\x1b\x01" + genotypes,
        "plink/study.bim": b"1 rs1 0 1 A G\n",
        "plink/study.fam": b"1 1 0 0 1 -9\n",
    }
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content)
    for path, message in (
        ("10x", "10x Genomics.*read_10x_mtx"),
        ("plink", "PLINK.*a .bed file, or a glob"),
        ("plink/study.*", "PLINK"),
    ):
        with pytest.raises(ScreeningError, match=message):
            local(tmp_path / path)


@pytest.mark.parametrize("options", [{}, {"format": "csv"}, {"encoding": "latin-1"}], ids=str)
@pytest.mark.parametrize("values", [range(1, 256), [0xFF, 0xEF, 0xFB], range(1, 12)], ids=str)
def test_no_binary_file_is_read_as_text(tmp_path, values, options):
    TABLE.to_csv(tmp_path / "a", index=False)
    (tmp_path / "b").write_bytes(np.random.default_rng(0).choice(values, 3000).astype(np.uint8).tobytes())
    with pytest.raises(ScreeningError, match="b is not a text table"):
        local(tmp_path, **options)


def test_spark_reads_a_text_file_with_a_hash_in_its_name(spark, tmp_path):
    table = signal_table()
    table.to_csv(tmp_path / "part #1.csv", index=False)
    assert_same_scores(screen(tmp_path / "part #1.csv", "y", io="spark"), screen(table, "y"))
