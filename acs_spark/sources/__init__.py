"""Open any input as a `Source` of Arrow batches, and decide what each of its columns is for.

Read `base.py` first. `opening.py` picks one of the sources in `parquet/`, `text/`, `spark/` and `memory/`, and
`roles.py` assigns the columns. `files/` finds the files behind a path.
"""
