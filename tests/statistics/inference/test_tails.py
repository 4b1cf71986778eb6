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
from acs_spark.statistics.inference import null_moments
from acs_spark.statistics.inference.independence import null_distribution
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.tiles.tile import Cells, Tile


@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("y", [[0, 1, 2, 3, 4, 5, 6], [0, 0, 1, 1, 1, 4, 4], [0, 0, 0, 0, 1, 1, 1]])
def test_null_variance_is_that_over_all_permutations(name, y):
    if name == "mv" and len(set(y)) == len(y):
        y = [0, 0, 1, 2, 3, 4, 4]
    permuted = np.array(list(itertools.permutations([-2.0, 0.1, 0.1, 0.5, 1.0, 3.0, 3.5])))
    tile = Tile.of(permuted, Cells(np.array([y], float), np.array([0, 7]), is_sorted=True))
    statistic, variance = BUILT_IN[name].test(LabelKind(classes=np.unique(y).astype(float))).local(tile)
    assert statistic.std() > 0
    assert abs(statistic.mean()) < 1e-12 * statistic.std()
    assert_allclose(variance, statistic.var(), rtol=1e-9)


def cells_of(values):
    return Cells(np.sort(np.array([values], float)), np.array([0, len(values)]), is_sorted=True)


@pytest.mark.parametrize("scores", [null_moments.of_values, null_moments.of_ranks])
def test_skewness_and_kurtosis_are_those_over_all_permutations(scores):
    x, y = np.array([0, 0, 0, 0, 1, 1, 5, -2.0]), np.array([0, 0, 1, 2, 2, 2, 9, 30.0])
    a, b = (side if scores is null_moments.of_values else stats.rankdata(side) for side in (x, y))
    sums = np.array(list(itertools.permutations(a))) @ b
    null = null_distribution(scores(cells_of(x)), scores(cells_of(y)), np.array(8.0))
    assert_allclose([null.skew.item(), null.kurtosis.item()], [stats.skew(sums), stats.kurtosis(sums)], rtol=1e-10)


@pytest.mark.parametrize(("matrix", "rows", "tolerance"), [
    ("distances", 9, 1e-10), ("distances", 600, 0.03), ("classes", 60, 1e-10), ("rare classes", 60, 1e-10)
])  # fmt: skip
def test_the_shape_of_a_matrix_matches_brute_force(matrix, rows, tolerance):
    random = np.random.default_rng(0)
    if matrix == "distances":
        x = np.sort(random.lognormal(size=rows).round(1))
        found, a = null_moments.of_distances(cells_of(x)), -oracle.distances(np.clip(x, x[1], x[-2]))
    else:
        x = np.repeat([0.0, 1, 2, 3], [3, 7, 20, 30])
        same = (x[:, None] == x) * 1.0
        found, a = (
            null_moments.of_classes(cells_of(x), matrix != "classes"),
            same if matrix == "classes" else same / same.mean(0),
        )
    a = a - a.mean(0) - a.mean(1)[:, None] + a.mean()
    a /= np.sqrt((a**2).mean())
    expected = (a**3).mean(), max(((a**2).mean(1) ** 2).mean(), (a**3).mean() + 1), np.trace(a @ a @ a) / rows**3
    assert_allclose(np.ravel([found.skew**2, found.kurtosis, found.concentration]), expected, rtol=tolerance)


@pytest.mark.parametrize("measure", ALL)
@pytest.mark.parametrize(
    ("rows", "ones", "words", "most"), [(2000, 40, 4, 8), (2000, 40, 60, 2), (500, 100, 12, 11), (40, 20, 20, 1.3)]
)
def test_two_valued_tables_have_nearly_fishers_exact_p_value(measure, rows, ones, words, most):
    """They are loosest where nearly every occurrence of a rare word is a hit, since the tail has no upper end."""
    hits = np.arange(min(ones, words) + 1)
    exact = stats.hypergeom.sf(hits - 1, rows, ones, words) * (2 if 2 * ones == rows else 1)
    hits, exact = (values[(exact < 2e-3) & (exact > 1e-7)] for values in (hits, exact))
    place = np.arange(rows)[:, None]
    x = ((place >= ones - hits) & (place < ones - hits + words)) * 1.0
    ratio = screen(x, place[:, 0] < ones, measure=measure).scores["p_value"] / exact
    assert len(ratio) >= 2
    assert 0.9 < ratio.min() <= ratio.max() < most


def test_normal_data_has_nearly_the_classical_p_values():
    x, noise = np.random.default_rng(0).normal(size=(2, 60, 1000))
    y, x = x[0], (noise + np.linspace(0, 0.12, 60)[:, None] * x[0]).T
    for measure, peer in (("pearson", stats.pearsonr), ("kendall", stats.kendalltau), ("spearman", stats.spearmanr)):
        expected = [peer(column, y).pvalue for column in x.T]
        assert min(expected) < 1e-4
        assert_allclose(np.log(screen(x, y, measure=measure).scores["p_value"]), np.log(expected), rtol=0.02, atol=0.02)


@pytest.mark.parametrize("segments", [1, 4, 40])
def test_a_word_that_never_meets_a_rare_class_is_not_significant(segments):
    random = np.random.default_rng(0)
    y = random.permutation(20_000) < 100
    x = (random.random((20_000, 60)) < np.geomspace(3e-4, 5e-3, 60)) & ~y[:, None]
    assert screen(x, y, measure=ALL, segments=segments).scores["p_value"].min() > 0.05


@pytest.mark.parametrize("options", [{"method": "sas"}, {"method": "centered"}, {"repeats": 4}, {"weights": "equal"}])
def test_p_values_ignore_method_repeats_and_weights(options):
    table = awkward_table().drop(columns="site")
    plain, other = (screen(table, "y", measure=ALL, segments=3, **given).scores for given in ({}, options))
    scored = (plain["status"] == "ok") & (other["status"] == "ok")
    assert plain["p_value"][scored].notna().sum() >= 40
    assert_allclose(other["p_value"][scored], plain["p_value"][scored], rtol=1e-9)


def test_only_the_results_of_an_earlier_release_come_with_a_caution():
    x = np.random.default_rng(0).normal(size=(1000, 3))
    result = screen(x, x[:, 0] > 2, fdr=0.1)
    assert "can be too small" not in repr(result)
    result.run["fragile_p_values"] = ["dcor"]
    assert "can be too small" in repr(result.select(fdr=0.1))


def test_ranks_follow_scores_when_p_values_underflow():
    y, noise = np.random.default_rng(0).normal(size=(2, 20_000))
    scores = screen(pd.DataFrame({"weaker": y + noise, "stronger": y + noise / 2}), y, measure="pearson").scores
    assert scores["p_value"].tolist() == [0, 0]
    assert scores["rank"].tolist() == [2, 1]


def test_rounding_error_does_not_grow_in_p_values_near_one():
    x = np.random.default_rng(0).normal(size=(3000, 1001))
    plain, scaled = (screen(own[:, 1:], own[:, 0], measure="pearson,sirs,mdc").scores for own in (x, 3.7 * x + 1.1))
    assert plain["p_value"].max() > 0.99
    assert_allclose(scaled["p_value"], plain["p_value"], rtol=1e-10)
