"""What a result offers."""

import numpy as np
import pandas as pd
import pytest
from chispa import assert_df_equality
from numpy.testing import assert_allclose, assert_array_equal
from tables import PAPER, signal_table

import acs_spark
from acs_spark import ScreeningError, screen

TABLE = signal_table()


def test_choose_again_without_scanning(tmp_path):
    first = screen(TABLE, "y", measure=PAPER, auxiliary=50, output=tmp_path / "out")
    loaded = acs_spark.load(tmp_path / "out")
    pd.testing.assert_frame_equal(loaded.scores, first.scores)
    assert loaded.run == first.run
    for rule in ({"top_k": 3}, {"fdr": 0.1, "fdr_method": "by"}, {"auxiliary": 50}, {}):
        again, direct = loaded.select(**rule), screen(TABLE, "y", measure=PAPER, **rule)
        pd.testing.assert_frame_equal(again.scores, direct.scores)
        assert (again.retained_features, again.run["options"]) == (direct.retained_features, direct.run["options"])
    assert loaded.run == first.run
    with pytest.raises(ScreeningError, match="Screen again with --auxiliary 9"):
        loaded.select(auxiliary=9)


def test_transform(spark):
    result, frame = screen(TABLE, "y", top_k=2, exclude="x0"), spark.createDataFrame(TABLE)
    kept = result.retained_features
    pd.testing.assert_frame_equal(result.transform(TABLE), TABLE[kept])
    assert_df_equality(result.transform(frame, keep="y"), frame.select(*kept, "y"))
    assert_array_equal(result.transform(TABLE.to_numpy()), TABLE[kept])
    with pytest.raises(ScreeningError, match="'x1' is not in the input"):
        result.transform(TABLE.drop(columns="x1"))


def test_transform_of_an_array_column(spark):
    table = pd.DataFrame({"v.w": TABLE.iloc[:, :4].to_numpy().tolist(), "y": TABLE["y"]})
    result = screen(table, "y", top_k=1, exclude="v.w[0]")
    assert_array_equal(np.stack(result.transform(table)["v.w"]), TABLE[["x1"]])
    assert_df_equality(
        result.transform(spark.createDataFrame(table)),
        spark.createDataFrame(TABLE).selectExpr("array(x1) AS `v.w`"),
        ignore_nullable=True,
    )


def test_notebook_display_and_plot():
    result = screen(signal_table(400, 60).rename(columns={"x0": "<b>"}), "y", top_k=30)
    html = result._repr_html_()
    assert html.count("<tr>") == 21
    assert "&lt;b&gt;" in html
    lines = {line.get_label(): line for line in result.plot().lines}
    assert_allclose(lines["retained"].get_ydata(), result.scores["score"].nlargest(30))
    assert lines["cut-off"].get_xdata()[0] == 30.5
