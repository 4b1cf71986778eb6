"""Martingale difference correlation answers for the mean alone."""

import numpy as np
import pytest
from scipy import sparse, stats

from acs_spark import screen


@pytest.mark.slow
@pytest.mark.parametrize("segments", [1, 5])
@pytest.mark.parametrize("kind", ["normal", "sparse"])
def test_a_feature_that_changes_only_the_spread_is_not_significant(kind, segments):
    random, p_values = np.random.default_rng(0), []
    for _ in range(30):
        cause = random.normal(size=500) if kind == "normal" else (random.random(500) < 0.06) * 1.0
        y = np.exp(1.2 * cause) * random.normal(size=500)
        x = cause[:, None] + (0.3 * random.normal(size=(500, 100)) if kind == "normal" else 0)
        x = x if kind == "normal" else sparse.csc_matrix(x * (random.random((500, 100)) < 0.7))
        p_values.append(screen(x, y, measure="mdc,dcor", segments=segments).scores["p_value"].to_numpy().reshape(2, -1))
    mean, distribution = np.median(p_values, axis=2).T
    assert np.median(distribution) < 0.01 < 0.2 < np.median(mean)
    assert (mean < 0.05).sum() <= stats.binom.isf(1e-3, 30, 0.05)
    assert np.min(p_values, axis=(0, 2))[0] > 1e-5


def test_it_finds_a_curve():
    x, noise = np.random.default_rng(0).normal(size=(2, 400))
    assert screen(x[:, None], np.cos(2 * x) + noise, measure="mdc").scores["p_value"][0] < 1e-6
