"""This package merges the components of results from different rows, such as several sites' or several days'.

Each result that is given to `combine` is called a site. Read `merging.py` first. `sites.py` holds what one site brings,
`reconciling.py` checks that the sites fit together, and `aligning.py` brings their states to one shape.
"""

from acs_spark.combining.merging import combine, combine_results

__all__ = ["combine", "combine_results"]
