import numpy as np
import pandas as pd
import pytest
from tables import assert_same_scores

from acs_spark import ACSSelect, ScreeningError, screen
from acs_spark.studies.groups import Repeated


def visits(patients, rows):
    random = np.random.default_rng(0)
    who = random.permutation(np.arange(rows) % patients)
    table = pd.DataFrame(random.normal(size=(patients, 12))[who] + random.normal(size=(rows, 12)) / 2).round(3)
    table = table.rename(columns="x{}".format)
    table.loc[::9, "x5"] = np.nan
    return table.assign(y=(table["x0"] + random.normal(size=patients)[who]).round(3), who=[f"p{at}" for at in who])


FEW, MANY = visits(50, 1500), visits(1500, 4500)


@pytest.mark.slow
@pytest.mark.parametrize("table", [FEW, MANY], ids=["few", "many"])
def test_every_source_and_route_agrees(spark, tmp_path, monkeypatch, table):
    options = {"groups": "who", "segments": 3, "repeats": 2, "missingness": True, "fdr": 0.01}
    expected = screen(table, "y", **options)
    assert expected.retained_features == ["x0"] and expected.run["groups"] == pytest.approx(
        table["who"].nunique(), rel=0.1
    )
    table.to_parquet(tmp_path / "t.parquet", row_group_size=500)
    table.to_csv(tmp_path / "t.csv", index=False)
    monkeypatch.setattr("acs_spark.passes.routes.shuffle.WORK_ITEM_VALUES", 8000)  # a task then lacks some segments
    for data, engine in (
        (tmp_path / "t.parquet", "spark"),
        (tmp_path / "t.csv", "local"),
        (spark.createDataFrame(table), "spark"),
    ):
        assert_same_scores(screen(data, "y", engine=engine, **options), expected, tolerance=1e-10)


def test_groups_may_cross_stored_and_striped_segments(tmp_path):
    for part in range(3):
        FEW[part::3].to_parquet(tmp_path / f"{part}.parquet", row_group_size=20)
    for options in ({"partitioning": "stored"}, {"partitioning": "striped", "segments": 2}):
        assert screen(tmp_path, "y", groups="who", fdr=0.01, engine="local", **options).retained_features == ["x0"]


def test_the_groups_may_come_from_the_sample_metadata(tmp_path):
    table = FEW.assign(key=[f"s{row}" for row in range(len(FEW))])
    table[["key", "y", "who"]][::-1].to_csv(tmp_path / "samples.csv", index=False)
    features = table.drop(columns=["y", "who"])
    features.to_parquet(tmp_path / "t.parquet")
    for data in (features, tmp_path / "t.parquet"):
        result = screen(data, "y", groups="who", label_file=tmp_path / "samples.csv", engine="local")
        assert_same_scores(result, screen(FEW, "y", groups="who"), tolerance=1e-10)


def test_the_selectors_take_groups(spark):
    from pyspark.ml.feature import VectorAssembler

    from acs_spark.ml import ACSSelector

    x = FEW.drop(columns=["y", "who", "x5"])
    expected = screen(x, FEW["y"], groups=FEW["who"]).scores["p_value"]
    np.testing.assert_allclose(ACSSelect().fit(x, FEW["y"], groups=FEW["who"]).pvalues_, expected)
    frame = VectorAssembler(inputCols=list(x), outputCol="features").transform(spark.createDataFrame(FEW))
    model = ACSSelector(labelCol="y", outputCol="kept", groupsCol="who").fit(frame)
    np.testing.assert_allclose(model.scores["p_value"], expected)


def test_given_joint_and_several_labels():
    assert screen(FEW, "y", groups="who", joint=True).retained_features == ["x0"]
    assert screen(FEW, "y", groups="who", given="x0", fdr=0.01).retained_features == []
    table = MANY.assign(z=MANY["x1"].where(np.arange(len(MANY)) % 3 > 0) + MANY["y"])
    both = screen(table, labels="y,z", groups="who", segments=2).scores
    alone = screen(table, "z", exclude="y", groups="who", segments=2).scores
    np.testing.assert_allclose(both["p_value"][both["label"] == "z"], alone["p_value"])


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (FEW, {"auxiliary": 5}, "too easy to beat"),
        (FEW, {"keep_components": True}, "share a group"),
        (FEW, {"given": "who"}, "makes the groups"),
        (FEW.assign(who=np.arange(1500) % 3), {}, "makes 3 groups.*--given"),
        (FEW.assign(y=np.arange(1500) % 300), {"label_type": "classes"}, "300 classes"),
        (MANY.assign(site=np.arange(4500) % 2), {"segment_by": "site"}, "each must lie in one segment"),
        (MANY, {"segments": 20}, "256 whole groups"),
    ],
)
def test_what_cannot_be_valid_is_refused(table, options, message):
    with pytest.raises(ScreeningError, match=message):
        screen(table, "y", groups="who", **options)


def test_rows_with_no_group_count_as_one():
    result = screen(FEW.assign(who=FEW["who"].where(~FEW["who"].isin(["p1", "p2"]))), "y", groups="who")
    assert result.run["groups"] == 49 and "Rows with no 'who' (60) count as one group." in result.warnings


def test_the_charts_intervals_are_as_wide_as_with_one_row_for_each_group(tmp_path):
    def widths(table, name, **options):
        (line,) = screen(table, "y", top_k=1, output=tmp_path / name, **options).run["effects"][0]["series"]
        return np.mean(np.subtract(line["high"], line["low"]))

    once = MANY.drop_duplicates("who")
    assert widths(pd.concat([once] * 9), "a", groups="who") == pytest.approx(widths(once, "b"), rel=0.03)


@pytest.mark.parametrize("rows", Repeated().settings())
def test_only_rows_that_are_alike_bring_a_warning(rows):
    assert {Repeated().repeat(rows, run)[0]["warns"] for run in range(3)} == {rows not in Repeated.INDEPENDENT}


@pytest.mark.slow
def test_the_warning_names_the_column_on_every_source(spark, tmp_path):
    FEW.to_csv(tmp_path / "t.csv", index=False)
    FEW.to_parquet(tmp_path / "t.parquet")
    for data, engine in (
        (tmp_path / "t.csv", "local"),
        (tmp_path / "t.parquet", "local"),
        (spark.createDataFrame(FEW), None),
    ):
        assert any("Give --groups who" in note for note in screen(data, "y", engine=engine).warnings)
    FEW.assign(who=FEW["who"].str[1:]).rename(columns={"who": "patient_id"}).to_csv(tmp_path / "t.csv", index=False)
    assert any("--groups patient_id" in note for note in screen(tmp_path / "t.csv", "y", engine="local").warnings)


def test_a_feature_that_a_whole_segment_lacks_is_still_tested():
    site = MANY["who"].str[1:].astype(int) % 3
    table = MANY.assign(site=site, x0=MANY["x0"].where(site > 0), y=MANY["y"].groupby(MANY["who"]).transform("mean"))
    assert screen(table, "y", groups="who", segment_by="site").scores["p_value"][0] < 1e-20
