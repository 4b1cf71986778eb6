"""This package offers ACS as a Spark ML stage, which takes the place of `UnivariateFeatureSelector`.

The stages are defined in this file because a saved stage records the module of its class. `modes.py` has MLlib's
selection modes, and `entries.py` handles the vector column.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyspark
from pyspark.ml import Estimator, Model
from pyspark.ml.param import Param, Params, TypeConverters
from pyspark.ml.param.shared import HasFeaturesCol, HasLabelCol, HasOutputCol
from pyspark.ml.util import DefaultParamsReadable, DefaultParamsReader, DefaultParamsWritable, DefaultParamsWriter

from acs_spark.api import screen
from acs_spark.errors import ScreeningError, ScreeningWarning, listing, naming_unknown_options, suggestion
from acs_spark.ml.entries import check_columns, for_every_entry, to_names
from acs_spark.ml.modes import DEFAULT_THRESHOLDS, P_VALUE_MODES, Selection
from acs_spark.options import Options
from acs_spark.output import serialization
from acs_spark.output.choice import with_q_values
from acs_spark.output.transform.vectors import slice_column
from acs_spark.sources.names import names_at
from acs_spark.sources.spark.frame import FrameSource

__all__ = ["ACSSelector", "ACSSelectorModel"]

_OPTIONS = {
    "measure": "measure",
    "method": "method",
    "segments": "segments",
    "partitioning": "partitioning",
    "segmentBy": "segment_by",
    "repeats": "repeats",
    "seed": "seed",
    "weights": "weights",
    "censorCol": "event",
    "groupsCol": "groups",
    "rankBy": "rank_by",
    "missingness": "missingness",
    "nullValues": "null_values",
}
"""`_OPTIONS` maps each parameter that goes to `screen` unchanged to the name that it has there."""
_PART_BYTES = 2**20
"""A saved table is cut into parts of this many bytes, one for each row. The size is set by judgement."""
_READS_BY_SESSION = not pyspark.__version__.startswith("3.")
"""Spark 4 and later read a stage's metadata through the session. Spark 3 reads it through the context."""


def _param(name: str, text: str, converter: Any = TypeConverters.toString) -> Any:
    """Declare a parameter of a stage. `text` is its documentation."""
    return Param(Params._dummy(), name, text, typeConverter=converter)


def _getter(name: str) -> Any:
    return lambda self: self.getOrDefault(name)


def _setter(name: str) -> Any:
    return lambda self, value: self._set(**{name: value})


def _with_accessors(cls: Any) -> Any:
    """Give each parameter of a class the getX and setX methods that Spark ML users expect."""
    names = [name for name in dir(cls) if isinstance(getattr(cls, name), Param)]
    for name in names:
        capitalized = name[0].upper() + name[1:]
        if not hasattr(cls, f"get{capitalized}"):
            setattr(cls, f"get{capitalized}", _getter(name))
        if not hasattr(cls, f"set{capitalized}"):
            setattr(cls, f"set{capitalized}", _setter(name))
    return cls


@_with_accessors
class _SelectorParams(HasFeaturesCol, HasLabelCol, HasOutputCol):
    """This class declares the parameters that the selector and its model share."""

    selectionMode = _param("selectionMode", "numTopFeatures, percentile, fpr, fdr, fwe, threshold or auxiliary")
    selectionThreshold = _param(
        "selectionThreshold", "the count, share, level, score or number of decoys", TypeConverters.toFloat
    )
    featureType = _param("featureType", "continuous, or categorical if every entry is a category's code")
    categorical = _param("categorical", "the entries that are categories, or ['auto'] for the nominal ones", to_names)
    given = _param("given", "entries, or other columns, to which a feature must add something", to_names)
    joint = _param("joint", "choose a set in which every feature adds something", TypeConverters.toBoolean)
    censorCol = _param(
        "censorCol", "1 for an event and 0 for censoring, as in AFTSurvivalRegression; the label is a time"
    )
    groupsCol = _param("groupsCol", "rows that share this column's value are not independent")
    rankBy = _param("rankBy", "score or p-value: what numTopFeatures and percentile go by")
    missingness = _param("missingness", "being missing counts as evidence too", TypeConverters.toBoolean)
    nullValues = _param("nullValues", "numbers or words that mean missing", to_names)
    labelType = _param("labelType", "continuous, or categorical for classes in no order")
    measure = _param("measure", "a measure's name, or module:attribute")
    method = _param("method", "acs, centered or sas")
    segments = _param("segments", "the paper's m", TypeConverters.toInt)
    partitioning = _param("partitioning", "random, striped or stored; if not set, as for screen")
    segmentBy = _param("segmentBy", "one segment for each value of this column")
    repeats = _param("repeats", "random partitions to average over", TypeConverters.toInt)
    seed = _param("seed", "seed of the partitions and decoys", TypeConverters.toInt)
    weights = _param("weights", "size, equal or inverse-variance")
    fdrMethod = _param("fdrMethod", "bh or by, for the mode fdr")

    def __init__(self) -> None:
        super().__init__()
        self._setDefault(
            selectionMode="numTopFeatures",
            featureType="continuous",
            labelType="continuous",
            measure="dcor",
            method="acs",
            partitioning="random",
            repeats=1,
            joint=False,
            seed=0,
            weights="size",
            fdrMethod="bh",
        )


class ACSSelector(Estimator, _SelectorParams, DefaultParamsReadable, DefaultParamsWritable):
    """Select the entries of a feature vector that matter for the label, non-linear ones included.

    The stage stands in for `UnivariateFeatureSelector`. A parameter that is None keeps its default.

    Args:
        featuresCol, labelCol, outputCol: as in Spark ML. The features may be a vector or an array.
        selectionMode: "numTopFeatures" (the default), "percentile", "fpr", "fdr", "fwe", "threshold" or "auxiliary".
        selectionThreshold: the mode's threshold: a count (default 50), a share (0.1), a level for "fpr", "fdr" and
            "fwe" (0.05), a least score, or a number of decoys. With `joint`, a count sets the size of the set.
        featureType: "continuous" (the default), or "categorical" if every entry is a category's code.
        labelType: "continuous" (the default), or "categorical" for classes in no order.
        categorical, given: as for `screen`, or positions in the vector, or a boolean mask.
        censorCol: `screen`'s `event`, under the name that AFTSurvivalRegression has for it.
        groupsCol: `screen`'s `groups`.
        measure: as for `screen`, but only one.
        joint, fdrMethod, nullValues, rankBy, missingness: as for `screen`.
        method, segments, partitioning, segmentBy, repeats, seed, weights: as for `screen`.

    Examples:
        >>> from pyspark.ml.linalg import Vectors
        >>> rows = [(Vectors.dense(i % 7, i - 20), float((i - 20) ** 2)) for i in range(41)]
        >>> frame = spark.createDataFrame(rows, ["features", "label"])
        >>> ACSSelector(outputCol="kept", selectionThreshold=1).fit(frame).selectedFeatures
        [1]
    """

    @naming_unknown_options
    def __init__(
        self,
        *,
        featuresCol: str | None = None,
        labelCol: str | None = None,
        outputCol: str | None = None,
        selectionMode: str | None = None,
        selectionThreshold: float | None = None,
        featureType: str | None = None,
        labelType: str | None = None,
        categorical: Any = None,
        given: Any = None,
        censorCol: str | None = None,
        measure: str | None = None,
        joint: bool | None = None,
        method: str | None = None,
        segments: int | None = None,
        partitioning: str | None = None,
        segmentBy: str | None = None,
        repeats: int | None = None,
        seed: int | None = None,
        weights: str | None = None,
        fdrMethod: str | None = None,
        nullValues: Any = None,
        groupsCol: str | None = None,
        rankBy: str | None = None,
        missingness: bool | None = None,
    ) -> None:
        params = {name: value for name, value in locals().items() if name not in ("self", "__class__")}
        super().__init__()
        self.setParams(**params)

    def setParams(self, **params: Any) -> ACSSelector:
        """Set any of the constructor's parameters, and return the selector."""
        known = [param.name for param in self.params]
        if unknown := params.keys() - known:
            name = next(iter(unknown))
            raise ScreeningError(f"ACSSelector has no parameter {name!r}.{suggestion(name, known)}")
        return self._set(**{name: value for name, value in params.items() if value is not None})

    @classmethod
    def read(cls) -> _StageReader:
        return _StageReader(cls)

    def _choice(self, name: str, choices: list[str]) -> str:
        """Return the value of a parameter, or refuse it if it is not among the choices."""
        value = self.getOrDefault(name)
        if value not in choices:
            raise ScreeningError(f"{name} must be one of {listing(choices)}, not {value!r}.")
        return value

    def _selection(self) -> Selection:
        mode = self._choice("selectionMode", list(DEFAULT_THRESHOLDS))
        level = self.getSelectionThreshold() if self.isDefined("selectionThreshold") else DEFAULT_THRESHOLDS[mode]
        return Selection.checked(mode, level)

    def _scoring_options(self, dataset: Any, selection: Selection, entries: Callable[[], list[str]]) -> dict[str, Any]:
        """Return the options of `screen` that say how to score. `entries` gives the names of the vector's entries."""
        feature_type = self._choice("featureType", ["continuous", "categorical"])
        options = {option: self.getOrDefault(name) for name, option in _OPTIONS.items() if self.isSet(name)}
        if self._choice("labelType", ["continuous", "categorical"]) == "categorical":
            options["label_type"] = "classes"
        check_columns(dataset, self.getFeaturesCol(), self.getOutputCol())
        options["features_col"] = self.getFeaturesCol()
        for name in ("given", "categorical"):
            if self.isSet(name):
                options[name] = names_at(self.getOrDefault(name), entries(), name)
        measures = Options.of(options).measure
        measure = measures[0]
        if len(measures) > 1 or (selection.mode in P_VALUE_MODES and not measure.has_test):
            raise ScreeningError("ACSSelector takes one measure and, for fpr, fdr and fwe, one that has p-values.")
        if feature_type == "categorical" and measure.takes_categories:
            options["categorical"] = entries()
        elif feature_type == "categorical":
            message = f"{measure.name} needs an order, so categories are scored by their codes. dcor and mdc need none."
            warnings.warn(message, ScreeningWarning, stacklevel=3)
        return options

    def _fit(self, dataset: Any) -> ACSSelectorModel:
        @functools.cache
        def entries() -> list[str]:
            """Return the names of the vector's entries. They are looked up only if they are needed, and only once."""
            return FrameSource(dataset).entry_names(self.getFeaturesCol())

        selection = self._selection()
        fdr_method = self._choice("fdrMethod", ["bh", "by"])
        options = self._scoring_options(dataset, selection, entries)
        options |= selection.screen_options(self.getJoint(), self.isSet("selectionThreshold"))
        result = screen(dataset, self.getLabelCol(), **options)
        scores = result.scores
        steps = result.steps
        if not self.getJoint():
            retained = selection.retained(scores, fdr_method, result.run["options"]["rank_by"])
            scores = with_q_values(scores.assign(retained=retained), fdr_method)
        about_input = result.run["input"]
        if len(scores) < about_input["width"]:
            positions = np.array(about_input["feature_positions"] or range(len(scores)))  # (screened features,)
            scores = for_every_entry(scores, positions, entries())
            if steps is not None:
                steps = steps.assign(feature_index=positions[steps["feature_index"]])
        return self._copyValues(ACSSelectorModel(scores, steps)._resetUid(self.uid))


class ACSSelectorModel(Model, _SelectorParams, DefaultParamsReadable, DefaultParamsWritable):
    """The model is what fitting an `ACSSelector` gives. Its `transform` adds the retained entries as `outputCol`.

    Attributes:
        scores, steps: as in a `ScreeningResult`, with a row of scores for each entry of the vector.

    Examples:
        >>> from pyspark.ml.linalg import Vectors
        >>> frame = spark.createDataFrame([(Vectors.dense(i % 3, i), 1.0 * i) for i in range(9)], ["features", "label"])
        >>> model = ACSSelector(outputCol="kept", selectionThreshold=1).fit(frame)
        >>> model.transform(frame).collect()[8].kept
        DenseVector([8.0])
    """

    def __init__(self, scores: pd.DataFrame | None = None, steps: pd.DataFrame | None = None) -> None:
        super().__init__()
        self.scores: pd.DataFrame = scores
        self.steps = steps

    @property
    def selectedFeatures(self) -> list[int]:
        """The positions of the retained entries are listed in ascending order, as in the output vector."""
        return self.scores["feature_index"][self.scores["retained"]].tolist()

    def _transform(self, dataset: Any) -> Any:
        features = self.getFeaturesCol()
        output = self.getOutputCol()
        check_columns(dataset, features, output)
        return slice_column(dataset, features, output, self.selectedFeatures, len(self.scores))

    def write(self) -> _ModelWriter:
        return _ModelWriter(self)

    @classmethod
    def read(cls) -> _ModelReader:
        return _ModelReader(cls)


class _ModelWriter(DefaultParamsWriter):
    """This writer saves a model's parameters, with its scores in the folder `data` and any steps in `steps`.

    Each of those folders holds the bytes of one Parquet file, in numbered parts. Spark writes them, so a model can be
    saved wherever the rest of its Pipeline can.
    """

    def saveImpl(self, path: str) -> None:
        super().saveImpl(path)
        self._save(serialization.scores_to_parquet(self.instance.scores), f"{path}/data")
        if self.instance.steps is not None:
            self._save(serialization.steps_to_parquet(self.instance.steps), f"{path}/steps")

    def _save(self, data: bytes, path: str) -> None:
        parts = [
            (serialization.FORMAT_VERSION, start, bytearray(data[start : start + _PART_BYTES]))
            for start in range(0, len(data), _PART_BYTES)
        ]
        frame = self.sparkSession.createDataFrame(parts, "format_version int, start long, bytes binary")
        frame.coalesce(1).write.parquet(path)


def _with_subclasses(kind: Any) -> list[Any]:
    """Return a class, followed by all the classes that derive from it."""
    found = [kind]
    for child in kind.__subclasses__():
        found += _with_subclasses(child)
    return found


class _StageReader(DefaultParamsReader):
    """This reader loads only our stages and their subclasses. Spark's own imports whatever class the metadata names."""

    def load(self, path: str) -> Any:
        metadata = self.loadMetadata(path, self.sparkSession if _READS_BY_SESSION else self.sc)
        base = ACSSelectorModel if issubclass(self.cls, ACSSelectorModel) else ACSSelector
        known = {f"{kind.__module__}.{kind.__name__}": kind for kind in _with_subclasses(base)}
        if str(metadata["class"]) not in known:
            raise ScreeningError(
                f"{path} holds a {metadata['class']!r}, not an {base.__name__}. If you trust it, load it with that "
                "class."
            )
        stage = known[metadata["class"]]()._resetUid(metadata["uid"])
        self.getAndSetParams(stage, metadata)
        return stage


class _ModelReader(_StageReader):
    """This reader loads a model that `_ModelWriter` saved."""

    def load(self, path: str) -> ACSSelectorModel:
        model = super().load(path)
        model.scores = serialization.scores_from_parquet(self._bytes(path, "data"))
        model.steps = serialization.steps_from_parquet(self._bytes(path, "steps")) if model.getJoint() else None
        return model

    def _bytes(self, path: str, folder: str) -> bytes:
        """Return the Parquet file whose numbered parts are saved in one of the model's folders."""
        parts = sorted(self.sparkSession.read.parquet(f"{path}/{folder}").collect())
        serialization.check_version(parts[0].format_version, path)
        return b"".join(part.bytes for part in parts)
