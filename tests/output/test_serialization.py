"""What each released format version wrote must open whole. Never regenerate the samples in tests/stored."""

import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pyspark.ml.linalg import Vectors
from sklearn.base import clone
from tables import ROOT, assert_same_scores

import acs_spark
from acs_spark.cli import main
from acs_spark.ml import ACSSelectorModel

VERSION_1 = ROOT / "tests" / "stored" / "1"
VERSION_2 = VERSION_1.with_name("2")
VERSION_3 = VERSION_1.with_name("3")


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


def sample_table(start):
    """The samples of versions 2 and 3 were made from the rows that start at 0."""
    i = np.arange(start, start + 60)
    a, b, c = i * 7 % 23 / 23, i * 5 % 17 / 17, i * 3 % 11 / 11
    kind = np.array(["u", "v", "w"])[i % 3]
    return pd.DataFrame({"a": a, "b": b, "copy": a + c / 9, "kind": kind, "y": 2 * a + b, "z": (i % 3 == 1) + c / 4})


def test_a_joint_result_of_version_2(tmp_path):
    result = acs_spark.load(VERSION_2 / "joint")
    assert result.steps.groupby("label")["feature"].first().to_dict()["z"] == "kind"
    assert {"a", "b", "kind"} <= set(result.retained_features)
    assert result.run["labels"]["z"]["effects"][0]["is_category"]
    result.write(tmp_path / "again")
    pd.testing.assert_frame_equal(acs_spark.load(tmp_path / "again").steps, result.steps)


def test_components_of_version_2_combine_with_new_ones():
    options = {"labels": "y,z", "categorical": "auto", "measure": "dcor,mdc"}
    combined = acs_spark.combine(
        [VERSION_2 / "components", acs_spark.screen(sample_table(60), keep_components=True, **options)]
    )
    both = pd.concat([sample_table(start).assign(site=start) for start in (0, 60)])
    expected = acs_spark.screen(both, segment_by="site", **options).scores
    assert_allclose(combined.scores["score"], expected["score"], atol=1e-9)
    # The older site has no pooled evidence, so each p-value is the measure's own. That is a third of the joined one.
    assert (combined.scores["p_value"] >= expected["p_value"] / 3 * (1 - 1e-9)).all()
    assert any("can miss weak effects" in note for note in combined.warnings)
    assert combined.select(fdr=0.01).run["labels"]["y"]["retained_features"] == ["a", "copy", "b"]


def test_a_saved_model_of_version_2(spark):
    model = ACSSelectorModel.load(str(VERSION_2 / "model"))
    assert (model.selectedFeatures, model.getGiven(), model.steps["feature"].tolist()) == ([1], ["a"], ["b"])


def test_an_output_folder_with_many_labels_of_version_2(tmp_path):
    result = acs_spark.load(VERSION_2 / "labels")
    retained = {name: run["retained_features"] for name, run in result.run["labels"].items()}
    assert retained == {"y": ["a", "copy", "b"], "z": [], "w": ["copy", "a", "b"], "group": ["b"]}
    assert result.scores.groupby("label", sort=False)["n"].first().tolist() == [60, 60, 54, 60]
    assert result.run["labels"]["group"]["label_coding"] == {"high": 0, "low": 1}
    assert "Retained 3 of 3" in result._repr_html_()
    result.select(top_k=1).write(tmp_path / "again")
    assert acs_spark.load(tmp_path / "again").run["labels"]["group"]["retained_features"] == ["b"]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_pickled_pipeline_of_version_2():
    pipeline = pickle.loads((VERSION_2 / "pipeline.pickle").read_bytes())
    table = sample_table(60)
    x, selector = table[["a", "b", "copy", "z"]], pipeline[0]
    assert_allclose(pipeline.predict(x), table["y"], atol=1e-12)
    assert selector.get_feature_names_out().tolist() == ["a", "b"]
    assert selector.result_.steps["stands_for"].tolist() == [["copy"], []]
    assert list(selector.result_.transform(x)) == ["a", "b"]
    assert "Retained 2 of 4" in selector.result_._repr_html_()
    assert clone(pipeline).fit(x, table["y"])[0].get_support().tolist() == [True, True, False, False]


def test_an_output_folder_with_groups_of_version_3(tmp_path):
    result = acs_spark.load(VERSION_3 / "groups")
    assert (result.run["groups"], result.retained_features, list(result.scores)[-1]) == (20, ["a"], "q_value")
    result.select(top_k=2).write(tmp_path / "again")
    assert acs_spark.load(tmp_path / "again").run["selection"]["description"] == "top 2 by p-value"


def test_components_of_version_3_combine_with_new_ones():
    def with_gaps(start):
        return sample_table(start).assign(b=lambda table: table["b"].where(table.index % 7 > 0), site=start)

    options = {"labels": "y,kind", "measure": "dcor,mdc", "missingness": True, "exclude": "site"}
    new = acs_spark.screen(with_gaps(60), keep_components=True, **options)
    whole = acs_spark.screen(pd.concat([with_gaps(0), with_gaps(60)]), segment_by="site", **options)
    assert_same_scores(acs_spark.combine([VERSION_3 / "components", new]), whole, tolerance=1e-9)


def test_a_saved_model_of_version_3(spark):
    model = ACSSelectorModel.load(str(VERSION_3 / "model"))
    assert (model.selectedFeatures, model.getGroupsCol(), model.scores["q_value"].idxmin()) == ([0], "who", 0)


@pytest.mark.parametrize(
    ("folder", "options"),
    [
        ("least_squares", {"label": "y", "given": "z,kind", "measure": "pearson"}),
        ("per_class", {"label": "kind", "per_class": True}),
    ],
)
def test_least_squares_and_markers_of_version_3_combine_with_new_ones(folder, options):
    new = acs_spark.screen(sample_table(60), keep_components=True, **options)
    both = pd.concat([sample_table(start).assign(site=start) for start in (0, 60)])
    expected = acs_spark.screen(both, segment_by="site", **options).scores
    combined = acs_spark.combine([VERSION_3 / folder, new]).scores
    columns = ["score", *(("effect", "std_error") if "given" in options else ("auc", "signed"))]
    assert_allclose(combined[columns], expected[columns], atol=1e-9)


def test_a_bed_result_of_version_3(tmp_path):
    result = acs_spark.load(VERSION_3 / "bed")
    assert result.retained_features == ["rs0", "rs1"]
    assert result.scores.loc[0, ["chromosome", "position", "allele"]].tolist() == ["1", 0, "A"]
    assert result.scores["effect"][0] == pytest.approx(0.7198, abs=1e-4)
    assert_allclose(acs_spark.combine([result]).scores["effect"], result.scores["effect"])
    result.select(top_k=1).write(tmp_path / "again")
    assert acs_spark.load(tmp_path / "again").retained_features == ["rs0"]


def test_a_delta_result_of_version_3_and_its_export(tmp_path):
    result = acs_spark.load(VERSION_3 / "delta")
    assert (result.run["input"]["format"], result.run["input"]["version"]) == ("delta", 0)
    table = sample_table(0).assign(id=np.arange(60))[10:].reset_index(drop=True)
    expected = result.transform(table, keep=["y", "id", "kind"])
    pd.testing.assert_frame_equal(pd.read_parquet(VERSION_3 / "delta_export"), expected)
    # This release still knows the folder for an export, which --overwrite may replace.
    export = shutil.copytree(VERSION_3 / "delta_export", tmp_path / "export")
    table.drop(columns="id").to_parquet(tmp_path / "table.parquet")
    arguments = ["--input", tmp_path / "table.parquet", "--label", "y", "--top-k", 1, "--engine", "local"]
    assert main(list(map(str, [*arguments, "--export", export, "--overwrite"]))) == 0
    assert list(pd.read_parquet(export)) == ["a", "y"]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_pickled_selector_of_version_3():
    selector = pickle.loads((VERSION_3 / "selector.pickle").read_bytes())
    table = sample_table(60)
    x = table[["a", "b", "copy", "z"]]
    assert_allclose(selector.transform(x), x[["a", "copy"]])
    assert "Retained 2 of 4" in selector.result_._repr_html_()
    assert clone(selector).fit(x, table["y"]).get_feature_names_out().tolist() == ["a", "copy"]
