"""Screens through the Spark Connect server at argv[1], with no JVM in this process."""

import sys
from pathlib import Path

from pyspark.sql import SparkSession

from acs_spark import ScreeningError, screen
from acs_spark.passes.routes import shuffle

folder = Path(sys.argv[2])
spark = SparkSession.builder.remote(sys.argv[1]).getOrCreate()
shuffle.WORK_ITEM_VALUES = 4000
frame = spark.read.parquet(str(folder / "in"))
options = {"measure": "pearson,kendall,sirs,dcor", "segments": 6, "top_k": 2}
result = screen(frame, "y", output=folder / "frame", **options)
screen(folder / "in", "y", output=folder / "path", **options)
print(*result.transform(frame).columns)
try:
    screen(spark.range(9).selectExpr("id AS y", "sequence(0, id) AS v"), "y")
except ScreeningError as error:
    print(error)
nested = frame.selectExpr("named_struct('a', x0, 'm', map('k', x1)) AS s", "y")
screen(nested, "y", expand="auto", where="abs(s.a) < 1", export=folder / "small")
