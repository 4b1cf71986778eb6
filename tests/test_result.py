"""What a result offers."""

import anndata
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from chispa import assert_df_equality
from numpy.testing import assert_allclose, assert_array_equal
from pyspark.ml.linalg import Vectors
from scipy import sparse
from sklearn.datasets import dump_svmlight_file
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


def test_transform_after_transpose(spark, tmp_path):
    table = TABLE[:12].rename("s{}".format)
    rows = table.T.rename_axis("gene")
    rows.to_csv(tmp_path / "m.csv")
    named, result = rows.reset_index(), screen(rows, "y", transpose=True, top_k=3)
    expected = rows.loc[[*result.retained_features, "y"]]
    as_pandas = {
        "pandas": (rows, lambda kept: kept),
        "first column": (named, lambda kept: kept.set_index("gene")),
        "Arrow": (pa.table(named), lambda kept: kept.to_pandas().set_index("gene")),
        "Polars": (pl.from_pandas(named).lazy(), lambda kept: kept.collect().to_pandas().set_index("gene")),
        "Spark": (spark.createDataFrame(named), lambda kept: kept.toPandas().set_index("gene")),
        "path": (tmp_path / "m.csv", lambda kept: kept.rename_axis("gene")),
        "samples in rows": (table, lambda kept: kept.T.rename_axis("gene")),
    }
    for name, (data, convert) in as_pandas.items():
        pd.testing.assert_frame_equal(convert(result.transform(data, keep="y")), expected, obj=name)
    square = rows[:-1]
    for data, dense in ((square.to_numpy(), np.array), (sparse.coo_matrix(square), sparse.csr_matrix.toarray)):
        assert_array_equal(dense(screen(data, table["y"], transpose=True, top_k=3).transform(data)), expected[:-1])
    cells = anndata.AnnData(square)
    assert_array_equal(screen(cells, table["y"], transpose=True, top_k=3).transform(cells).X, expected[:-1])


@pytest.mark.slow
def test_transform_reads_a_path_as_the_run_did(spark, tmp_path):
    table = TABLE[:60].assign(code=["0117", "117"] * 30)
    table.to_csv(tmp_path / "t.csv", sep="~", decimal=",", index=False)
    table.to_parquet(tmp_path / "t.parquet")
    table.to_orc(tmp_path / "t.orc")
    for name, options in (("t.csv", {"delimiter": "~"}), ("t.parquet", {}), ("t.orc", {})):
        result = screen(tmp_path / name, "y", top_k=2, categorical="code", **options)
        kept = result.transform(tmp_path / name, keep=["code", "y"])
        pd.testing.assert_frame_equal(kept, table[[*result.retained_features, "code", "y"]])
    dump_svmlight_file(TABLE.iloc[:, :-1], TABLE["y"], str(tmp_path / "t.svm"), zero_based=False)
    kept = screen(tmp_path / "t.svm", "label", top_k=2).transform(tmp_path / "t.svm", keep="label")
    assert list(kept) == ["1", "2", "label"]
    assert_allclose(kept, TABLE[["x0", "x1", "y"]])


@pytest.mark.slow
def test_transform_of_structured_arrays_and_of_vectors_outside_spark(spark, tmp_path):
    records = TABLE.to_records(index=False)
    assert screen(records, "y", top_k=2).transform(records).dtype.names == ("x0", "x1")
    rows = [(Vectors.sparse(3, {1: x}) if x > 0 else Vectors.dense(0, x, 0), x) for x in TABLE["x0"][:30]]
    frame = spark.createDataFrame([*rows, (None, 0.0)], ["v", "y"])
    frame.coalesce(1).write.parquet(str(tmp_path / "t"))
    result, expected = screen(frame, "y", top_k=1), [*([x] for _, x in rows), None]
    assert [row.v and list(row.v) for row in result.transform(frame).collect()] == expected
    for data in (frame.toPandas(), tmp_path / "t"):
        assert [None if row is None else list(row) for row in result.transform(data)["v"]] == expected
    assert result.transform(pq.read_table(tmp_path / "t"))["v"].to_pylist() == expected


def test_the_notebook_shows_p_values_and_warnings():
    result = screen(TABLE.assign(note="<i>"), "y", measure="pearson,dcor", top_k=4)
    html, weakest = result._repr_html_(), result.scores.query("retained")["p_value"].max()
    assert (html.count("<th>p-value</th>"), f"<td>{weakest:.2g}</td>" in html) == (2, True)
    assert "Warning: Skipped 1 non-numeric column: &#x27;note&#x27;" in html


def test_the_default_rule_says_that_it_has_kept_noise(tmp_path):
    result = screen(signal_table(100, 30), "y", output=tmp_path / "out")
    noise = len(result.retained_features) - len(result.select(fdr=0.1).retained_features)
    note = f"has kept {noise} features that dcor cannot tell from noise. To leave such features out, give --fdr 0.1."
    report = (tmp_path / "out" / "report.html").read_text()
    assert [note in text for text in (repr(result), result._repr_html_(), report)] == [True] * 3
    assert "down to scores of about zero" in report
    assert "noise" not in repr(screen(TABLE[["x0", "x1", "y"]], "y"))
