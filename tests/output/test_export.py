"""--export."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse
from tables import assert_same_scores, nested_table, signal_table, sources_of, write_parts

from acs_spark import ScreeningError, load, screen
from acs_spark.cli import main
from acs_spark.output.export.reduced_table import ReducedTable

TABLE = signal_table().assign(id=lambda table: table.index + 2**55, code=lambda table: table.index.map("{:05}".format))
TABLE.loc[[3, 8], "y"] = TABLE.loc[[4, 8], "x0"] = np.nan
OPTIONS = {"top_k": 2, "features": "x*", "keep": "id,code", "where": "x5 > -1"}
REDUCED = TABLE.query("x5 > -1")[["x0", "x1", "y", "id", "code"]].reset_index(drop=True)


@pytest.mark.slow
def test_every_source_gives_the_same_table(spark, tmp_path):
    for at, (source, options) in enumerate([(TABLE, {}), *sources_of(TABLE, tmp_path, spark)]):
        result = screen(source, "y", export=tmp_path / f"{at}", **OPTIONS, **options)
        assert result.retained_features == ["x0", "x1"]
        pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / f"{at}"), REDUCED)
        assert pq.read_table(tmp_path / f"{at}")["x0"].null_count == REDUCED["x0"].isna().sum()
    assert len(list((tmp_path / "1").glob("*.parquet"))) == 2  # one for each task
    assert spark.read.parquet(str(tmp_path / "1")).count() == len(pl.read_parquet(tmp_path / "1")) == len(REDUCED)


@pytest.mark.slow
def test_spark_writes_where_only_it_can(spark, tmp_path):
    TABLE.to_parquet(tmp_path / "t.parquet")
    arguments = ["--input", tmp_path / "t.parquet", "--label", "y", "--top-k", 2, "--features", "x*", "--io", "spark"]
    arguments += ["--keep", "id", "code", "--where", "x5 > -1", "--export", tmp_path / "small", "--overwrite"]
    for _ in range(2):
        assert main(list(map(str, arguments))) == 0
        pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "small"), REDUCED)


@pytest.mark.slow
def test_expanded_features_and_a_label_table(spark, tmp_path):
    nested, flat = nested_table()
    pq.write_table(nested.drop_columns("y").append_column("key", [np.arange(240) % 50]), tmp_path / "t.parquet")
    labels = pd.DataFrame({"key": np.arange(49), "y": flat["y"][:49], "name": "n"})
    for at, source in enumerate([tmp_path / "t.parquet", spark.read.parquet(str(tmp_path / "t.parquet"))]):
        options = {"expand": "auto", "top_k": 99, "label_file": labels, "keep": "key,name,clicks"}
        result = screen(source, "y", export=tmp_path / f"{at}", **options)
        found = pq.read_table(tmp_path / f"{at}")
        assert found.schema.names == [*result.retained_features, "y", "key", "name", "clicks"]
        assert (found["clicks"].to_pylist(), found["key"].to_pylist()) == (
            nested["clicks"].to_pylist(),
            list(np.arange(240) % 50),
        )
        again = screen(found, "y", features=result.retained_features).scores.set_index("feature")["score"]
        assert again[result.scores["feature"]].tolist() == pytest.approx(result.scores["score"].tolist())


@pytest.mark.slow
def test_a_plain_scan_keeps_spark_s_timestamps(spark, tmp_path):
    spark.range(50).selectExpr("id AS x", "id % 7 AS y", "timestamp_seconds(id) AS at").write.parquet(
        str(tmp_path / "t")
    )
    for at, source in enumerate([tmp_path / "t", spark.read.parquet(str(tmp_path / "t"))]):
        assert screen(source, "y", export=tmp_path / f"{at}", keep="at").run["plan"]["route"] == "columns"
        assert spark.read.parquet(str(tmp_path / f"{at}")).where("at = timestamp_seconds(x)").count() == 50


def test_entries_of_arrays_and_matrices_become_columns(tmp_path):
    x, y = TABLE.iloc[:, :12].fillna(0).to_numpy(), TABLE["y"].to_numpy()
    pd.DataFrame({"v": list(x), "y": y}).to_parquet(tmp_path / "t.parquet")
    sources = [(tmp_path / "t.parquet", "y"), (pd.DataFrame({"v": list(x), "y": y}), "y"), (sparse.csr_matrix(x), y)]
    for at, (source, label) in enumerate(sources):
        where = f"{'y' if at < 2 else 'label'} > 0"
        result = screen(source, label, top_k=3, where=where, engine="local", export=tmp_path / f"{at}")
        found = pd.read_parquet(tmp_path / f"{at}")
        assert list(found)[:3] == result.retained_features
        assert (found.to_numpy() == np.column_stack([x[:, result.retained_indices], y])[y > 0]).all()


def test_files_of_different_widths_get_one_type_and_survival_keeps_its_event(tmp_path):
    (tmp_path / "t").mkdir()
    table = pd.DataFrame({"x": np.arange(80) % 9, "time": np.arange(80) + 1.0, "died": np.arange(80) % 3 > 0})
    table[:40].astype({"x": "uint8"}).to_parquet(tmp_path / "t" / "0.parquet", index=False)
    table[40:].astype({"x": float}).to_parquet(tmp_path / "t" / "1.parquet", index=False)
    screen(tmp_path / "t", "time", event="died", engine="local", export=tmp_path / "small")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "small"), table.astype({"x": float}))


def command(folder, export, *more):
    return main(list(map(str, ["--input", folder, "--label", "y", "--engine", "local", "--export", export, *more])))


def test_it_is_written_whole_or_not_at_all(tmp_path, monkeypatch, capsys):
    folder, export = write_parts(TABLE, tmp_path / "t", [100]), tmp_path / "small"
    assert command(folder, export, "--top-k", 1) == 0
    before, rows = {path.name: path.read_bytes() for path in export.iterdir()}, ReducedTable.rows

    def failing(self, batches):
        yield from rows(self, batches)
        raise OSError("No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(ReducedTable, "rows", failing)
        assert command(folder, export, "--overwrite", "--output", tmp_path / "out") == 2
    assert "No space left on device. Choose another --export" in capsys.readouterr().err
    assert {path.name: path.read_bytes() for path in export.iterdir()} == before
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out", "small", "t"]
    assert_same_scores(load(tmp_path / "out"), screen(TABLE, "y"))
    assert command(folder, export, "--overwrite", "--top-k", 3) == 0
    assert pd.read_parquet(export).shape == (400, 4)


@pytest.mark.parametrize(
    ("export", "more", "message"),
    [
        ("t", [], "overlaps"),
        ("t/small", [], "overlaps"),
        ("link", [], "overlaps"),
        (".", [], "overlaps"),
        ("labels", ["--label-file", "labels", "--id", "id"], "overlaps"),
        ("out/small", ["--output", "out"], "overlaps"),
        ("labels", [], "is not just an export"),
        ("labels/0.parquet", [], "is a file"),
        ("small", ["--keep", "cod"], "Did you mean 'code'"),
    ],
)
def test_nothing_else_is_ever_replaced(tmp_path, monkeypatch, capsys, export, more, message):
    monkeypatch.chdir(tmp_path)
    for name in ("t", "labels"):
        write_parts(TABLE, tmp_path / name, [100])
    (tmp_path / "link").symlink_to("t")
    before = sorted(tmp_path.rglob("*"))
    assert command("t", export, "--overwrite", *more) == 2
    assert message in capsys.readouterr().err
    assert sorted(tmp_path.rglob("*")) == before


def test_a_frame_s_own_folder_is_refused(spark, tmp_path):
    screen(TABLE, "y", export=tmp_path / "small")
    frame = spark.read.parquet(str(tmp_path / "small"))
    for source in (frame, frame.where("x0 > 0")):
        with pytest.raises(ScreeningError, match="overlaps"):
            screen(source, "y", export=tmp_path / "small" / "smaller")
    with pytest.raises(ScreeningError, match="--keep names more columns for --export"):
        screen(TABLE, "y", keep="id")


def test_a_failed_export_says_which_run_each_folder_holds(tmp_path, monkeypatch, capsys):
    folder, export, output = write_parts(TABLE, tmp_path / "t", [100]), tmp_path / "small", tmp_path / "out"
    assert command(folder, export, "--output", output) == 0
    first_run = load(output).run["export"]["run_id"]

    def failing(self, batches):
        raise OSError("No space left on device")

    monkeypatch.setattr(ReducedTable, "rows", failing)
    assert command(folder, export, "--output", output, "--overwrite") == 2
    assert f"{export} still holds the export of an earlier run" in capsys.readouterr().err
    assert {path.name.split("-")[2][:8] for path in export.glob("*.parquet")} == {first_run}
    assert load(output).run["export"]["run_id"] != first_run
    assert "export" not in load(output).select(top_k=1).run


@pytest.mark.parametrize(
    "codes",
    [["250.1", "250.10"], ["250", "250.0"], ["+4912", "4912"], ["1E5", "100000"], ["01.5", "1.5"], ["-007", "7"]],
)
def test_codes_that_look_like_numbers_are_kept_as_they_are_spelled(tmp_path, codes):
    table = signal_table(60).assign(code=codes * 30, plain=[1.5, 2.25] * 30)
    table.to_csv(tmp_path / "t.csv", index=False)
    screen(tmp_path / "t.csv", "y", engine="local", features="x*", keep="code,plain", export=tmp_path / "small")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "small")[["code", "plain"]], table[["code", "plain"]])


def test_prices_stay_numbers_with_a_notice_that_shows_how_to_keep_their_text(tmp_path):
    signal_table(60).assign(price=["2.50", "3.25"] * 30).to_csv(tmp_path / "t.csv", index=False)
    options = {"engine": "local", "features": "x*", "keep": "price"}
    result = screen(tmp_path / "t.csv", "y", export=tmp_path / "small", **options)
    assert pd.read_parquet(tmp_path / "small")["price"][0] == 2.5
    assert "'price' as numbers, without their trailing zeros" in result.warnings[-1]
    screen(tmp_path / "t.csv", "y", export=tmp_path / "text", categorical="price", **options)
    assert pd.read_parquet(tmp_path / "text")["price"][0] == "2.50"


def test_spark_reads_every_kept_type_and_a_notice_names_each_change(spark, tmp_path):
    stamps = pa.array(np.arange(60) * 1000, pa.timestamp("ns", "UTC"))
    kept = {
        "clock": pa.array(np.arange(60, dtype=np.int32), pa.time32("s")),
        "visit": pa.StructArray.from_arrays([stamps, pa.array(np.arange(60, dtype=np.uint64))], ["at", "n"]),
        "visits": pa.ListArray.from_arrays(np.arange(61), stamps),
        "fine": pa.array(np.arange(60), pa.timestamp("ns")),
    }
    table = pa.table(dict(signal_table(60)) | kept)
    result = screen(table, "y", features="x*", keep=list(kept), export=tmp_path / "small", output=tmp_path / "out")
    found = spark.read.parquet(str(tmp_path / "small")).selectExpr("clock", "unix_micros(visit.at)", "size(visits)")
    assert tuple(found.collect()[7]) == ("00:00:07", 7, 1)
    assert load(tmp_path / "out").warnings == result.warnings
    assert [note.split(" with ")[0] for note in result.warnings] == ["The export has 'clock'", "The export has 'fine'"]


def test_kept_columns_of_a_label_file_and_of_a_european_file(tmp_path):
    table = signal_table(60).assign(id=range(60), weight=[1.5, 2.25] * 30, smokes=[True, False] * 30)
    table.drop(columns="y").to_csv(tmp_path / "t.csv", index=False, sep=";", decimal=",")
    labels = table[["id", "y"]].assign(code=["250.1", "250.10"] * 30, dose=[0.5, 1.25] * 30)
    labels.to_csv(tmp_path / "labels.csv", index=False)
    options = {"label_file": tmp_path / "labels.csv", "features": "x*", "keep": "weight,smokes,code,dose"}
    screen(tmp_path / "t.csv", "y", engine="local", export=tmp_path / "small", **options)
    expected = table[["weight", "smokes"]].join(labels[["code", "dose"]])
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "small")[list(expected)], expected)
