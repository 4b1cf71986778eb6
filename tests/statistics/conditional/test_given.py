"""--given: what a feature adds to other columns."""

import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from tables import assert_same_scores, sources_of

from acs_spark import ScreeningError, screen
from acs_spark.statistics.regression import Given, bases_without_each, basis_of


def echo_table(rows, seed=0):
    s, t, noise, *others = np.random.default_rng(seed).normal(size=(7, rows))
    features = {"echo": s + others[0] / 2, "exact": 3 - 2 * s, "adds": others[1], "noise": others[2], "flat": 1.0}
    return pd.DataFrame(
        {**features, "gaps": np.where(others[3] > 1, np.nan, others[1] + others[3]), "s": s, "t": t}
    ).assign(y=2 * s + np.cos(2 * others[1]) + others[1] + noise / 2)


@pytest.mark.parametrize("two_valued", [False, True])
def test_scores_match_the_oracle(two_valued):
    table = echo_table(38)
    table["y"] = (table["y"] > 0) * 1.0 if two_valued else table["y"]
    scores = screen(table, "y", given=["s", "t"]).scores.set_index("feature")
    names = ["echo", "adds", "noise", "gaps"]
    expected = [oracle.given_score(table[name].to_numpy(), table["y"].to_numpy(), table[["s", "t"]]) for name in names]
    assert_allclose(scores["score"][names], expected, rtol=1e-6)
    assert scores.loc["exact", ["score", "p_value", "status"]].tolist() == [0, 1, "ok"]
    assert (scores["status"]["flat"], set(scores["measure"]), len(scores)) == ("constant", {"mdc"}, 6)


def test_only_what_adds_something_is_retained():
    table = echo_table(1500)
    assert {"echo", "exact"} < set(screen(table, "y", fdr=0.01).retained_features)
    for scale in (1, 1e-90):
        assert screen(table * scale, "y", given="s", fdr=0.001).retained_features == ["adds", "gaps"]
    assert screen(table.assign(s=table["s"].mask(table["t"] > 2)), "y", given="s", top_k=1).retained_features == [
        "adds"
    ]


def test_an_effect_that_changes_sign_is_found():
    a, b, noise = np.random.default_rng(0).normal(size=(3, 600))
    table = pd.DataFrame({"a": a, "noise": noise[::-1], "b": b, "y": np.sign(a) * b + noise / 2})
    scores = screen(table, "y", given="a").scores
    assert scores["rank"].tolist() == [2, 1]
    assert scores["p_value"][1] < 1e-10


@pytest.mark.slow
def test_every_source_and_route_agrees(spark, tmp_path, monkeypatch):
    table = echo_table(400).assign(kind=list("abcd") * 100)
    options = {"given": "s,kind", "segments": 3, "repeats": 2, "auxiliary": 5}
    expected = screen(table, "y", **options)
    monkeypatch.setattr("acs_spark.passes.routes.shuffle.WORK_ITEM_VALUES", 1500)
    for data, more in sources_of(table, tmp_path, spark):
        assert_same_scores(screen(data, "y", **options, **more), expected, tolerance=1e-9)
    halves = spark.createDataFrame(table).coalesce(2)
    by_site = screen(table.assign(site=np.arange(400) // 200), "y", given="s", segment_by="site")
    assert_same_scores(screen(halves, "y", given="s", partitioning="stored"), by_site, tolerance=1e-9)


def test_sparse_features_and_entries_of_an_array():
    random = np.random.default_rng(0)
    x = random.poisson([0.05, 0.1, 2, 0.5, 0.02], (500, 5)).astype(float)
    y = x[:, 2] + 3 * x[:, 1] + random.normal(size=500)
    expected = screen(x, y, given="x2", segments=2)
    assert expected.retained_features[0] == "x1"
    assert_same_scores(screen(sparse.csr_matrix(x), y, given="x2", segments=2), expected, tolerance=1e-9)
    packed = screen(pd.DataFrame({"v": list(x)}), y, given="v[2]", segments=2, top_k=1)
    assert_same_scores(packed, expected, names=False)
    assert packed.transform(x).tolist() == x[:, [1]].tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"given": "ss"}, "--given column 'ss' is not in the input"),
        ({"given": "y"}, "is the label"),
        ({"given": "flat"}, "'flat' is constant"),
        ({"given": "s,t,echo", "segments": 4}, "more than the rows can support"),
        ({"given": "s", "measure": "dcor"}, "Only mdc"),
        ({"given": "s", "method": "sas"}, "sas cannot apply"),
        ({"joint": True, "fdr": 0.1}, "cannot go with --fdr"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(ScreeningError, match=message):
        screen(echo_table(50), "y", **options)


@pytest.mark.parametrize("has_copy", [False, True])
def test_taking_a_column_out_of_a_basis_equals_building_it_without(has_copy):
    random = np.random.default_rng(0)
    values = np.vstack([random.normal(size=(3, 3000)), random.integers(0, 4, 3000)])
    values[2] = values[0] if has_copy else values[2]
    given, targets = Given(values, np.arange(4) == 3), random.normal(size=(2, 3000)) + values.sum(axis=0) ** 2
    with_gaps = np.where(random.random(targets.shape) < 0.1, np.nan, targets)
    without = bases_without_each(given)
    for column in range(4):
        expected = basis_of(given.without(column))
        assert without(column).fitted_share == expected.fitted_share
        for each in (targets, with_gaps):
            np.testing.assert_allclose(without(column).residuals(each), expected.residuals(each), atol=1e-6)
