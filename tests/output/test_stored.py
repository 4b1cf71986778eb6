"""What each released format version wrote must open whole. Never regenerate the samples in tests/stored."""

import pytest
from pyspark.ml.linalg import Vectors
from tables import ROOT

import acs_spark
from acs_spark.ml import ACSSelectorModel

VERSION_1 = ROOT / "tests" / "stored" / "1"


def test_an_output_folder_of_version_1(tmp_path):
    result = acs_spark.load(VERSION_1 / "output")
    assert result.retained_features == ["a", "b"]
    assert result.scores["status"].tolist() == ["ok", "ok", "constant"] * 2
    assert result.scores["signed"][0] == pytest.approx(1)
    assert result.select(top_k=1).retained_indices == [0]
    result.select(auxiliary=4).write(tmp_path / "again")
    assert acs_spark.load(tmp_path / "again").run["sizes"]["rows"] == 21


def test_a_saved_model_of_version_1(spark):
    model = ACSSelectorModel.load(str(VERSION_1 / "model"))
    assert (model.selectedFeatures, model.getMeasure(), len(model.scores)) == ([0, 1], "dcor", 3)
    assert model.transform(
        spark.createDataFrame([(Vectors.dense(7, 8, 9),)], ["features"])
    ).first().kept == Vectors.dense(7, 8)
