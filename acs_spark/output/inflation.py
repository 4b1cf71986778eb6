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
"""The rarer class must expect this many minor alleles, which is the usual rule for a χ² test."""
_LEAST_FEATURES = 20
"""The median of fewer p-values than this says too little. The number is set by judgement."""


def factor_of(p_values: Array) -> float:
    """Return the median χ² of the p-values (features,), divided by the median χ² of noise."""
    from scipy import special

    # A p-value of 0 would give an infinite χ².
    median = max(np.median(p_values), 1e-300)
    return float(special.chdtri(1, median) / special.chdtri(1, 0.5))


def inflation_of(p_values: Array, rows: Array, ends: Array, variance: Array, rarer_share: float) -> Inflation:
    """Return the inflation factor of a scan, from all its features but the rare counts.

    `p_values`, `rows` and `variance` have the shape (features,). `ends` holds each feature's least and greatest value,
    with the shape (2, features). `rarer_share` is the share of the label's rarest class, or 1 for a label of numbers.
    """
    with np.errstate(invalid="ignore"):
        are_counts = (ends == np.round(ends)).all(axis=0)
        is_common = (variance >= _COMMON_VARIANCE) & (rows * variance * rarer_share >= _LEAST_EXPECTED)
    chosen = p_values[np.isfinite(p_values) & (is_common | ~are_counts)]
    factor = factor_of(chosen) if len(chosen) >= _LEAST_FEATURES else None
    return {"factor": factor, "features": len(chosen)}
