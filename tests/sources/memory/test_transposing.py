"""Whatever a table can hold in a column, a transposed one can hold in a row."""

import numpy as np
import pytest
from tables import assert_same_scores, signal_table

from acs_spark import screen

TABLE = signal_table(60, 4).rename(index="s{}".format)
TABLE.insert(0, "Class", np.where(TABLE.pop("y") > 1, "tumour", "normal"))
TABLE = TABLE.assign(site=np.resize(["0117", "117", "20"], 60), tissue=np.resize(["lung", "skin", None, "gut"], 60))
BY_ROWS = TABLE.T.rename_axis("gene")


@pytest.mark.parametrize(
    "options", [{}, {"given": "tissue", "measure": "pearson"}, {"categorical": "auto"}, {"where": "tissue != 'gut'"}]
)
def test_rows_of_words_serve_in_every_role(tmp_path, options):
    by_rows = BY_ROWS.drop("site")
    by_rows.to_csv(tmp_path / "t.csv")
    by_rows.astype("string").to_parquet(tmp_path / "t.parquet")
    expected = screen(TABLE.drop(columns="site"), "Class", **options)
    for source in (by_rows, tmp_path / "t.csv", tmp_path / "t.parquet"):
        result = screen(source, "Class", transpose=True, engine="local", **options)
        assert_same_scores(result, expected, tolerance=1e-9)
        assert result.transform(source, keep="Class").index.tolist() == [*result.retained_features, "Class"]


def test_a_row_of_codes_keeps_its_zeros(tmp_path):
    BY_ROWS.to_csv(tmp_path / "t.csv")
    result = screen(tmp_path / "t.csv", "Class", transpose=True, engine="local", segment_by="site")
    assert_same_scores(result, screen(TABLE, "Class", segment_by="site"), tolerance=1e-9)


@pytest.mark.parametrize("rows", [["Class"], ["Class", "tissue", "x3"]])
def test_a_label_file_may_be_transposed_too(tmp_path, rows):
    genes, labels = BY_ROWS.loc[["x0", "x1", "x2"]].astype(float), BY_ROWS.loc[rows].iloc[:, ::-1]
    genes.to_csv(tmp_path / "t.csv")
    labels.to_csv(tmp_path / "labels.tsv", sep="\t")
    options = {"given": rows[1:], "measure": "pearson"}
    expected = screen(TABLE[["x0", "x1", "x2", *rows]], "Class", **options)
    for source, table in ((tmp_path / "t.csv", tmp_path / "labels.tsv"), (genes, labels)):
        result = screen(source, "Class", transpose=True, label_file=table, engine="local", **options)
        assert_same_scores(result, expected, tolerance=1e-9)
