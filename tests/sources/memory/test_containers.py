"""Labels in any container, any names that pandas allows, saved indexes, and Polars."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse
from tables import PAPER, assert_same_scores, signal_table

from acs_spark import score_func, screen

TABLE = signal_table(40, 3)
X = TABLE.drop(columns="y")
CODES = np.digitize(TABLE["y"], [0, 1.5])
GAPS = np.arange(40) % 9 == 0
VALUES = [None if gap else int(code) for code, gap in zip(CODES, GAPS, strict=True)]
LEVELS = ["low", "mid", "high"]
WORDS = [None if code is None else LEVELS[code] for code in VALUES]
FLOATS = np.array(VALUES, float)
EXPECTED = screen(X, FLOATS, measure=PAPER)
ORDERED = pd.Categorical(WORDS, LEVELS, ordered=True)

LABELS = {
    "list": VALUES,
    "tuple": tuple(FLOATS),
    "list with pd.NA": [pd.NA if value is None else value for value in VALUES],
    "column": FLOATS[:, None],
    "list of rows": [[value] for value in VALUES],
    "sparse column": sparse.csr_matrix(FLOATS[:, None]),
    "masked": np.ma.masked_array(CODES, GAPS),
    "masked column": np.ma.masked_array(CODES, GAPS)[:, None],
    "big-endian": FLOATS.astype(">f4"),
    "objects": np.array(VALUES, object),
    "Int64": pd.array(VALUES, "Int64"),
    "index": pd.Index(FLOATS),
    "frame": pd.DataFrame({"target": FLOATS}),
    "Arrow-backed": pd.Series(VALUES, dtype="int8[pyarrow]"),
    "ordered": ORDERED,
    "ordered numbers": pd.Series(ORDERED.rename_categories([30, 10, 20])),
    "intervals": pd.cut(FLOATS, 3),
    "dates": np.array([None if value is None else datetime.date(2020, 1, 1 + value) for value in VALUES], "M8[D]"),
    "durations": pd.to_timedelta(FLOATS, "h"),
    "Arrow": pa.chunked_array([VALUES[:9], VALUES[9:]]),
    "Arrow table": pa.table({"target": VALUES}),
    "Arrow ordered": pa.array(ORDERED),
    "Polars": pl.Series(VALUES),
    "Polars frame": pl.DataFrame({"target": VALUES}),
    "Polars Enum": pl.Series(WORDS, dtype=pl.Enum(LEVELS)),
}


@pytest.mark.parametrize("name", LABELS)
def test_a_label_keeps_its_gaps_and_its_order(name):
    assert_same_scores(screen(X, LABELS[name], measure=PAPER), EXPECTED)


@pytest.mark.parametrize(
    "convert",
    [
        lambda words: np.ma.masked_array(np.array(words, "S4"), GAPS),
        lambda words: pd.array(words, "string"),
        lambda words: pa.array(words, pa.string_view()),
        lambda words: pl.Series(words, dtype=pl.Categorical),
    ],
)
def test_a_label_of_words(convert):
    assert_same_scores(screen(X, convert(WORDS)), screen(X, FLOATS, label_type="classes"))


def test_an_ordered_column_keeps_its_order_in_every_table(spark, tmp_path):
    table = X.assign(y=ORDERED)
    table.to_parquet(tmp_path / "pandas.parquet", row_group_size=3)
    frame = pl.from_pandas(X).with_columns(y=LABELS["Polars Enum"])
    frame.write_parquet(tmp_path / "polars.parquet", row_group_size=3)
    for data in (table, pa.table(table), frame, frame.lazy(), *tmp_path.iterdir()):
        result = screen(data, "y", measure=PAPER)
        assert_same_scores(result, EXPECTED)
        assert result.run["label_coding"] == {"low": 0, "mid": 1, "high": 2}
    assert screen(table[table["y"] != "mid"], "y").run["label_coding"] == {"low": 0, "high": 1}


def test_the_label_is_not_its_own_feature(spark):
    expected, polars, frame = screen(TABLE, "y"), pl.from_pandas(TABLE), spark.createDataFrame(TABLE)
    for data, label in (
        *((TABLE, label) for label in (TABLE.y, TABLE.y.to_numpy(), TABLE[["y"]], 2 * TABLE.y)),
        (pa.table(TABLE), pa.table(TABLE)["y"]),
        (polars, polars["y"]),
        (polars, pl.col("y")),
        (frame, frame.y),
    ):
        assert_same_scores(screen(data, label), expected)
    assert score_func(TABLE, TABLE.y)[0][-1] == pytest.approx(1)


@pytest.mark.parametrize(
    "names",
    [
        [3, 2, 1, 0],
        [0.5, -1.0, np.nan, 2.5],
        [1, "1", None, b"y"],
        ["a", "0", "b", 0],
        pd.date_range("2020", periods=4),
        pd.MultiIndex.from_product([["a", "b"], [1, 2]]),
        pd.interval_range(0, 4),
    ],
    ids=lambda names: str(names[-1]),
)
def test_any_names_that_pandas_allows(names):
    table, label = TABLE.set_axis(names, axis=1), names[-1]
    result = screen(table, label, top_k=2, exclude=[names[2]])
    assert_same_scores(result, screen(TABLE, "y", exclude="x2"), names=False)
    for keep in (label, [label]):
        pd.testing.assert_frame_equal(result.transform(table, keep=keep), table.iloc[:, [*result.retained_indices, 3]])


def test_polars_frames_are_transformed_by_name():
    frame = pl.from_pandas(TABLE.rename(columns={"x0": "^x.*$"}))
    result = screen(frame, "y", top_k=2)
    for data in (frame[:, ::-1], frame[:, ::-1].lazy()):
        kept = result.transform(data, keep="y")
        assert type(kept) is type(data)
        assert kept.lazy().collect().equals(frame[:, [*result.retained_indices, 3]])
    arrays = pl.DataFrame({"y": TABLE["y"], "v": X.to_numpy()})
    assert screen(arrays, "y", top_k=1, exclude="v[0]").transform(arrays)["v"].to_list() == X[["x1"]].values.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("names", [["row"], [None], ["row", None]])
def test_a_saved_index_is_no_feature(spark, tmp_path, names):
    table, path = TABLE.sort_values("y"), tmp_path / "t.parquet"
    table.set_index([np.arange(40) ** (2 + level) for level in range(len(names))]).rename_axis(names).to_parquet(path)
    frame, expected = spark.read.parquet(str(path)), screen(table, "y")
    for data, options in (
        (path, {"engine": "local"}),
        (path, {"io": "spark"}),
        (pa.parquet.read_table(path), {}),
        (frame, {}),
        (frame.where("y < 99"), {}),
    ):
        result = screen(data, "y", **options)
        assert_same_scores(result, expected)
        assert "saved index" in result.warnings[0]
    assert screen(path, "y", engine="local", features=frame.columns[-1]).run["sizes"]["features"] == 1


def test_spreadsheet_errors_among_numbers_are_missing():
    result = screen(TABLE.assign(x0=TABLE["x0"].astype(object).mask(GAPS, "#DIV/0!")), "y")
    assert_same_scores(result, screen(TABLE.assign(x0=TABLE["x0"].mask(GAPS)), "y"))
    assert result.warnings == ["Counted 5 spreadsheet errors as missing, in 'x0'."]
