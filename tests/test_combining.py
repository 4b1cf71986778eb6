"""Merging the components of several results."""

import numpy as np
import pandas as pd
import pytest
from tables import ALL, assert_matches_oracle, assert_same_scores, awkward_table, signal_table

from acs_spark import ScreeningError, combine, load, screen
from acs_spark.cli import main

TABLE = awkward_table(150).query("site > 3")
SIGNAL = signal_table()


def at_each_site(table, label="y", **options):
    sites = [own.drop(columns="site") for _, own in table.groupby("site")]
    sites[1] = sites[1].iloc[:, ::-1]
    return [screen(own, label, keep_components=True, **options) for own in sites]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["acs", "centered", "sas"])
def test_sites_combine_to_one_run(method):
    table = TABLE.assign(linear=TABLE["linear"] * 10.0 ** TABLE["site"] + 1e3 * TABLE["site"])
    table = table[(table["site"] != 4) | (table["y"] != 0)]  # one site lacks a class
    combined = combine(at_each_site(table, measure=ALL, method=method))
    assert_same_scores(combined, screen(table, "y", measure=ALL, method=method, segment_by="site"))
    assert_matches_oracle(combined, table, [table["site"]], method)


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (
            {"y": np.where(TABLE["y"] > 1, "yes", np.where((TABLE["y"] < 0) & (TABLE["site"] > 4), "maybe", "no"))},
            {"measure": "dcor,mv"},
        ),
        ({"y": TABLE["y"] > 1}, {"measure": ALL, "weights": "inverse-variance"}),
        ({"tied": TABLE["tied"].astype(str)}, {"categorical": "tied"}),
        ({}, {"given": "linear"}),
        ({"tied": TABLE["tied"].astype(int) + 2**62 + 5 * TABLE["site"]}, {"measure": "pearson,sirs"}),
        ({}, {"label": None, "labels": "y,tied"}),
    ],
)
def test_other_labels_and_features(change, options):
    table, options = TABLE.assign(**change), {"label": "y", **options}
    assert_same_scores(
        combine(at_each_site(table, **options)), screen(table, segment_by="site", **options), tolerance=1e-10
    )


@pytest.mark.slow
def test_yesterdays_result_takes_todays_rows(spark, tmp_path, capsys):
    days = [SIGNAL[:100], SIGNAL[100:250], SIGNAL[250:].drop(columns="x5")]
    for day, rows in enumerate(days):
        screen(spark.createDataFrame(rows), "y", keep_components=True, output=tmp_path / str(day))
    combine([tmp_path / "0", tmp_path / "1"], output=tmp_path / "old")
    assert (
        main(
            [
                "--combine",
                *(str(tmp_path / name) for name in ("old", "2")),
                "--fdr",
                "0.001",
                "--output",
                str(tmp_path / "new"),
            ]
        )
        == 0
    )
    assert "lacks 1 feature" in capsys.readouterr().err
    result, whole = load(tmp_path / "new"), pd.concat([rows.assign(day=day) for day, rows in enumerate(days)])
    assert_same_scores(result, screen(whole, "y", segment_by="day"))
    assert (result.retained_features, result.run["sizes"]["rows"], result.run["sizes"]["segments"]) == (
        ["x0", "x1"],
        400,
        3,
    )
    assert len(pd.read_parquet(tmp_path / "new" / "components.parquet")) == 12
    with pytest.raises(ScreeningError, match="same rows"):
        combine([tmp_path / "new", tmp_path / "1"])
    file = tmp_path / "2" / "components.parquet"
    file.write_bytes(file.read_bytes()[:90] + b"\0\1" + file.read_bytes()[92:])
    with pytest.raises(ScreeningError, match="2 is damaged"):
        combine([tmp_path / "old", tmp_path / "2"])


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (SIGNAL[200:], {"measure": "kendall"}, "differ in their --measure"),
        (SIGNAL[200:], {"method": "sas"}, "differ in their --method"),
        (SIGNAL[200:], {"label": "x0"}, "differ in their label"),
        (SIGNAL[200:].eval("y = y > 1"), {}, "kind of label"),
        (SIGNAL[200:].round(), {"categorical": "x3"}, "'x3' as numbers"),
        (SIGNAL[200:], {"keep_components": False}, "holds no components"),
        (SIGNAL[:200].iloc[::-1, ::-1], {}, "same rows"),
    ],
)
def test_what_cannot_be_combined(rows, options, message):
    first, other = (
        screen(SIGNAL[:200], "y", keep_components=True),
        screen(rows, **{"label": "y", "keep_components": True, **options}),
    )
    with pytest.raises(ScreeningError, match=message):
        combine([first, other])
    with pytest.raises(ScreeningError, match="--joint cannot apply"):
        combine([first], joint=True)


def two_sites(rows=150):
    return signal_table(2 * rows, 4).assign(site=np.repeat([0, 1], rows))


def combined_and_whole(table, **options):
    rule = {name: options.pop(name) for name in ("fdr",) if name in options}
    return combine(at_each_site(table, **options), **rule), screen(table, "y", segment_by="site", **options, **rule)


def test_an_outlier_in_one_site_s_label_leaves_mdc_as_in_one_run():
    table = two_sites()
    table.loc[3, "y"] = 300.0
    assert_same_scores(*combined_and_whole(table, measure="mdc"), tolerance=1e-9)


@pytest.mark.parametrize("spread", [5, 7])
@pytest.mark.parametrize("column", ["x0", "y"])
def test_unequal_spreads_keep_the_p_value_and_a_notice_names_the_remedy(spread, column):
    table = two_sites().assign(y=lambda table: table["x0"])
    table.loc[table["site"] == 1, column] *= spread
    for result in combined_and_whole(table, fdr=0.1):
        assert result.retained_features == ["x0"]
        assert result.scores["p_value"][0] < 1e-50
        assert any("'x0' is undefined or above 1" in note and "--method centered" in note for note in result.warnings)
    assert 0.5 < screen(table, "y", segment_by="site", method="centered").scores["score"][0] <= 1


@pytest.mark.parametrize("options", [{"per_class": True}, {"label_type": "classes"}])
def test_classes_go_by_their_value(tmp_path, options):
    table = two_sites().assign(y=lambda table: table["y"].clip(0, 2).round())
    table[:150].drop(columns="site").to_csv(tmp_path / "a.csv", index=False)
    sites = [tmp_path / "a.csv", table[150:].drop(columns="site").astype({"y": int})]
    combined = combine([screen(site, "y", engine="local", keep_components=True, **options) for site in sites])
    assert_same_scores(combined, screen(table, "y", segment_by="site", **options), tolerance=1e-9)


def test_a_given_category_s_levels_go_by_their_value(tmp_path):
    table = two_sites().assign(batch=lambda table: table["x0"].round().clip(-1, 1) + 1)
    table[:150].drop(columns="site").to_csv(tmp_path / "a.csv", index=False)
    options = {"given": "batch", "categorical": "batch", "measure": "pearson"}
    sites = [tmp_path / "a.csv", table[150:].drop(columns="site")]
    combined = combine([screen(site, "y", engine="local", keep_components=True, **options) for site in sites])
    expected = screen(table, "y", segment_by="site", **options)
    np.testing.assert_allclose(combined.scores["effect"], expected.scores["effect"])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"measure": ALL, "missingness": True},
        {"measure": ALL, "method": "centered"},
        {"measure": ALL, "method": "sas"},
        {"measure": ALL, "weights": "inverse-variance"},
        {"given": "x3"},
        {"given": "x3", "measure": "pearson"},
    ],
)
def test_a_site_may_lack_a_class(options):
    table = two_sites().assign(y=lambda table: table["y"].clip(0, 3).round().astype(int))
    table = table[(table["site"] == 1) | (table["y"] != 1)].assign(
        x2=lambda table: table["x2"].where(table.index % 5 > 0)
    )
    combined, whole = combined_and_whole(table, per_class=True, **options)
    assert_same_scores(combined, whole, tolerance=1e-9)
    assert combined.scores["label"].tolist() == whole.scores["label"].tolist()
    np.testing.assert_allclose(combined.scores[["auc", "mean_out"]], whole.scores[["auc", "mean_out"]])
