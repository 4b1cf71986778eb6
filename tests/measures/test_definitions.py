"""The statistics, against brute force and against other libraries."""

import itertools

import numpy as np
import oracle
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import datasets
from tables import ALL, assert_matches_oracle, awkward_table, random_partitions, row_of

from acs_spark import screen

methods = pytest.mark.parametrize("method", oracle.METHODS)


@methods
def test_unequal_segments_match_the_oracle(method):
    table = awkward_table()
    result = screen(table, "y", measure=ALL, method=method, segment_by="site")
    assert_matches_oracle(result, table, [table["site"]], method)


@methods
def test_repeats_average_components_and_apply_g_once(method):
    table = awkward_table().drop(columns="site")
    result = screen(table, "y", measure=ALL, method=method, segments=7, repeats=3, seed=5)
    assert_matches_oracle(result, table, random_partitions(table["y"], 7, 3, seed=5), method)


@methods
def test_equal_weights_match_the_oracle(method):
    table = awkward_table(seed=1)
    result = screen(table, "y", measure=ALL, method=method, segment_by="site", weights="equal")
    assert_matches_oracle(result, table, [table["site"]], method, weight=lambda x, y: 1)


def pearson_precision(x, y):
    return (len(x) - 1) / (x.var() * y.var())


def dcor_precision(x, y):
    a, b = oracle.distances(x), oracle.distances(y)
    return len(x) * (len(x) - 3) / (oracle.u_product(a, a) * oracle.u_product(b, b))


@pytest.mark.parametrize(("measure", "weight"), [("pearson", pearson_precision), ("dcor", dcor_precision)])
@methods
def test_inverse_variance_weights_match_the_oracle(measure, weight, method):
    table = awkward_table().query("site > 3")[["linear", "curved", "gaps", "y", "site"]]
    table["linear"] *= 10.0 ** (table["site"] - 5)
    result = screen(table, "y", measure=measure, method=method, segment_by="site", weights="inverse-variance")
    assert_matches_oracle(result, table, [table["site"]], method, weight=weight)


@methods
def test_class_labels_are_at_distance_one(method):
    table = awkward_table(seed=2)
    named = table.assign(y=table["y"].map(lambda value: f"class {value}", na_action="ignore"))
    result = screen(named, "y", measure="dcor,mdc,mv", method=method, segment_by="site")
    assert_matches_oracle(result, table, [table["site"]], method, nominal=True)
    numbered = screen(table, "y", measure="dcor,mdc,mv", method=method, segment_by="site", label_type="classes")
    assert_matches_oracle(numbered, table, [table["site"]], method, nominal=True)


@methods
def test_a_two_valued_label_scores_as_its_numbers(method):
    table = awkward_table(seed=3)
    table["y"] = np.where(table["y"] > 1, 40.0, -2.5)
    assert_matches_oracle(
        screen(table, "y", measure=ALL, method=method, segment_by="site"), table, [table["site"]], method
    )


@given(
    st.lists(
        st.tuples(st.sampled_from([0.0, 1.0, 1.5, 4.0, np.nan]), st.integers(0, 3), st.integers(0, 1)),
        min_size=9,
        max_size=16,
    ),
    st.sampled_from(oracle.METHODS),
)
def test_any_small_tied_table_matches_the_oracle(rows, method):
    table = pd.DataFrame([*rows, (2.0, 4, 0)], columns=["x", "y", "site"], dtype=float)
    for _, found in screen(table, "y", measure=ALL, method=method, segment_by="site").scores.iterrows():
        expected = oracle.score(table["x"].to_numpy(), table["y"].to_numpy(), [table["site"]], found["measure"], method)
        assert_allclose(found["score"], expected, rtol=1e-9, atol=1e-11, err_msg=found["measure"])


@pytest.mark.slow
@pytest.mark.parametrize("rows", [15, 16, 63, 64, 255, 256, 1023, 1024, 4097, 16_384, 70_000])
@pytest.mark.parametrize("decimals", [1, 12])
def test_one_segment_matches_scipy_and_dcor_at_every_tree_depth(rows, decimals, dcor):
    x, noise = np.random.default_rng(rows).normal(size=(2, rows))
    x, y = x.round(decimals), (x**2 - x / 4 + noise).round(decimals)
    peers = {
        "pearson": stats.pearsonr(x, y),
        "kendall": stats.kendalltau(x, y, method="asymptotic"),
    }
    for measure, peer in peers.items():
        found = row_of(x, y, measure, segments=1)
        assert found["signed"] == pytest.approx(peer.statistic, abs=1e-12)
    rho = abs(stats.spearmanr(x, y).statistic)
    assert row_of(x, y, "spearman", segments=1, method="sas")["score"] == pytest.approx(rho, abs=1e-12)
    for method, peer in (("centered", dcor.u_distance_correlation_sqr), ("sas", dcor.distance_correlation_sqr)):
        expected = peer(x, y, method="mergesort")
        assert row_of(x, y, "dcor", segments=1, method=method)["score"] == pytest.approx(expected, abs=1e-10)


def test_real_data_matches_scipy():
    x, y = datasets.load_diabetes(return_X_y=True)
    expected = [stats.kendalltau(column, y).statistic for column in x.T]
    scores = screen(x, y, measure="kendall").scores
    assert_allclose(scores["signed"], expected, atol=1e-13)
    assert_allclose(scores["score"], np.abs(expected) / 4, atol=1e-13)


def test_kendall_without_ties_is_the_papers_form():
    x, y = np.random.default_rng(0).normal(size=(2, 30))
    theta = np.mean([x[i] < x[j] and y[i] < y[j] for i, j in itertools.permutations(range(30), 2)])
    assert row_of(x, y, "kendall")["score"] == pytest.approx(abs(theta - 1 / 4), abs=1e-15)


def test_squared_scores_keep_their_sign():
    x = np.random.default_rng(0).normal(size=(60, 41))
    scores = screen(x[:, 1:], x[:, 0], measure="sirs,dcor", method="centered").scores
    assert (scores.groupby("measure")["score"].min() < 0).all()
    assert scores["signed"].isna().all()


@pytest.mark.parametrize("order", ["C", "F"])
def test_pearson_alone_needs_no_segments_and_leaves_the_data_alone(order):
    x = np.random.default_rng(0).normal(size=(70_000, 4)).copy(order)
    x[::7, 1], x[:, 2], y = np.nan, 1e9 + x[:, 2], x[:, 0] + x[:, 2] ** 3
    before = x.copy()
    alone, beside = (screen(x, y, measure=measure).scores[:4] for measure in ("pearson", "pearson,kendall"))
    assert_allclose(alone[["signed", "p_value", "n"]], beside[["signed", "p_value", "n"]], rtol=1e-9)
    assert np.array_equal(x, before, equal_nan=True)
