"""Many wide files are opened with footers that are cut down to the wanted columns."""

import contextlib

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyarrow import fs
from tables import assert_same_scores, signal_table

from acs_spark import ScreeningError, screen
from acs_spark.sources.parquet.footers import Opener
from acs_spark.sources.parquet.raw_footer import RawFooter, UnusualFooter

FILES, ROWS = 34, 4
WIDE = signal_table(FILES * ROWS, 200)
TYPED = pa.table(
    {
        "float": [1.5, None, 3.0],
        "flag": [True, False, None],
        "text": ["a", "é", None],
        "large": pa.array(["a", "b", "c"], pa.large_string()),
        "ordered": pa.DictionaryArray.from_arrays([1, 0, 1], ["low", "high"], ordered=True),
        "duration": pa.array([1, 2, 3], pa.duration("ms")),
        "zoned": pa.array([1, 2, 3], pa.timestamp("us", "Asia/Tokyo")),
        "decimal": pa.array([1, 2, 3], pa.decimal128(9, 2)),
        "unsigned": pa.array([1, 2, 2**64 - 1], pa.uint64()),
        "empty": pa.nulls(3),
    }
)


def write_files(table, folder, change=lambda index, part: part):
    for index in range(FILES):
        change(index, table[index * ROWS : (index + 1) * ROWS]).to_parquet(folder / f"{index:02}.parquet")


def open_second(paths, names):
    opener = Opener(fs.LocalFileSystem(), names)
    return [opener.open(str(path)) for path in paths][1]


def read(file, names):
    return file.reader.read_all(file.positions.leaves(names))


@pytest.mark.parametrize("names", [*([name] for name in TYPED.column_names), ["float", "flag", "zoned", "empty"]])
@pytest.mark.parametrize(
    "writing",
    [{}, {"row_group_size": 1, "write_page_index": True}, {"store_schema": False, "version": "1.0"}],
    ids=["plain", "row groups", "no Arrow schema"],
)
def test_an_excerpt_reads_as_the_whole_footer_does(names, writing, tmp_path):
    paths = [tmp_path / "a", tmp_path / "b"]
    pq.write_table(TYPED[:1], paths[0], **writing)
    pq.write_table(TYPED, paths[1], **writing)
    file = open_second(paths, names)
    assert file.metadata.num_columns == len(names)
    assert read(file, names).equals(pq.ParquetFile(paths[1]).read(names))


def test_an_excerpt_of_sparks_files(spark, tmp_path):
    spark.range(0, 6, 1, 2).selectExpr("id", "id / 2 x", "string(id) s").write.parquet(str(tmp_path / "t"))
    file = open_second(sorted((tmp_path / "t").glob("*.parquet")), ["id", "s"])
    assert file.metadata.num_columns == 2
    assert read(file, ["id", "s"]).to_pydict() == {"id": [3, 4, 5], "s": ["3", "4", "5"]}


@pytest.mark.parametrize(
    "other",
    [
        pa.table({"b": [1], "a": [2]}),
        pa.table({"a": [2], "b": pa.array([1], pa.duration("s"))}),
        pa.table({"a": [{"p": 1, "q": 2}], "b": [1]}),
    ],
    ids=["order", "Arrow type", "nested"],
)
def test_a_file_with_another_schema_keeps_its_whole_footer(other, tmp_path):
    pq.write_table(pa.table({"a": [5], "b": [6]}), tmp_path / "a")
    pq.write_table(other, tmp_path / "b")
    assert read(open_second([tmp_path / "a", tmp_path / "b"], ["b"]), ["b"]).equals(other.select(["b"]))


def test_a_list_column_is_not_mistaken_for_a_flat_one(tmp_path):
    table = pa.table({"list": [[1, 2]], "b": [6]})
    for name in "ab":
        pq.write_table(table, tmp_path / name)
    assert read(open_second([tmp_path / "a", tmp_path / "b"], ["b"]), ["b"]).equals(table.select(["b"]))


def test_a_damaged_footer_is_never_read_past_its_end():
    sink = pa.BufferOutputStream()
    pq.write_table(TYPED, sink, store_schema=False)
    whole = sink.getvalue().to_pybytes()
    length, random = int.from_bytes(whole[-8:-4], "little"), np.random.default_rng(0)
    footer = whole[-8 - length : -8]

    def parse(data):
        return RawFooter(pa.BufferReader(b"PAR1" + data + len(data).to_bytes(4, "little") + b"PAR1"))

    for stop in range(length):
        with pytest.raises(UnusualFooter):
            parse(footer[:stop])
    for _ in range(2000):
        damaged = np.frombuffer(footer, np.uint8).copy()
        damaged[random.integers(length, size=2)] = random.integers(256, size=2)
        with contextlib.suppress(UnusualFooter):
            assert parse(damaged.tobytes()).excerpt([0], None).size < length + 100


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"segments": 2}, {"exclude": "x1*"}, {"given": "x0"}, {"joint": True}], ids=str)
def test_many_wide_files_score_as_their_table(options, tmp_path):
    write_files(WIDE, tmp_path)
    assert_same_scores(screen(tmp_path, "y", engine="local", **options), screen(WIDE, "y", **options))


@pytest.mark.slow
def test_many_wide_files_on_spark_with_an_ordered_label(spark, tmp_path):
    table = WIDE.assign(y=pd.qcut(WIDE["y"], 3, labels=["low", "middle", "high"]))
    write_files(table, tmp_path)
    assert_same_scores(screen(tmp_path, "y", engine="spark", measure="kendall"), screen(table, "y", measure="kendall"))


def test_many_wide_files_whose_label_names_their_folders(tmp_path):
    table = WIDE.assign(y=np.arange(len(WIDE)) // ROWS + 10)
    table.to_parquet(tmp_path, partition_cols=["y"], index=False)
    assert_same_scores(screen(tmp_path, "y", engine="local"), screen(table, "y"))


@pytest.mark.slow
def test_one_of_many_wide_files_differs(tmp_path):
    write_files(WIDE, tmp_path, lambda index, part: part.iloc[:, ::-1] if index == 9 else part)
    assert_same_scores(screen(tmp_path, "y", engine="local"), screen(WIDE, "y"))
    write_files(WIDE, tmp_path, lambda index, part: part.drop(columns="x150") if index == 9 else part)
    with pytest.raises(ScreeningError, match=r"09\.parquet.*x150"):
        screen(tmp_path, "y", engine="local")


def test_one_of_many_wide_files_is_cut_short(tmp_path):
    write_files(WIDE, tmp_path)
    path = tmp_path / "09.parquet"
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ScreeningError, match=r"09\.parquet"):
        screen(tmp_path, "y", engine="local")
