"""What a column declares about itself is believed: nominal types, row names and text codes."""

from decimal import Decimal

import anndata
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pyspark.ml.feature import Bucketizer, StringIndexer, VectorAssembler
from tables import assert_same_scores, signal_table

from acs_spark import ScreeningError, combine, screen
from acs_spark.ml import ACSSelector

TABLE = signal_table(120, 3)
X = TABLE.drop(columns="y")
CODES = np.array([2, 0, 3, 1])[pd.qcut(TABLE["y"], 4, labels=False)]


def scores_of(result, measure):
    return result.scores[result.scores["measure"] == measure][["score", "p_value"]].to_numpy()


def in_every_source(table, spark, folder):
    """With the options that go with each."""
    table.to_parquet(path := folder / "t.parquet")
    frame = spark.read.parquet(str(path))
    in_memory = [(own, {}) for own in (table, pa.table(table), frame, frame.where("x0 < 99"))]
    return [*in_memory, (path, {"engine": "local"}), (path, {"io": "spark"})]


@pytest.mark.slow
def test_an_unordered_categorical_of_numbers_is_a_nominal_label(spark, tmp_path):
    expected = screen(X, CODES, label_type="classes")
    assert abs(expected.scores["score"] - screen(X, CODES).scores["score"]).max() > 0.01
    for data, options in in_every_source(X.assign(y=pd.Categorical(CODES)), spark, tmp_path):
        assert_same_scores(screen(data, "y", **options), expected)
    coded = pa.array(CODES).dictionary_encode()
    for label in (pd.Categorical(CODES), pd.Series(CODES / 2, dtype="category"), coded):
        assert_same_scores(screen(X, label), expected)
    pq.write_table(pa.table({**X, "y": coded}), tmp_path / "arrow.parquet")
    assert_same_scores(screen(tmp_path / "arrow.parquet", "y", engine="local"), expected)
    cells = anndata.AnnData(X.rename(str), obs=pd.DataFrame({"y": pd.Categorical(CODES)}).rename(str))
    assert_same_scores(screen(cells, "y"), expected)
    recomputed = spark.read.parquet(str(tmp_path / "t.parquet")).selectExpr("x0", "x1", "x2", "y + 0 AS y")
    for data, label in ((X, pd.Categorical(CODES, ordered=True)), (recomputed, "y")):
        assert_same_scores(screen(data, label), screen(X, CODES))


def test_a_measure_that_needs_an_order_scores_a_labels_codes_with_a_warning():
    alone, both = (screen(X, pd.Categorical(CODES), measure=measure) for measure in ("kendall", "kendall,dcor"))
    for result in (alone, both):
        assert scores_of(result, "kendall") == pytest.approx(scores_of(screen(X, CODES, measure="kendall"), "kendall"))
        assert "kendall scored its codes as numbers" in result.warnings[-1]
    assert scores_of(both, "dcor") == pytest.approx(scores_of(screen(X, CODES, label_type="classes"), "dcor"))


def test_two_classes_combine_whether_they_are_declared_or_not():
    y = (CODES > 1) * 1
    sites = [screen(X[:60], y[:60], keep_components=True), screen(X[60:], pd.Categorical(y[60:]), keep_components=True)]
    assert_same_scores(combine(sites), screen(X, y, segment_by=np.arange(120) // 60), tolerance=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("given", [None, "code"])
def test_nominal_features_and_given_columns(spark, tmp_path, given):
    expected = screen(TABLE.assign(code=CODES), "y", categorical="code", given=given)
    for data, options in in_every_source(TABLE.assign(code=pd.Categorical(CODES)), spark, tmp_path):
        result = screen(data, "y", given=given, **options)
        assert_same_scores(result, expected, tolerance=1e-9)
        assert "Took 'code' for categories" in result.warnings[0]


@pytest.mark.parametrize("options", [{}, {"segments": 9}, {"segments": 4, "weights": "inverse-variance"}], ids=str)
def test_each_measure_takes_a_nominal_feature_as_it_can(options):
    table = TABLE.assign(code=np.where(np.arange(120) % 17 == 0, 900, CODES))  # segments then differ in their range
    result = screen(table.astype({"code": "category"}), "y", measure="pearson,sirs,dcor,mdc", **options)
    for measure, categorical in (("pearson", None), ("sirs", None), ("dcor", "code"), ("mdc", "code")):
        expected = screen(table, "y", measure=measure, categorical=categorical, **options)
        assert scores_of(result, measure) == pytest.approx(scores_of(expected, measure), rel=1e-9)
    assert "pearson and sirs scored their codes as numbers" in result.warnings[1]


@pytest.mark.slow
def test_a_string_indexers_output_is_nominal_and_a_bucketizers_is_not(spark, tmp_path):
    words = TABLE.assign(word=np.array(list("abcd"))[CODES])
    frame = spark.createDataFrame(words)
    frame = StringIndexer(inputCol="word", outputCol="code").fit(frame).transform(frame).drop("word")
    frame.coalesce(1).write.parquet(path := str(tmp_path / "t"))
    expected = screen(words, "word")
    for data in (frame, spark.read.parquet(path), path, pq.read_table(path)):
        assert_same_scores(screen(data, "code"), expected)
    vectors = VectorAssembler(inputCols=["x0", "x1", "x2", "code"], outputCol="features").transform(frame)
    model = ACSSelector(labelCol="y", outputCol="kept").fit(vectors)
    assert_same_scores(model, screen(words, "y", categorical="word"), names=False)
    binned = Bucketizer(splits=[-99, 0, 1, 99], inputCol="y", outputCol="bin").transform(frame).drop("y", "code")
    assert_same_scores(screen(binned, "bin"), screen(X, np.digitize(TABLE["y"], [0, 1])))


def test_a_series_must_list_named_rows_in_their_order():
    x, y = X.rename("s{}".format), TABLE["y"].rename("s{}".format)
    for data, options in ((anndata.AnnData(x), {}), (x.T, {"transpose": True}), (pa.table(x), {}), (x, {})):
        assert_same_scores(screen(data, y, **options), screen(TABLE, "y"))
        for label, more in (
            (y[::-1], {}),
            (y.abs(), {"event": y[::-1] > 0}),
            (pd.concat([y, -y], axis=1, keys="ab")[::-1], {}),
        ):
            with pytest.raises(ScreeningError, match="index differs"):
                screen(data, label, **options, **more)
    assert_same_scores(screen(anndata.AnnData(x), TABLE["y"]), screen(TABLE, "y"))
    with pytest.raises(ScreeningError, match="index differs"):
        screen(anndata.AnnData(X.rename(str)[::-1]), TABLE["y"])


SPELLINGS = np.array(["0117", "117", "117.0", "1.17e2"])[CODES]


@pytest.mark.parametrize(
    ("label", "options"),
    [
        ("y", {"categorical": "code"}),
        ("y", {"categorical": "c*", "given": "code"}),
        ("y", {"segment_by": "code"}),
        ("code", {"label_type": "classes"}),
    ],
    ids=str,
)
def test_a_categorys_cells_are_never_parsed_as_numbers(tmp_path, label, options):
    table = TABLE.assign(code=SPELLINGS)
    table.to_csv(tmp_path / "t.csv", index=False)
    assert_same_scores(screen(tmp_path / "t.csv", label, engine="local", **options), screen(table, label, **options))
    if options != {"categorical": "code"}:
        table[["y", "code"]].rename("s{}".format).to_csv(tmp_path / "sheet.csv")
        options = {name: value.replace("c*", "code") for name, value in options.items()}
        result = screen(X.rename("s{}".format), label, label_file=tmp_path / "sheet.csv", **options)
        assert_same_scores(result, screen(table, label, exclude="y" if label == "code" else None, **options))


LONG_CODES = {
    "int64": pa.array([[5, 2**62, 2**62 + 1, 2**62 + 2][code] for code in CODES]),
    "decimal": pa.array([Decimal([5, 10**37, 10**37 + 1, 10**37 + 2][code]) for code in CODES]),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", LONG_CODES)
def test_codes_with_more_digits_than_a_double_stay_apart(spark, tmp_path, kind):
    pq.write_table(table := pa.table({**TABLE, "code": LONG_CODES[kind]}), path := tmp_path / "t.parquet")
    frame = spark.read.parquet(str(path))
    for data in (table, table.to_pandas(), frame, frame.where("x0 < 99")):
        for label, options in (("y", {"categorical": "code"}), ("code", {"label_type": "classes"})):
            assert_same_scores(screen(data, label, **options), screen(TABLE.assign(code=CODES), label, **options))


@pytest.mark.slow
@pytest.mark.parametrize(
    "values",
    [
        [str(10**19 + code) for code in range(4)],
        [str(10**50 + code) for code in range(4)],
        ["caf%E9", "caf%E8", "caf%C3%A9", "cafe"],
        ["0117", "117", "00117", "5"],
    ],
    ids=lambda values: values[0],
)
def test_partition_values_stay_apart(spark, tmp_path, values):
    for code, value in enumerate(values):
        (tmp_path / f"site={value}").mkdir()
        TABLE[code == CODES].to_parquet(tmp_path / f"site={value}" / "part.parquet", index=False)
    for label, options in (("y", {"segment_by": "site"}), ("site", {"label_type": "classes"})):
        expected = screen(TABLE.assign(site=CODES), label, **options)
        for way in ({"engine": "local"}, {"io": "spark"}):
            assert_same_scores(screen(tmp_path, label, **options, **way), expected)


def test_text_that_is_not_utf_8_stays_apart():
    label = pa.array([b"caf" + bytes([0xE8 + code]) for code in CODES])
    assert_same_scores(screen(X, label), screen(X, CODES, label_type="classes"))
