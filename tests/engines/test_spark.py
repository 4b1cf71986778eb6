"""The Spark engine."""

from acs_spark.engines import spark as spark_engine


def test_each_unit_gets_a_partition_of_its_own(spark):
    keys = [(int(key),) for key in spark_engine.partition_keys(13)]
    placed = spark.createDataFrame(keys, "key int").repartition(13, "key").selectExpr("key", "spark_partition_id()")
    assert dict(placed.collect()) == {key: unit for unit, (key,) in enumerate(keys)}
