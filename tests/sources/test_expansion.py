"""--expand, against the same values as plain columns."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.ml.linalg import Vectors
from tables import assert_same_scores, nested_table, signal_table

from acs_spark import ScreeningError, limits, screen
from acs_spark.sources.parquet.column_scans import ColumnScans

NESTED, FLAT = nested_table()


def written(table, folder):
    folder.mkdir()
    for at, start in enumerate(range(0, len(table), 90)):
        pq.write_table(table[start : start + 90], folder / f"{at}.parquet", row_group_size=40)
    return folder


@pytest.mark.slow
def test_every_source_gives_the_plain_columns_scores(spark, tmp_path):
    folder, expected = written(NESTED, tmp_path / "t"), screen(FLAT, "y", segments=2)
    for source, options in (
        (NESTED, {}),
        (folder, {"engine": "local"}),
        (folder, {}),
        (spark.read.parquet(str(folder)), {}),
    ):
        result = screen(source, "y", expand="auto", segments=2, **options)
        assert_same_scores(result, expected, tolerance=1e-9)
        assert "'user.home.city'" in result.warnings[0]


@pytest.mark.parametrize(
    "options",
    [
        {"categorical": "auto"},
        {"given": "user.age,day", "measure": "pearson"},
        {"joint": True},
        {"label": "user.age"},
        {"partitioning": "striped"},
        {"features": "clicks[*]"},
    ],
)
def test_what_is_inside_can_have_any_role(tmp_path, options):
    options = {"label": "y"} | options
    expected = screen(FLAT, **options | {"partitioning": None})
    assert_same_scores(
        screen(written(NESTED, tmp_path / "t"), expand="auto", engine="local", **options), expected, tolerance=1e-9
    )


def test_a_column_s_name_stands_for_all_inside_it():
    result = screen(NESTED, "y", expand="user,v,clicks", features="user,clicks", exclude="clicks[mail]")
    assert result.scores["feature"].tolist() == [
        "user.age",
        "user.home.size",
        "user.joined",
        "clicks[ad]",
        "clicks[it's]",
    ]


def test_only_the_keys_of_the_kept_rows_count():
    result = screen(NESTED, "y", expand="clicks", where="clicks['mail'] IS NULL", features="clicks")
    assert result.scores["feature"].tolist() == ["clicks[ad]", "clicks[it's]"]


def test_the_notice_on_skipped_columns_names_it():
    assert "--expand auto" in screen(NESTED, "y").warnings[0]
    assert "--expand found no struct" in screen(signal_table(), "y", expand="auto").warnings[0]


def test_pandas_and_polars_objects():
    table = NESTED.select(["user", "v", "day", "at", "y"])
    expected = screen(table, "y", expand="auto")
    for source in (table.to_pandas(), pl.from_arrow(table)):
        assert_same_scores(screen(source, "y", expand="auto"), expected, tolerance=1e-9)


def test_dates_in_text_files_and_in_partitions(tmp_path):
    table = NESTED.select(["day", "at", "x", "y"]).to_pandas().assign(note="2024-01-01 or so")
    expected = screen(FLAT[["day", "at", "x", "y"]], "y")
    table.to_csv(tmp_path / "t.csv", index=False)
    assert_same_scores(screen(tmp_path / "t.csv", "y", expand="auto", engine="local"), expected, tolerance=1e-9)
    table.to_parquet(tmp_path / "hive", partition_cols=["day"])
    by_day = screen(tmp_path / "hive", "y", expand="auto", features="day", engine="local")
    assert by_day.scores["score"][0] == pytest.approx(expected.scores["score"][0])
    with pytest.raises(ScreeningError, match="takes 'note' for dates"):
        screen(tmp_path / "t.csv", "y", expand="note", engine="local")


@pytest.mark.slow
def test_several_ml_vectors(spark, tmp_path):
    x = signal_table(60, 5).round(0).to_numpy()
    rows = [
        (Vectors.dense(row[:2]), Vectors.sparse(3, {at: v for at, v in enumerate(row[2:5]) if v}), float(row[5]))
        for row in x
    ]
    frame = spark.createDataFrame(rows, ["a", "b", "y"])
    frame.write.parquet(str(tmp_path / "t"))
    with pytest.raises(ScreeningError, match="--expand auto"):
        screen(frame, "y")
    for source in (frame, tmp_path / "t"):
        assert_same_scores(screen(source, "y", expand="auto"), screen(x[:, :5], x[:, 5]), names=False)


def test_transform_takes_the_same_values_from_any_table(spark, tmp_path):
    result, folder = screen(NESTED, "y", expand="auto", top_k=99), written(NESTED, tmp_path / "t")
    expected = FLAT[[*result.retained_features, "y"]]
    for reduced in (
        result.transform(NESTED, keep="y").to_pandas(),
        result.transform(folder, keep="y"),
        result.transform(spark.read.parquet(str(folder)), keep="y")
        .toPandas()
        .sort_values("y")
        .set_axis(FLAT.sort_values("y").index)
        .sort_index(),
        result.transform(FLAT, keep="y"),
    ):
        pd.testing.assert_frame_equal(reduced.astype(float), expected.astype(float))
    result = screen(plain := NESTED.drop_columns("clicks"), "y", expand="auto", top_k=99)
    for reduced in (result.transform(plain.to_pandas()), result.transform(pl.from_arrow(plain)).to_pandas()):
        pd.testing.assert_frame_equal(reduced.astype(float), FLAT[result.retained_features].astype(float))
    with pytest.raises(ScreeningError, match="is not in the input"):
        result.transform(NESTED.drop_columns("user"))


def test_a_map_of_identifiers_is_refused_until_it_is_left_out(monkeypatch):
    monkeypatch.setattr(limits, "MAP_KEYS", 2)
    with pytest.raises(ScreeningError, match="'clicks' has more than the limit of 2 distinct keys"):
        screen(NESTED, "y", expand="auto")
    assert "user.age" in set(screen(NESTED, "y", expand="auto", exclude="clicks").scores["feature"])
    monkeypatch.setattr(limits, "EXPANDED_COLUMNS", 2)
    with pytest.raises(ScreeningError, match="more than the limit of 2 columns"):
        screen(NESTED, "y", expand="v")


def test_a_field_that_only_a_later_file_has_is_not_lost(tmp_path):
    for name, fields in (("0", "a"), ("1", "ab")):
        rows = [{"s": dict.fromkeys(fields, at), "y": at % 3} for at in range(20)]
        pq.write_table(pa.Table.from_pylist(rows), tmp_path / f"{name}.parquet")
    with pytest.raises(ScreeningError, match=r"adds 's\.b'"):
        screen(tmp_path, "y", expand="s", engine="local")


@pytest.mark.parametrize(
    ("table", "expand", "message"),
    [
        (NESTED, "x", "no struct, map, array, date or timestamp"),
        (NESTED, "usr", "Did you mean 'user'"),
        (NESTED.append_column("user.age", NESTED["x"]), "user", "once it is expanded, is named 'user.age'"),
    ],
)
def test_what_is_refused(table, expand, message):
    with pytest.raises(ScreeningError, match=message):
        screen(table, "y", expand=expand)


def test_a_field_whose_name_looks_like_a_spark_variable_has_its_own_values(spark, tmp_path):
    y = np.arange(60.0)
    inside = pa.StructArray.from_arrays([y % 7, y], ["p", "p${u}"])
    pq.write_table(pa.table({"s": inside, "y": y}), tmp_path / "t.parquet")
    frame = spark.read.parquet(str(tmp_path / "t.parquet")).where("rand(0) < 2")
    assert screen(frame, "y", expand="s", top_k=1).retained_features == ["s.p${u}"]


def deep_struct(values, depth):
    for _ in range(depth):
        values = pa.StructArray.from_arrays([values], ["a"])
    return values


@pytest.mark.parametrize(
    ("column", "reason"),
    [
        (
            pa.array([[({"a": 1}, 2.0)]] * 30, pa.map_(pa.struct([("a", pa.int32())]), pa.float64())),
            "keys are not plain",
        ),
        (deep_struct(pa.array(np.arange(30.0)), 300), "deeper than the limit of 100"),
    ],
    ids=["struct keys", "300 deep"],
)
def test_a_column_that_cannot_be_opened_is_skipped_or_refused_with_the_reason(tmp_path, column, reason):
    table = pa.table({"x": np.arange(30) % 7, "y": np.arange(30.0), "odd": column})
    pq.write_table(table, tmp_path / "t.parquet", store_schema=False)
    for source in (table, tmp_path / "t.parquet"):
        assert screen(source, "y", engine="local").retained_features == ["x"]
        assert reason in screen(source, "y", engine="local", expand="auto").warnings[0]
        with pytest.raises(ScreeningError, match=reason):
            screen(source, "y", engine="local", expand="odd")


def test_a_sparse_map_is_never_held_as_all_its_columns(tmp_path, monkeypatch):
    rows, keys = 5000, 2000
    random = np.random.default_rng(0)
    clicks = pa.MapArray.from_arrays(np.arange(rows + 1), pa.array(np.arange(rows) % keys), random.normal(size=rows))
    pq.write_table(pa.table({"clicks": clicks, "y": random.normal(size=rows)}), tmp_path / "t.parquet")
    widths, scan = [], ColumnScans._scan

    def recorded(self, choices, **settings):
        widths.append(sum(map(len, choices)))
        return scan(self, choices, **settings)

    monkeypatch.setattr(ColumnScans, "_scan", recorded)
    screen(tmp_path / "t.parquet", "y", expand="clicks", measure="pearson", engine="local")
    assert sum(widths) == keys
    assert max(widths) * rows <= 2**22
