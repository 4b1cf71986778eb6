import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from acs_spark import screen
from acs_spark.studies.groups import NOISE, GroupPower, Groups


def test_between_groups_it_is_the_correlation_of_their_means():
    """A two-valued feature's score is a line in its values."""
    random = np.random.default_rng(0)
    groups, y = np.repeat(np.arange(200), 30), random.normal(size=200)
    x = random.random((6000, 8)) < (0.5 + 0.1 * random.normal(size=(200, 8)) + 0.03 * y[:, None])[groups]
    means = x.reshape(200, 30, 8).mean(axis=1)
    found = screen(x + 0.0, y[groups], groups=groups, measure="pearson").scores["p_value"]
    plain = screen(means, y, measure="pearson").scores["p_value"]
    student = np.array([stats.pearsonr(column, y).pvalue for column in means.T])
    assert student.min() < 0.01
    assert_allclose(plain, student, rtol=0.02)
    # They differ only where the robust variance is the larger, which is so by chance for about half.
    assert (found >= plain * (1 - 1e-9)).all() and np.isclose(found, plain, rtol=1e-9).sum() >= 4


def test_in_a_paired_design_it_is_the_paired_t_test():
    random = np.random.default_rng(1)
    groups, y = np.repeat(np.arange(15), 200), np.arange(3000) % 2
    x = random.random((3000, 8)) < 0.4 + y[:, None] * random.normal(0.15, 0.2, (15, 8))[groups]
    means = x.reshape(15, 100, 2, 8).mean(axis=1)
    found = screen(x + 0.0, y, groups=groups).scores["p_value"]
    assert_allclose(found, stats.ttest_rel(means[:, 0], means[:, 1]).pvalue, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("table", NOISE)
def test_the_level_holds_on_noise(table):
    runs = pd.DataFrame([record for run in range(4) for record in Groups().repeat(table, run)]).sum()
    # With exact p-values, 2,000 tests pass each bound 999 times in 1,000.
    assert runs["tests"] > 1900 and runs["0.01"] <= 35 and runs["0.001"] <= 8


@pytest.mark.parametrize("effect", GroupPower().settings())
def test_the_power_is_kept(effect):
    found = pd.DataFrame([GroupPower().repeat(effect, run)[0] for run in range(4)])
    assert found["--groups"].mean() >= (0.85 * found["means"].mean() if "linear" in effect else 0.9)


def test_groups_that_lie_inside_sites_lose_a_degree_of_freedom_for_each():
    random = np.random.default_rng(2)
    groups = np.repeat(np.arange(80), 10)
    x, y = random.normal(size=(80, 2000))[groups] + random.normal(size=(800, 2000)), random.normal(size=80)[groups]
    p_values = screen(x, y, groups=groups, segment_by=groups // 2, measure="pearson").scores["p_value"]
    assert (p_values < 0.01).mean() < 0.0175
