"""p-values: exact null variances, and the formulas on top of them."""

import itertools

import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from tables import ALL, awkward_table

from acs_spark import screen
from acs_spark.measures import BUILT_IN
from acs_spark.statistics.measure import LabelKind
from acs_spark.statistics.tile import Cells, Tile


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("y", [[0, 1, 2, 3, 4, 5, 6], [0, 0, 1, 1, 1, 4, 4], [0, 0, 0, 0, 1, 1, 1]])
def test_null_variance_is_that_over_all_permutations(name, y):
    if name == "mv" and len(set(y)) == len(y):
        y = [0, 0, 1, 2, 3, 4, 4]
    permuted = np.array(list(itertools.permutations([-2.0, 0.1, 0.1, 0.5, 1.0, 3.0, 3.5])))
    tile = Tile(permuted, Cells(np.array([y], float), np.array([0, 7]), is_sorted=True))
    statistic, variance = BUILT_IN[name].test(LabelKind(classes=np.unique(y).astype(float))).local(tile)
    assert statistic.std() > 0
    assert abs(statistic.mean()) < 1e-12 * statistic.std()
    assert_allclose(variance, statistic.var(), rtol=1e-9)


def test_dcor_p_value_over_unequal_segments():
    table = awkward_table().query("site > 3").dropna(subset="y")
    terms, variances = [], []
    for _, part in table.groupby("site"):
        n, a, b = len(part), oracle.distances(part["linear"].to_numpy()), oracle.distances(part["y"].to_numpy())
        terms.append(n * oracle.u_product(a, b))
        variances.append(n**2 * 2 * oracle.u_product(a, a) * oracle.u_product(b, b) / (n * (n - 3)))
    total = sum(variances)
    freedom = total**3 / np.sum(np.power(variances, 1.5)) ** 2
    expected = stats.chi2.sf(freedom + sum(terms) * np.sqrt(2 * freedom / total), freedom)
    assert screen(table, "y", segment_by="site").scores["p_value"][0] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("options", [{"method": "sas"}, {"method": "centered"}, {"repeats": 4}, {"weights": "equal"}])
def test_p_values_ignore_method_repeats_and_weights(options):
    table = awkward_table().drop(columns="site")
    plain, other = (screen(table, "y", measure=ALL, segments=3, **given).scores for given in ({}, options))
    scored = (plain["status"] == "ok") & (other["status"] == "ok")
    assert plain["p_value"][scored].notna().sum() >= 40
    assert_allclose(other["p_value"][scored], plain["p_value"][scored], rtol=1e-9)


def test_fdr_on_a_lopsided_label_comes_with_a_caution():
    x = np.random.default_rng(0).normal(size=(1000, 3))
    for y, measures in ((x[:, 0], []), (np.exp(2 * x[:, 0]), ["dcor"]), (x[:, 0] > 2, ["kendall", "dcor"])):
        result = screen(x, y, measure="kendall,dcor", fdr=0.1)
        assert result.run["fragile_p_values"] == measures
        assert ("can be too small" in repr(result)) == bool(measures)


def test_ranks_follow_scores_when_p_values_underflow():
    y, noise = np.random.default_rng(0).normal(size=(2, 20_000))
    scores = screen(pd.DataFrame({"weaker": y + noise, "stronger": y + noise / 2}), y, measure="pearson").scores
    assert scores["p_value"].tolist() == [0, 0]
    assert scores["rank"].tolist() == [2, 1]
