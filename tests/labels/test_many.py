"""Several labels in one pass."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from tables import ALL, assert_same_scores, awkward_table, signal_table, sources_of

from acs_spark import ScreeningError, ScreeningResult, load, screen
from acs_spark.kernels import sorting

TABLE = awkward_table().assign(
    same=lambda table: (table["y"] * 3) % 2,
    full=np.arange(90) % 4,
    also=np.arange(90) ** 2 % 5,
    word=["no", "yes", None] * 30,
)
LABELS = ["y", "same", "full", "also", "word"]


def assert_each_as_if_alone(result, **options):
    assert result.scores["label"].unique().tolist() == LABELS
    for name, scores in result.scores.groupby("label"):
        alone = screen(TABLE.drop(columns=set(LABELS) - {name}), name, **options)
        assert_same_scores(ScreeningResult(scores, {}), alone)
        assert scores["retained"].tolist() == alone.scores["retained"].tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"measure": ALL, "segments": 3, "repeats": 2, "auxiliary": 9},
        {"measure": ALL, "segment_by": "site", "top_k": 2},
        {"measure": "pearson"},
        {"given": "linear", "categorical": "tied", "fdr": 0.2},
    ],
)
def test_each_label_scores_as_it_does_alone(options):
    assert_each_as_if_alone(screen(TABLE, labels=LABELS, **options), **options)


@pytest.mark.slow
def test_on_every_source_even_when_the_labels_need_segments_of_their_own(spark, tmp_path, monkeypatch):
    monkeypatch.setattr("acs_spark.passes.routes.shuffle.WORK_ITEM_VALUES", 500)
    for data, options in sources_of(TABLE, tmp_path, spark):
        assert_each_as_if_alone(screen(data, labels=LABELS, segments=3, **options), segments=3)


def test_each_feature_is_sorted_once(monkeypatch):
    shapes, sort = [], sorting.sort_cells
    monkeypatch.setattr(sorting, "sort_cells", lambda values, *rest: shapes.append(len(values)) or sort(values, *rest))
    screen(signal_table(), labels="x0,x1,y", measure="dcor,kendall", segments=2)
    assert shapes.count(10) == 1


def test_rules_sets_and_files(tmp_path):
    table = signal_table().eval("z = x7 + x8 / 9").drop(columns="x8")
    result = screen(table, labels=["y", "z"], joint=True, output=tmp_path / "out")
    assert (result.retained_features, result.steps["label"].tolist()) == (["x0", "x7", "x1"], ["y", "y", "z"])
    loaded = load(tmp_path / "out")
    pd.testing.assert_frame_equal(loaded.scores, result.scores)
    assert (loaded.run, list(loaded.scores)[10:]) == (result.run, ["label", "q_value"])
    assert loaded.select(top_k=1).retained_features == ["x0", "x7"]
    assert [line.split()[-1] for line in repr(loaded).splitlines()[2:5]] == ["y", "z", "y"]
    assert (tmp_path / "out" / "report.html").read_text("utf-8").count("<h2>Effects") == 2


@pytest.mark.parametrize(
    ("label", "labels", "message"),
    [("y", "full", "not both"), (None, None, "Give --label"), (None, "y,constant", "'constant' is constant")],
)
def test_mistakes(label, labels, message):
    with pytest.raises(ScreeningError, match=message):
        screen(TABLE, label, labels=labels)


def test_a_label_with_several_columns_is_several_labels():
    table = signal_table(60, 4).rename(columns={"x3": "z"})
    x, y = table.iloc[:, :3], table[["y", "z"]]
    expected = screen(table, labels="y,z")
    for data, label in ((x, y), (table, y), (x, pa.table(y)), (x, pl.from_pandas(y)), (x, y.to_records(index=False))):
        result = screen(data, label)
        assert_same_scores(result, expected)
        assert list(result.run["labels"]) == ["y", "z"]
    for label in (y.to_numpy(), y.to_numpy().tolist()):
        result = screen(table, label)
        assert_same_scores(result, expected)
        assert list(result.run["labels"]) == ["label0", "label1"]
