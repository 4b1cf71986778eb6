"""This package opens any input as a `Source` of Arrow batches, and decides what each of its columns is for.

Read `base.py` first. `opening.py` picks one of the sources in `parquet/`, `lakehouse/`, `text/`, `plink/`, `spark/` and
`memory/`. It then applies `conditions/`, `expansion.py` and `label_file/`. `roles.py` assigns the columns, with the
help of `features.py` and `categories.py`.
"""
