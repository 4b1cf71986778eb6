import numpy as np
import pandas as pd
import pytest
from scipy import stats

from acs_spark import combine, load, screen


def warns(result, text):
    return any(text in note for note in result.warnings)


@pytest.mark.parametrize("measure", ["dcor", "pearson"])
def test_being_missing_is_noticed_and_can_count(measure):
    random = np.random.default_rng(0)
    x, y = random.normal(size=(1000, 50)), random.random(1000) < 0.4
    x[random.random(x.shape) < 0.1] = np.nan
    assert not warns(screen(x, y, measure=measure), "--missingness")
    x[random.random(1000) < np.where(y, 0.8, 0.1), 7] = np.nan
    x[:, 9] = np.where(random.random(1000) < np.where(y, 0.6, 0.3), 1.0, np.nan)  # constant where it is present
    plain, counted = (screen(x, y, measure=measure, fdr=0.01, missingness=is_on) for is_on in (False, True))
    assert warns(plain, "Being missing predicts 'label' in 'x7'") and not plain.retained_features
    assert counted.retained_features == ["x7", "x9"] and not warns(counted, "--missingness")
    np.testing.assert_allclose(counted.scores["score"], plain.scores["score"])


def test_ranking_by_p_value_passes_over_nearly_empty_columns():
    random = np.random.default_rng(1)
    x = random.normal(size=(2000, 310))
    y = x[:, :10].sum(axis=1) + random.normal(size=2000)
    x[:, 10:][random.random((2000, 300)).argsort(axis=0) >= 15] = np.nan
    by_score, by_p = (screen(x, y, top_k=10, rank_by=rank_by, keep_components=True) for rank_by in ("score", "p-value"))
    assert warns(by_score, "--rank-by p-value") and not warns(by_p, "--rank-by")
    assert sorted(by_p.retained_indices) == list(range(10))
    assert combine([by_score], top_k=10, rank_by="p-value").retained_indices == by_p.retained_indices


def test_p_values_that_underflow_still_rank():
    x = np.random.default_rng(2).normal(size=(30_000, 3))
    x[3000:, 0] = np.nan
    y = np.nan_to_num(x[:, 0]) * 5 + x[:, 1] + 2 * x[:, 2]
    result = screen(x, y, measure="pearson", rank_by="p-value")
    assert (result.scores["p_value"] == 0).all() and result.retained_features == ["x2", "x0", "x1"]
    assert result.scores["score"].idxmax() == 0


def test_leakage():
    random = np.random.default_rng(3)
    table = pd.DataFrame(random.normal(size=(3000, 5)), columns=list("abcde"))
    for label in (table["a"] ** 2, table["a"] > 2, np.exp(table["a"] + table["b"] / 20)):
        assert warns(screen(table.assign(y=label), "y"), "'a' all but determines 'y'")
    in_order = table.assign(y=table["a"] + table["b"] / 2, c=table["c"].round()).sort_values("y")
    assert not warns(screen(in_order, "y"), "leakage")


@pytest.mark.parametrize("method", ["bh", "by"])
def test_q_values_are_scipys_for_each_label_and_measure(tmp_path, method):
    table = pd.DataFrame(np.random.default_rng(4).normal(size=(200, 30))).rename(columns=str).assign(flat=1.0)
    table = table.assign(y=table["0"] + table["1"] + table["2"], z=table["3"] + table["4"])
    screen(table, labels="y,z", measure="dcor,pearson", fdr=0.2, fdr_method=method, output=tmp_path / "out")
    scores = load(tmp_path / "out").scores
    assert (
        list(scores)[-3:] == ["p_value", "label", "q_value"]
        and (scores["retained"] == (scores["q_value"] <= 0.2)).all()
    )
    for _, part in scores.dropna(subset="p_value").groupby(["label", "measure"]):
        np.testing.assert_allclose(part["q_value"], stats.false_discovery_control(part["p_value"], method=method))
