"""ACSSelector in Spark ML."""

import logging
import sys

import numpy as np
import pandas as pd
import pytest
from chispa import assert_df_equality
from pyspark.ml import Pipeline, PipelineModel
from pyspark.ml.evaluation import RegressionEvaluator
from pyspark.ml.feature import UnivariateFeatureSelector, VectorAssembler
from pyspark.ml.linalg import Vectors
from pyspark.ml.regression import LinearRegression
from pyspark.ml.tuning import CrossValidator, ParamGridBuilder
from tables import assert_same_scores, signal_table

from acs_spark import ScreeningError, screen
from acs_spark.ml import ACSSelector, ACSSelectorModel

TABLE = signal_table().rename(columns={"y": "label"})
ASSEMBLY = {"inputCols": list(TABLE.columns[:-1]), "outputCol": "features"}


@pytest.fixture(scope="module")
def frame(spark):
    graded = TABLE.assign(label=TABLE.iloc[:, :-1] @ np.linspace(0.3, 0, 12)[np.arange(12) * 5 % 12] + TABLE["label"])
    frame = VectorAssembler(**ASSEMBLY).transform(spark.createDataFrame(graded)).select("features", "label").cache()
    yield frame
    frame.unpersist()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mode", "level"), [("numTopFeatures", 4), ("percentile", 0.3), ("fpr", 0.2), ("fdr", 0.1), ("fwe", None)]
)
def test_pearson_selects_what_mllibs_f_test_does(frame, mode, level):
    models = []
    for selector in (ACSSelector(measure="pearson"), UnivariateFeatureSelector()):
        selector.setOutputCol("kept").setSelectionMode(mode).setFeatureType("continuous").setLabelType("continuous")
        models.append((selector.setSelectionThreshold(level) if level else selector).fit(frame))
    ours, theirs = models
    assert 0 < len(ours.selectedFeatures) < 12
    assert ours.selectedFeatures == sorted(theirs.selectedFeatures)
    assert_df_equality(
        *(model.transform(frame).select("kept") for model in models), ignore_metadata=True, ignore_nullable=True
    )


def test_a_pipeline_saves_and_loads(spark, tmp_path):
    rows = spark.createDataFrame(TABLE)
    selector = ACSSelector(
        outputCol="kept", selectionMode="auxiliary", selectionThreshold=300, segments=2, method="centered"
    )
    Pipeline(stages=[VectorAssembler(**ASSEMBLY), selector]).save(str(tmp_path / "pipeline"))
    fitted = Pipeline.load(str(tmp_path / "pipeline")).fit(rows)
    fitted.save(str(tmp_path / "model"))
    loaded = PipelineModel.load(str(tmp_path / "model"))
    model = loaded.stages[1]
    assert isinstance(model, ACSSelectorModel)
    assert (model.selectedFeatures, model.getSegments(), model.scores["feature"][1]) == ([0, 1], 2, "x1")
    pd.testing.assert_frame_equal(model.scores, fitted.stages[1].scores)
    assert_df_equality(loaded.transform(rows), fitted.transform(rows))


@pytest.mark.slow
def test_cross_validation(frame):
    selector = ACSSelector(outputCol="kept", measure="kendall")
    grid = ParamGridBuilder().addGrid(selector.selectionThreshold, [1, 8]).build()
    pipeline = Pipeline(stages=[selector, LinearRegression(featuresCol="kept")])
    validator = CrossValidator(
        estimator=pipeline, estimatorParamMaps=grid, evaluator=RegressionEvaluator(), numFolds=2, parallelism=4, seed=0
    )
    before = sys.stdout, logging.root.manager.disable
    assert len(validator.fit(frame).bestModel.stages[0].selectedFeatures) == 8
    assert (sys.stdout, logging.root.manager.disable) == before


def test_sparse_stays_sparse_with_no_python_udf(spark, tmp_path, capsys):
    rows = [(Vectors.sparse(50, {7: 1.0 + i % 3, 10 + i: 1.0}), float(i % 3)) for i in range(30)]
    spark.createDataFrame(rows, ["my.features", "label"]).write.parquet(str(tmp_path / "rows"))
    frame = spark.read.parquet(str(tmp_path / "rows"))
    model = ACSSelector(
        featuresCol="my.features", outputCol="kept", measure="mv", labelType="categorical", selectionThreshold=1
    ).fit(frame)
    assert model.selectedFeatures == [7]
    model.transform(frame).explain()
    assert "Python" not in capsys.readouterr().out
    assert {type(row.kept).__name__ for row in model.transform(frame).collect()} == {"SparseVector"}


def test_selecting_nothing_gives_empty_vectors(frame):
    model = ACSSelector(outputCol="kept", selectionMode="threshold", selectionThreshold=2).fit(frame)
    assert (model.selectedFeatures, len(model.transform(frame).first().kept)) == ([], 0)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"selectionMode": "best"}, "must be one of"),
        ({"selectionMode": "fpr", "selectionThreshold": 3}, "from 0 to 1"),
        ({"featuresCol": "feature"}, "Did you mean"),
        ({"segment_by": "a"}, "segmentBy"),
    ],
)
def test_mistakes(frame, params, message):
    with pytest.raises(ScreeningError, match=message):
        ACSSelector(**params).fit(frame)


@pytest.mark.slow
def test_joint_and_given_are_saved_and_loaded(spark, tmp_path):
    rows = VectorAssembler(**ASSEMBLY).transform(spark.createDataFrame(TABLE.eval("x5 = x0 + x5 / 2")))
    assert ACSSelector(outputCol="kept", joint=True).fit(rows).selectedFeatures == [0, 1]
    ACSSelector(outputCol="kept", joint=True, given=[0]).save(str(tmp_path / "stage"))
    ACSSelector.load(str(tmp_path / "stage")).fit(rows).save(str(tmp_path / "model"))
    model = ACSSelectorModel.load(str(tmp_path / "model"))
    assert (model.selectedFeatures, model.getGiven(), model.steps["feature_index"].tolist()) == ([1], [0], [1])
    assert model.transform(rows).first().kept[0] == TABLE["x1"][0]


def test_least_squares_is_saved_and_loaded(spark, tmp_path):
    rows = VectorAssembler(**ASSEMBLY).transform(spark.createDataFrame(TABLE))
    ACSSelector(outputCol="kept", measure="pearson", given=[0]).fit(rows).save(str(tmp_path / "model"))
    scores = ACSSelectorModel.load(str(tmp_path / "model")).scores.set_index("feature_index")
    effects = np.linalg.lstsq(TABLE[["x1", "x0"]].assign(one=1), TABLE["label"], rcond=None)[0]
    assert scores["effect"][1] == pytest.approx(effects[0])


def test_categories_and_censoring(spark):
    random = np.random.default_rng(0)
    codes = random.integers(0, 6, (300, 3)).astype(float)
    time = random.exponential(np.exp(2 * (codes[:, 1] % 2)))
    table = pd.DataFrame(codes, columns=list("abc")).assign(label=np.minimum(time, 4), censor=(time < 4) * 1.0)
    rows = VectorAssembler(inputCols=list("abc"), outputCol="features").transform(spark.createDataFrame(table))
    model = ACSSelector(outputCol="kept", featureType="categorical", censorCol="censor", selectionThreshold=1).fit(rows)
    assert model.selectedFeatures == [1]
    assert_same_scores(model, screen(table, "label", event="censor", categorical="a,b,c"))


def test_an_array_column_a_mask_and_codes_for_missing(spark):
    x, mask = TABLE.iloc[:, :4].mask(TABLE.iloc[:, :4] > 2, -999), np.array([True, False, False, False])
    rows = spark.createDataFrame(pd.DataFrame({"features": x.to_numpy().tolist(), "label": TABLE["label"]}))
    model = ACSSelector(outputCol="kept", given=mask, nullValues=-999, selectionThreshold=1).fit(rows)
    expected = screen(x, TABLE["label"], given="x0", null_values=-999).scores["score"]
    assert model.scores["score"][1:].tolist() == pytest.approx(expected.tolist())
    assert [row.kept for row in model.transform(rows).collect()] == x[["x1"]].to_numpy().tolist()
