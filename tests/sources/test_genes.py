"""Features in rows, sample sheets and AnnData."""

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from tables import assert_same_scores, signal_table, sources_of

from acs_spark import ScreeningError, screen

TABLE = signal_table(40, 6).rename("s{:02}".format).assign(age=np.arange(40) ** 2 % 17)
GENES = TABLE.iloc[:, :6]
EXPECTED = screen(TABLE.drop(columns="age"), "y")
SHEET = TABLE[["age", "y"]].assign(batch="b1").rename_axis("sample").sample(40, random_state=0)


@pytest.fixture
def sheet(tmp_path):
    SHEET.to_csv(tmp_path / "sheet.csv")
    return tmp_path / "sheet.csv"


def test_a_matrix_with_features_in_rows(spark, tmp_path, sheet):
    GENES.T.to_csv(tmp_path / "m.csv.gz")
    GENES.T.assign(about="text").to_csv(tmp_path / "m.tsv", sep="\t", index_label="probe")
    GENES.T.to_parquet(tmp_path / "m.parquet")
    frame = spark.createDataFrame(GENES.T.reset_index())
    for data in (GENES.T, GENES.T.reset_index(), frame, *tmp_path.glob("m.*")):
        assert_same_scores(screen(data, "y", transpose=True, label_file=sheet), EXPECTED)
    assert_same_scores(screen(TABLE.drop(columns="age").T, "y", transpose=True), EXPECTED)
    assert_same_scores(
        screen(GENES.T, "y", transpose=True, label_file=sheet, given="age"), screen(TABLE, "y", given="age")
    )
    assert sorted(screen(GENES.T, "y", transpose=True, label_file=sheet, joint=True, top_k=2).retained_features) == [
        "x0",
        "x1",
    ]


def test_a_sheet_for_samples_in_rows(spark, tmp_path, sheet):
    for data, options in [(GENES, {}), *sources_of(GENES.reset_index(names="sample"), tmp_path, spark)]:
        assert_same_scores(screen(data, "y", label_file=sheet, **options), EXPECTED)


def test_unmatched_samples_are_counted_and_named(sheet):
    SHEET.rename({"s03": "other"}).drop("s05").to_csv(sheet)
    result = screen(GENES.T, "y", transpose=True, label_file=sheet)
    assert_same_scores(result, screen(TABLE.drop(columns="age").drop(["s03", "s05"]), "y"))
    assert result.warnings[:2] == [
        "The --label-file lacks 2 samples: 's03', 's05'.",
        "The input lacks 1 sample of the --label-file: 'other'.",
    ]


@pytest.mark.parametrize(
    ("data", "table", "options", "message"),
    [
        (GENES, SHEET.rename({"s03": "s04"}), {}, "of the --label-file repeats 's04'"),
        (GENES.rename({"s03": "s04"}), SHEET, {}, "of the input repeats 's04'"),
        (GENES, SHEET.assign(twin=SHEET.index[::-1]), {}, "Any of 'sample', 'twin'.*--id"),
        (GENES, SHEET.rename("x{}".format), {"id": "sample"}, "No sample of the input"),
        (GENES.reset_index(drop=True), SHEET, {}, "never matched by position"),
    ],
)
def test_mistakes(sheet, data, table, options, message):
    table.to_csv(sheet)
    with pytest.raises(ScreeningError, match=message):
        screen(data, "y", label_file=sheet, **options)


@pytest.mark.parametrize("convert", [np.array, sparse.csr_matrix])
def test_anndata(spark, tmp_path, convert):
    data = anndata.AnnData(convert(GENES.to_numpy()), obs=SHEET.loc[GENES.index], var=pd.DataFrame(index=GENES.columns))
    data.write_h5ad(tmp_path / "t.h5ad")
    for source in (data, tmp_path / "t.h5ad"):
        result = screen(source, "y", top_k=2)
        assert_same_scores(result, EXPECTED)
    assert (result.warnings, list(result.transform(data).var_names)) == ([], result.retained_features)
    assert_same_scores(screen(data, "y", given="age"), screen(TABLE, "y", given="age"), tolerance=1e-9)
