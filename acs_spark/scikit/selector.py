"""ACS as a scikit-learn selector."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from acs_spark.errors import ScreeningError
from acs_spark.kernels.arrays import Array
from acs_spark.scikit import every_column, one_value_each
from acs_spark.screening import screen

_LEAST_ROWS = 4


class ACSSelect(SelectorMixin, BaseEstimator):
    """Keep the columns that matter for y, non-linear ones included. The parameters are those of `screen`.

    `given` and `categorical` take names, or positions. Given columns are not screened, and so not kept.

    Attributes:
        result_: the `ScreeningResult`.
        scores_, pvalues_: of the first measure, for each column; NaN for one that has none.
    """

    def __init__(
        self,
        measure: Any = None,
        *,
        top_k: int | None = None,
        threshold: float | None = None,
        fdr: float | None = None,
        fdr_method: str = "bh",
        auxiliary: int | None = None,
        joint: bool = False,
        given: Any = None,
        categorical: Any = None,
        label_type: str = "auto",
        method: str = "acs",
        segments: int | None = None,
        repeats: int = 1,
        weights: str = "size",
        seed: int = 0,
    ) -> None:
        self.measure, self.method, self.segments, self.repeats = measure, method, segments, repeats
        self.top_k, self.threshold, self.fdr, self.fdr_method = top_k, threshold, fdr, fdr_method
        self.auxiliary, self.joint, self.given, self.categorical = auxiliary, joint, given, categorical
        self.label_type, self.weights, self.seed = label_type, weights, seed

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = tags.target_tags.required = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(self, X: Any, y: Any = None) -> ACSSelect:
        if y is None:
            raise ScreeningError("ACSSelect requires y to be passed, but the target y is None.")
        options = self.get_params()
        if hasattr(X, "columns"):  # it may hold text, which `screen` skips or takes as categories
            validate_data(self, X, y, skip_check_array=True)
            names = every_column(X)["features"]
        else:
            X = validate_data(
                self, X, accept_sparse=["csc", "csr"], ensure_all_finite="allow-nan", ensure_min_samples=_LEAST_ROWS
            )
            names = [f"x{index}" for index in range(X.shape[1])]
        for option in ("given", "categorical"):
            if options[option] is not None:
                wanted = np.atleast_1d(np.array(options[option], object))
                options[option] = [names[item] if isinstance(item, int | np.integer) else item for item in wanted]
        y = one_value_each(y)
        self.result_ = screen(X, y if hasattr(y, "__len__") else np.asarray(y), **options)
        scores = self.result_.scores.drop_duplicates("feature").set_index("feature").reindex(names)
        self.scores_, self.pvalues_ = scores["score"].to_numpy(), scores["p_value"].to_numpy()
        self.support_ = pd.Index(names).isin(self.result_.retained_features)
        return self

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        return self.support_
