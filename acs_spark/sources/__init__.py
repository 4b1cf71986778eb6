"""Open any input as a `Source` of Arrow batches, and decide what each of its columns is for.

Read `base.py` first. `opening.py` picks one of the sources in `parquet/`, `lakehouse/`, `text/`, `spark/` and
`memory/`. It then applies `conditions/`, `expansion.py` and `label_file/`. `roles.py` assigns the columns.
"""
