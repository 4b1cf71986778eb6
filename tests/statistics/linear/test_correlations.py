"""`pearson` for many labels as one product."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

from acs_spark import screen


@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray, sparse.csr_matrix])
def test_each_label_has_scipy_s_correlations(layout):
    random = np.random.default_rng(0)
    x, y = random.normal(size=(1103, 9)) * (random.random((1103, 9)) < 0.6), random.normal(size=(1103, 30))
    x[:, 1] *= 1e150
    x[:, 2] *= 1e-150
    x[:, 3] += 1e7
    x[:40, 4] = y[20:90, 3] = y[20:90, 8] = y[500:, 9] = np.nan
    y[:, 0] += x[:, 0] / 5
    scores = screen(layout(x), y, measure="pearson", segments=4).scores
    pairs = [(feature, label, np.isfinite(feature + label)) for label in y.T for feature in x.T]
    expected = [stats.pearsonr(feature[rows], label[rows]) for feature, label, rows in pairs]
    assert_allclose(scores["signed"], [each.statistic for each in expected], atol=1e-9)
    assert scores["n"].tolist() == [rows.sum() for *_, rows in pairs]
    assert_allclose(np.log(scores["p_value"]), np.log([each.pvalue for each in expected]), rtol=0.02, atol=0.01)
