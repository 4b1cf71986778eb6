"""This module computes a scan's inflation factor λ, from the features whose test is not discrete.

The test of a rare variant can give only a few p-values, most of them near 1. They would hide any inflation.
"""

from __future__ import annotations

import numpy as np

from acs_spark.kernels.arrays import Array
from acs_spark.output.run_record import Inflation

_COMMON_VARIANCE = 2 * 0.05 * 0.95
"""A genotype has this variance at an allele frequency of 5%, from which geneticists call a variant common."""
_LEAST_EXPECTED = 5
"""The usual rule for a χ² test: this many minor alleles are expected in the rarer class."""
_LEAST_FEATURES = 20
"""The median of fewer p-values says too little."""


def factor_of(p_values: Array) -> float:
    """The factor is the median χ² of the p-values, over that of noise."""
    from scipy import special

    return float(special.chdtri(1, max(np.median(p_values), 1e-300)) / special.chdtri(1, 0.5))


def inflation_of(p_values: Array, rows: Array, ends: Array, variance: Array, rarer_share: float) -> Inflation:
    """All arrays are by feature, and `ends` has the shape (2, features). A label of numbers has the `rarer_share` 1."""
    with np.errstate(invalid="ignore"):
        are_counts = (ends == np.round(ends)).all(axis=0)
        is_common = (variance >= _COMMON_VARIANCE) & (rows * variance * rarer_share >= _LEAST_EXPECTED)
    chosen = p_values[np.isfinite(p_values) & (is_common | ~are_counts)]
    return {"factor": factor_of(chosen) if len(chosen) >= _LEAST_FEATURES else None, "features": len(chosen)}
