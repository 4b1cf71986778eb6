"""--joint: a set in which every feature adds something."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from tables import signal_table, sources_of

from acs_spark import ScreeningWarning, load, screen
from acs_spark.cli import main
from acs_spark.selection import joint, pool


def table_of(rows, seed=0):
    x = np.random.default_rng(seed).normal(size=(rows, 71))
    x[:, 5:8], x[:, 8] = x[:, :1] + x[:, 5:8] / 2, x[:, 1] ** 2 + x[:, 8]
    table = (
        pd.DataFrame(x[:, :-1])
        .add_prefix("x")
        .assign(y=2 * x[:, 0] + x[:, 1] ** 2 + np.sign(x[:, 0]) * x[:, 2] + x[:, -1] / 2)
    )
    return table.assign(x2=table["x2"].mask(x[:, 9] > 1.5))


TABLE = table_of(900)


@pytest.fixture(scope="module")
def result():
    return screen(TABLE, "y", joint=True, segments=2)


def test_the_set_its_steps_and_what_they_stand_for(result):
    steps = result.steps
    assert result.retained_features == steps["feature"].tolist() == ["x0", "x1", "x2"]
    assert list(steps) == ["step", "feature_index", "feature", "p_value", "stands_for"]
    assert [sorted(names) for names in steps["stands_for"]] == [["x5", "x6", "x7"], ["x8"], []]
    assert_allclose(result.scores["score"], screen(TABLE, "y", segments=2).scores["score"])
    assert result.scores.query("retained")["feature"].tolist() == ["x0", "x1", "x2"]
    alone = screen(TABLE, "y", given="x0,x2", features="x1", segments=2).scores["p_value"][0]
    assert steps["p_value"][1] == pytest.approx(alone, rel=1e-6, abs=0)


@pytest.mark.parametrize("size", [1, 2, 7, 60, 99])
def test_top_k_gives_that_many(size):
    kept = screen(TABLE[:500], "y", joint=True, top_k=size).retained_features
    assert (len(set(kept)), kept[0]) == (min(size, 70), "x0")


def test_noise_gives_an_empty_set(tmp_path):
    empty = screen(TABLE.assign(y=TABLE["y"].to_numpy()[::-1]), "y", joint=True, output=tmp_path / "out")
    assert (empty.retained_features, len(load(tmp_path / "out").steps)) == ([], 0)
    assert "retains nothing" in repr(empty)


@pytest.mark.parametrize("size", [None, 3])
def test_a_pair_that_matters_only_as_a_product(size):
    x = np.random.default_rng(0).normal(size=(2000, 201))
    x[:, 3:70] = x[:, 2:3] + x[:, 3:70] / 3  # more copies than a pool holds
    result = screen(x[:, :-1], x[:, 0] * x[:, 1] + x[:, 2] + x[:, -1] / 2, joint=True, top_k=size)
    assert sorted(result.retained_indices) == [0, 1, 2]
    assert list(map(len, result.steps["stands_for"])) == [67, 0, 0]


def test_no_member_stands_for_a_feature_that_changes_only_the_spread():
    x = np.random.default_rng(0).normal(size=(2000, 21))
    result = screen(x[:, :-1], x[:, 0] + np.exp(x[:, 1] / 2) * x[:, -1], joint=True)
    assert (result.retained_features, len(result.steps["stands_for"][0])) == (["x0"], 0)
    assert "nor like any member: 'x1'" in str(result.warnings)


def test_given_columns_are_held_fixed():
    assert sorted(screen(TABLE, "y", joint=True, given="x0").retained_features) == ["x1", "x2"]


@pytest.mark.slow
def test_every_source_gives_the_same_steps(spark, tmp_path, result):
    for data, options in sources_of(TABLE, tmp_path, spark):
        pd.testing.assert_frame_equal(
            screen(data, "y", joint=True, segments=2, **options).steps, result.steps, atol=0, rtol=1e-6
        )


def test_sparse_words_and_several_classes():
    random = np.random.default_rng(0)
    x = sparse.random(3000, 400, 0.02, random_state=0, data_rvs=np.ones).tocsc()
    y = np.where(
        x[:, 7].toarray()[:, 0], 1, np.where(x[:, 300].toarray()[:, 0], 2, random.choice(3, 3000, p=[0.9, 0.05, 0.05]))
    )
    assert sorted(screen(x, y, joint=True, label_type="classes").retained_indices) == [7, 300]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["memory", "csv"])
def test_a_long_table_is_searched_on_a_sample_and_tested_whole(monkeypatch, tmp_path, kind):
    monkeypatch.setattr("acs_spark.statistics.conditional.extra_terms.LEAST_ROWS", 10**6)  # they depend on the sample
    table = table_of(6000).eval("y = y + 0.09 * x20").iloc[:, [*range(25), -1]]
    table.to_csv(tmp_path / "t.csv", index=False)
    expected = screen(table, "y", joint=True).steps
    monkeypatch.setattr(pool, "SAMPLE_ROWS", 400)
    steps = screen(table if kind == "memory" else tmp_path / "t.csv", "y", joint=True, engine="local").steps
    assert sorted(steps["feature"]) == sorted(expected["feature"]) == ["x0", "x1", "x2", "x20"]
    weakest = (own.set_index("feature")["p_value"]["x20"] for own in (steps, expected))
    assert_allclose(*weakest, rtol=1e-6)


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(joint, "MOST_MEMBERS", 2)
    assert "others still add something" in screen(TABLE, "y", joint=True).warnings[0]


def test_the_command_shows_rounds_and_stores_the_steps(tmp_path, capsys, monkeypatch, result):
    TABLE.to_parquet(tmp_path / "t.parquet")
    monkeypatch.setattr("acs_spark.engines.progress._DELAY_SECONDS", 0)
    arguments = ["--input", tmp_path / "t.parquet", "--label", "y", "--output", tmp_path / "out", "--engine", "local"]
    assert main([*map(str, arguments), "--joint", "--segments", "2"]) == 0
    out, err = capsys.readouterr()
    assert "stands for" in out
    assert "Round 1" in err
    loaded = load(tmp_path / "out")
    pd.testing.assert_frame_equal(loaded.steps, result.steps)
    marginal = loaded.select(top_k=4)
    marginal.write(tmp_path / "out", overwrite=True)
    assert (marginal.steps, load(tmp_path / "out").steps, "x5" in marginal.retained_features) == (None, None, True)


def test_select_on_a_joint_result_says_that_it_drops_the_set():
    table = signal_table().assign(copy=lambda table: table["x0"] + table["x5"] / 100)
    with pytest.warns(ScreeningWarning, match="each feature's own score"):
        selected = screen(table, "y", joint=True).select(top_k=3)
    assert selected.retained_features == screen(table, "y", top_k=3).retained_features
    assert "not the joint set" in selected.warnings[-1]
