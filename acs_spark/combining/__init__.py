"""This package merges the components of results from different rows, such as several sites' or several days'.

Read `merging.py` first. `sites.py` holds one result's part, and `reconciling.py` checks that the parts fit together.
"""

from acs_spark.combining.merging import combine, combine_results

__all__ = ["combine", "combine_results"]
