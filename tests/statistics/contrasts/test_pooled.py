import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from tables import assert_same_scores

from acs_spark import combine, screen
from acs_spark.statistics.contrasts import rank_scores
from acs_spark.statistics.tiles.tile import Cells, Tile
from acs_spark.studies.long_tables import weak_table


def row_scores(tile):
    """Each row's two scores, found by summing against each row's indicator."""
    return rank_scores.of_values(tile).column_sums(np.eye(tile.bounds[-1]), tile.bounds)[:2].sum(axis=-1)


def test_the_scores_are_normal_scores_and_their_square():
    random = np.random.default_rng(0)
    x = np.array([random.lognormal(size=1200), random.poisson(1, 1200), random.random(1200) < 0.1])
    x[0, ::7] = np.nan
    first, second = row_scores(Tile.of(x.copy(), Cells(np.arange(1200.0)[None], np.array([0, 1200]), is_sorted=True)))
    for values, a, b in zip(x, first.T, second.T, strict=True):
        present = ~np.isnan(values)
        exact = stats.norm.ppf((stats.rankdata(values[present]) - 0.5) / present.sum())
        assert np.corrcoef(a[present], exact)[0, 1] > 0.995
        assert_allclose([a.sum(), b.sum(), a @ b, *a[~present], *b[~present]], 0, atol=1e-9)
        assert pd.Series(a).groupby(values).nunique().max() == 1
    assert np.corrcoef(second[:, 0], first[:, 0] ** 2 * 1.0)[0, 1] > 0.9
    assert not second[:, 2].any()


def test_weak_effects_survive_many_segments():
    found = (
        np.mean(
            [
                screen(*weak_table(np.random.default_rng(seed), 31_000), fdr=0.1, segments=31).scores["retained"]
                for seed in (0, 1)
            ],
            axis=0,
        )
        .reshape(6, 10)
        .mean(axis=1)
    )
    assert (found[:3] >= 0.8).all() and found[3:].mean() < 0.15


@pytest.mark.parametrize("measure", ["dcor", "mv"])
def test_a_rare_class_is_seen(measure):
    random = np.random.default_rng(0)
    y = np.append(random.integers(0, 19, 20_000), [19] * 30)
    x = random.normal(size=(len(y), 20))
    x[y == 19, 3] += 2
    assert screen(x, y, label_type="classes", measure=measure, fdr=0.01).retained_features == ["x3"]


@pytest.mark.parametrize("label", ["numbers", "two", "five"])
def test_sparse_and_dense_features_give_the_same_evidence(label):
    random = np.random.default_rng(1)
    x = random.integers(-2, 4, (900, 12)) * (random.random((900, 12)) < 0.15) + 0.0
    y = random.normal(size=900) + x[:, 0] / 2
    y, kind = (
        {"numbers": y, "two": y > 1, "five": np.digitize(y, [-1, 0, 1, 2])}[label],
        "classes" if label == "five" else "auto",
    )
    for options in ({"segments": 4}, {"groups": np.arange(900) // 9, "segments": 2}):
        options |= {"measure": "dcor,mdc", "label_type": kind}
        assert_same_scores(screen(sparse.csc_matrix(x), y, **options), screen(x, y, **options), tolerance=1e-10)


@pytest.mark.parametrize("measure", ["dcor", "mdc"])
def test_gaps_that_follow_the_label_do_not_make_the_values_significant(measure):
    random = np.random.default_rng(2)
    y, x = random.normal(size=2000), random.normal(size=(2000, 2000))
    x[(np.abs(y) < 1)[:, None] & (random.random(x.shape) < 0.9)] = np.nan
    assert (screen(x, y, segments=5, measure=measure).scores["p_value"] < 0.01).mean() < 0.015


def test_pooled_evidence_combines_across_sites():
    x, y = weak_table(np.random.default_rng(0), 4000)
    x[::5, 7], site = np.nan, np.arange(4000) // 1000
    for label, kind in ((y, "auto"), (np.digitize(y + site / 2, [0, 1, 3.9]), "classes")):
        options = {"label_type": kind, "missingness": True}
        parts = [screen(x[site == at], label[site == at], keep_components=True, **options) for at in range(4)]
        assert_same_scores(combine(parts), screen(x, label, segment_by=site, **options), tolerance=1e-10)


def test_censoring_that_depends_on_a_feature_does_not_fool_pearson():
    random = np.random.default_rng(3)
    watched = random.random(4000) < 0.1
    x = random.normal(size=(4000, 500)) * np.where(watched, 3, 0.3)[:, None]
    time, end = random.exponential(np.exp(x[:, 0] / 3)), np.where(watched, 5, 0.05)
    for table in (x, sparse.csc_matrix(x * (random.random(x.shape) < 0.2))):
        p_values = screen(table, np.minimum(time, end), event=time < end, measure="pearson").scores["p_value"]
        assert (p_values < 0.05).mean() < 0.08 and p_values[0] < 1e-3
