"""This package has the functions with which every source reads Arrow columns.

`schemas.py` describes columns, `casts.py` converts the values of one column, and `blocks.py` makes blocks of features.
"""

from acs_spark.sources.values.arrow.blocks import (
    array_block,
    columns_block,
    copy_floats,
    copy_table,
    first_length,
    sparse_block,
    to_batch,
)
from acs_spark.sources.values.arrow.casts import (
    category_codes,
    compact_type,
    exceeds_a_double,
    level_codes,
    nan_as_null,
    numbers_of,
    plain,
    to_compact,
    to_days,
    to_floats,
    to_texts,
)
from acs_spark.sources.values.arrow.schemas import (
    SPARK_DECIMAL_DIGITS,
    SPARK_SCHEMA,
    declares_no_order,
    describe,
    describe_all,
    is_list,
    is_vector,
    ml_attributes,
    nominal_entries,
    numbered_entries,
    plain_type,
    special_texts,
)

__all__ = [
    "SPARK_DECIMAL_DIGITS",
    "SPARK_SCHEMA",
    "array_block",
    "category_codes",
    "columns_block",
    "compact_type",
    "copy_floats",
    "copy_table",
    "declares_no_order",
    "describe",
    "describe_all",
    "exceeds_a_double",
    "first_length",
    "is_list",
    "is_vector",
    "level_codes",
    "ml_attributes",
    "nan_as_null",
    "nominal_entries",
    "numbered_entries",
    "numbers_of",
    "plain",
    "plain_type",
    "sparse_block",
    "special_texts",
    "to_batch",
    "to_compact",
    "to_days",
    "to_floats",
    "to_texts",
]
