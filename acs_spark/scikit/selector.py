"""This module offers ACS as a scikit-learn selector."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils._set_output import _get_output_config
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from acs_spark.engines.session import is_spark_frame
from acs_spark.errors import ScreeningError
from acs_spark.kernels.arrays import Array
from acs_spark.output.run_record import RunRecord
from acs_spark.output.transform.projection import column_keys, keep_features, take_columns
from acs_spark.scikit.columns import screen_columns
from acs_spark.sources.memory.containers import as_table, is_polars, polars_table
from acs_spark.sources.memory.genes import is_anndata, layer_of
from acs_spark.sources.opening import is_path

_LEAST_ROWS = 4
"""A matrix with fewer rows gets scikit-learn's own error. The centered distance correlation needs this many."""


class ACSSelect(SelectorMixin, BaseEstimator):
    """This scikit-learn selector keeps the columns that matter for y, non-linear ones included.

    Args:
        measure, top_k, rank_by, threshold, fdr, fdr_method, auxiliary, joint, missingness: as for `screen`.
        event, label_type, per_class, features_col, null_values, layer: as for `screen`.
        method, segments, partitioning, segment_by, repeats, weights, seed: as for `screen`.
        given, categorical, features, exclude: as for `screen`, or positions, or a boolean mask. Given columns are not
            screened, and so not kept.

    Attributes:
        result_: the `ScreeningResult`.
        scores_, pvalues_: each column's score and p-value by the first measure, with the shape (columns,). A column
            that has none gets NaN.

    Examples:
        >>> x = np.random.default_rng(0).normal(size=(300, 6))
        >>> selector = ACSSelect(top_k=1).fit(x, x[:, 2] ** 2)
        >>> selector.get_feature_names_out().tolist(), selector.transform(x).shape
        (['x2'], (300, 1))
    """

    # A selector that an earlier release pickled lacks these attributes, and gets these defaults.
    partitioning: str | None = None
    features_col: str | None = None
    layer: str | None = None
    rank_by: str = "score"
    missingness: bool = False
    per_class: bool = False
    segment_by: Any = None
    event: Any = None
    features: Any = None
    exclude: Any = None
    null_values: Any = None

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
        partitioning: str | None = None,
        segment_by: Any = None,
        event: Any = None,
        features: Any = None,
        exclude: Any = None,
        features_col: str | None = None,
        null_values: Any = None,
        layer: str | None = None,
        rank_by: str = "score",
        missingness: bool = False,
        per_class: bool = False,
    ) -> None:
        self.measure = measure
        self.top_k = top_k
        self.threshold = threshold
        self.fdr = fdr
        self.fdr_method = fdr_method
        self.auxiliary = auxiliary
        self.joint = joint
        self.given = given
        self.categorical = categorical
        self.label_type = label_type
        self.method = method
        self.segments = segments
        self.repeats = repeats
        self.weights = weights
        self.seed = seed
        self.partitioning = partitioning
        self.segment_by = segment_by
        self.event = event
        self.features = features
        self.exclude = exclude
        self.features_col = features_col
        self.null_values = null_values
        self.layer = layer
        self.rank_by = rank_by
        self.missingness = missingness
        self.per_class = per_class

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        tags.target_tags.required = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(self, X: Any, y: Any = None, groups: Any = None) -> ACSSelect:
        """Screen X against y, with any table, label and `groups` that `screen` takes, and return the selector."""
        if y is None:
            raise ScreeningError("ACSSelect requires y to be passed, but the target y is None.")
        X = as_table(X)
        if _is_matrix(X):
            X = _checked_matrix(X)
        found = screen_columns(X, y, self.get_params() | {"groups": groups})
        self.result_ = found.result
        self.scores_ = found.scores
        self.pvalues_ = found.p_values
        self.support_ = pd.Index(found.names).isin(self.result_.retained_features)  # (columns,)
        self.n_features_in_ = len(found.names)
        self.__dict__.pop("feature_names_in_", None)
        if self._has_entries or _has_names(X):
            self.feature_names_in_ = np.array(found.names, object)
        return self

    @property
    def _has_entries(self) -> bool:
        """Return whether the features were the entries of one array column."""
        return self.result_.run["input"]["features_col"] is not None

    def transform(self, X: Any) -> Any:
        """Return the retained columns, in the order that they have in X.

        The result is a matrix with the shape (rows, retained columns), unless `set_output` asks for a DataFrame. A
        Spark DataFrame stays one.
        """
        check_is_fitted(self)
        X = as_table(X)
        if _is_matrix(X):
            if np.ma.isMA(X):
                X = np.ma.filled(X.astype(float), np.nan)
            return super().transform(X)
        keys = column_keys(X)
        if keys is None or hasattr(self, "feature_names_in_"):
            if isinstance(X, pd.DataFrame) and not self._has_entries:
                validate_data(self, X, reset=False, skip_check_array=True)
            kept = keep_features(X, self._run_in_column_order(), None)
        elif len(keys) == self.n_features_in_:
            kept = take_columns(X, self.get_support(indices=True).tolist())
        else:
            raise ScreeningError(f"X has {len(keys)} features, but ACSSelect is expecting {self.n_features_in_}.")
        wants_frame = _get_output_config("transform", self)["dense"] != "default"
        if is_spark_frame(kept) or (wants_frame and isinstance(kept, pd.DataFrame) and not self._has_entries):
            return kept
        return self._as_matrix(kept)

    def _run_in_column_order(self) -> RunRecord:
        """Return the run's record, with the retained features in the order of the columns and not best first."""
        in_order = sorted(zip(self.result_.retained_indices, self.result_.retained_features, strict=True))
        retained: RunRecord = {
            "retained_indices": [index for index, _ in in_order],
            "retained_features": [name for _, name in in_order],
        }
        return self.result_.run | retained

    def _as_matrix(self, table: Any) -> Any:
        """Convert a table of the retained features to a matrix with the shape (rows, retained columns)."""
        if is_anndata(table):
            # Once features are taken from `.raw`, they are the X of the object that holds them.
            came_from_raw = self.layer == "raw" and "raw" not in table.layers
            return layer_of(table, None if came_from_raw else self.layer)[0]
        if is_polars(table):
            table = polars_table(table)
        table = table.to_pandas() if hasattr(table, "to_pandas") else pd.DataFrame(table)
        # `_has_entries` would not do here, because the entries of a file's array may come back as columns.
        if self.result_.run["input"]["features_col"] in table.columns:
            row_of_gaps = np.full(self.support_.sum(), np.nan)
            return np.array([row_of_gaps if row is None else row for row in table.iloc[:, 0]], float)
        if not table.shape[1]:
            return np.empty(table.shape)
        return check_array(table, accept_sparse="csr", dtype=None, ensure_all_finite=False)

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        return self.support_


def _is_matrix(X: Any) -> bool:
    """Return whether X is a bare matrix, and not a table with named columns, an AnnData object or a path."""
    return column_keys(X) is None and not is_anndata(X) and not is_path(X)


def _has_names(X: Any) -> bool:
    """Return whether X has feature names as scikit-learn means them: every column is named by a string."""
    return not _is_matrix(X) and all(isinstance(key, str) for key in column_keys(X) or ())


def _checked_matrix(X: Any) -> Any:
    """Return X as an array, or raise scikit-learn's own error for a wrong shape or type.

    The values are left for `screen` to judge.
    """
    if np.ma.isMA(X):
        return X
    checks: dict[str, Any] = {"accept_sparse": True, "ensure_all_finite": False, "ensure_min_samples": _LEAST_ROWS}
    X = check_array(X, dtype=None, estimator="ACSSelect", **checks)
    if X.dtype == object and any(isinstance(value, dict | list | set) for value in X.flat):
        check_array(X, **checks)  # This raises the TypeError that scikit-learn expects.
    return X
