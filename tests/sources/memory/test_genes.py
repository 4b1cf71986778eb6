"""Features in rows, sample metadata and AnnData."""

import csv
import gzip

import anndata
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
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


@pytest.mark.slow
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


SYMBOLS = ["TP53", "nan", "TP53", "", "TP53-1", "NA"]
DISTINCT = ["TP53", "nan", "TP53-2", "row 4", "TP53-1", "NA"]


@pytest.mark.slow
def test_repeated_blank_and_odd_symbols_are_all_scored(spark, tmp_path, sheet):
    matrix = GENES.T.set_axis(SYMBOLS)
    matrix.to_csv(tmp_path / "m.csv")
    matrix.to_csv(tmp_path / "from R.tsv", sep="\t", index_label=False)
    with pytest.warns(UserWarning, match="not unique"):
        cells = anndata.AnnData(GENES.to_numpy(), obs=TABLE[[]], var=pd.DataFrame(index=SYMBOLS))
    with_null = matrix.reset_index().replace({"index": {"": None}})
    in_rows = (
        matrix,
        pa.table(with_null),
        spark.createDataFrame(with_null),
        tmp_path / "m.csv",
        tmp_path / "from R.tsv",
    )
    for data in (*in_rows, cells):
        result = screen(data, "y", transpose=data is not cells, label_file=sheet)
        assert_same_scores(result, EXPECTED, names=False)
        assert result.scores["feature"].tolist() == DISTINCT
        assert ["'TP53-2'" in result.warnings[0], "'row 4'" in result.warnings[1]] == [True, True]
    assert_array_equal(result.transform(cells).X, GENES.to_numpy()[:, result.retained_indices])


@pytest.mark.parametrize(
    "options", [{"label": "x2"}, {"labels": "y,x2"}, {"labels": "x*"}, {"label": "y", "given": "x2"}], ids=str
)
def test_a_column_of_obs_with_the_name_of_a_gene(options):
    cells = anndata.AnnData(GENES, obs=TABLE[["y", "age"]].rename(columns={"age": "x2"}))
    with pytest.raises(ScreeningError, match="'x2' is both a gene and a column of obs"):
        screen(cells, **options)
    assert_same_scores(screen(cells, "y"), EXPECTED)
    assert_same_scores(screen(cells, cells.obs["x2"]), screen(GENES, TABLE["age"]))


def test_a_column_of_the_sheet_with_the_name_of_a_gene(sheet):
    SHEET.rename(columns={"age": "x2"}).to_csv(sheet)
    with pytest.raises(ScreeningError, match="'x2' is both a gene and a column of the --label-file"):
        screen(GENES.T, "y", transpose=True, label_file=sheet, given="x2")
    assert (
        "Both the input and the --label-file have 'x2'" in screen(GENES, "y", label_file=sheet, given="x2").warnings[0]
    )


def test_numbered_samples_are_never_joined_on_a_run_order(tmp_path, sheet):
    matrix, table = GENES.T.set_axis(range(1, 41), axis=1), SHEET.rename(lambda name: f"{int(name[1:]) + 1:02}")
    table.assign(order=range(1, 41)).to_csv(sheet)
    with pytest.raises(ScreeningError, match=r"Any of 'sample', .*'order'.*--id"):
        screen(matrix, "y", transpose=True, label_file=sheet)
    result = screen(matrix, "y", transpose=True, label_file=sheet, id="sample")
    assert_same_scores(result, EXPECTED)
    assert result.warnings == ["Matched the keys as numbers, such as '5' with '05'."]
    table.drop(columns="age").to_csv(sheet)
    assert_same_scores(screen(matrix, "y", transpose=True, label_file=sheet), EXPECTED)
    assert_same_scores(screen(GENES.assign(sample=range(1, 41)), "y", label_file=sheet), EXPECTED)


def test_keys_that_differ_by_their_zeros_in_one_table_are_different_samples(sheet):
    names = ["0117", "117", *map(str, range(38))]
    SHEET.rename(lambda name: names[int(name[1:])]).drop("0117").to_csv(sheet)
    result = screen(GENES.set_axis(names), "y", label_file=sheet, id="sample")
    assert result.warnings[0] == "The --label-file lacks 1 sample: '0117'."


def test_only_a_true_ambiguity_of_keys_is_refused(sheet):
    SHEET.assign(alias=SHEET.index).to_csv(sheet)
    assert_same_scores(screen(GENES.T, "y", transpose=True, label_file=sheet), EXPECTED)
    rows = GENES.reset_index(names="sample").assign(batch="b1")
    assert_same_scores(screen(rows, "y", label_file=sheet), EXPECTED)


def test_layers(tmp_path):
    cells = anndata.AnnData(GENES, obs=TABLE[["y"]])
    cells.raw = cells.copy()
    cells = cells[:, 2:].copy()
    cells.layers["counts"], cells.X = sparse.csr_matrix(cells.X), cells.X[::-1].copy()
    cells.write_h5ad(path := tmp_path / "t.h5ad")
    for data in (cells, path):
        counts, raw = (screen(data, "y", layer=layer, top_k=2, engine="local") for layer in ("counts", "raw"))
        assert_same_scores(counts, screen(GENES.iloc[:, 2:], TABLE["y"]), tolerance=1e-9)
        assert_same_scores(raw, EXPECTED)
        assert_array_equal(raw.transform(data).X, GENES[raw.retained_features])
    assert_same_scores(screen(cells.T, "y", layer="counts", transpose=True), counts)
    with pytest.raises(ScreeningError, match=r"no layer 'count'\. Give --layer one of 'raw', 'counts'"):
        screen(cells, "y", layer="count")
    with pytest.raises(ScreeningError, match="--layer names a layer of an AnnData"):
        screen(TABLE, "y", layer="counts")


@pytest.mark.slow
@pytest.mark.parametrize("samples", [40, 4000])
def test_a_geo_series_matrix(spark, tmp_path, sheet, samples):
    """With many samples, the lines above the table are longer than the usual sample of the file."""
    cells = "\t".join(['"a protocol, 5" long' + " ..." * 10 + '"'] * samples)
    above = ['!Series_title\t"A study"', '!Series_summary\t"It\'s 2"', "", *[f"!Sample_protocol\t{cells}"] * 25]
    above += ["!Sample_taxid_ch1" + '\t"9606"' * 40, "!series_matrix_table_begin", ""]
    table = GENES.T.to_csv(sep="\t", index_label="ID_REF", quoting=csv.QUOTE_NONNUMERIC)
    path = tmp_path / "GSE1_series_matrix.txt.gz"
    path.write_bytes(gzip.compress(("\n".join(above) + table + "!series_matrix_table_end\n").encode()))
    for options in ({"engine": "local"}, {"engine": "local", "skip_rows": 30}, {"io": "spark"}):
        result = screen(path, "y", transpose=True, label_file=sheet, **options)
        assert_same_scores(result, EXPECTED)
        assert result.warnings == []


def test_a_clinical_file_of_cbioportal(tmp_path):
    months, died = (TABLE["y"].abs() * 10).round(2), np.arange(40) % 3 > 0
    clinical = pd.DataFrame(
        {"AGE": TABLE["age"], "OS_STATUS": np.where(died, "1:DECEASED", "0:LIVING"), "OS_MONTHS": months}
    )
    above = "#Patient\tAge\tStatus\tSurvival (Months)\n#Identifier.\tAge, in years\tStatus.\tSince 2001\n"
    above += "#STRING\tNUMBER\tSTRING\tNUMBER\n#1\t1\t1\t1\n"
    (path := tmp_path / "data_clinical_patient.txt").write_text(
        above + clinical.to_csv(sep="\t", index_label="PATIENT_ID")
    )
    alone = screen(path, "OS_MONTHS", event="OS_STATUS", engine="local", features="AGE")
    assert_same_scores(alone, screen(clinical[["AGE"]], months, event=died))
    as_sheet = screen(GENES.T, "OS_MONTHS", event="OS_STATUS", transpose=True, label_file=path)
    assert_same_scores(as_sheet, screen(GENES, months, event=died))
    assert [len(alone.warnings), len(as_sheet.warnings)] == [1, 1]  # the count of events
