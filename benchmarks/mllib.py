"""This module is the peer on Spark: MLlib's own selector.

Usage as a job: spark-submit benchmarks/mllib.py PATH
"""

from __future__ import annotations

import json
import sys
from typing import Any

from pyspark.ml.feature import UnivariateFeatureSelector, VectorAssembler
from pyspark.sql import SparkSession


def select(frame: Any) -> list[int]:
    """Return the positions of the 50 features with the greatest F statistic, which are those with the greatest |r|."""
    assembler = VectorAssembler(inputCols=[name for name in frame.columns if name != "y"], outputCol="features")
    selector = (
        UnivariateFeatureSelector(labelCol="y", outputCol="kept")
        .setFeatureType("continuous")
        .setLabelType("continuous")
    )
    return sorted(selector.setSelectionThreshold(50).fit(assembler.transform(frame)).selectedFeatures)


if __name__ == "__main__":
    session = SparkSession.builder.config("spark.ui.enabled", "false").config("spark.log.level", "OFF").getOrCreate()
    print(json.dumps(select(session.read.parquet(sys.argv[1]))))
