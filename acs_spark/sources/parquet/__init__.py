"""This package reads Parquet files with pyarrow, inside the tasks.

Read `source.py` first. `reader.py` reads the rows of one file, and `column_scans.py` reads some columns of many files.
`footers.py` opens files, `raw_footer.py` cuts a footer down to some columns, and `table_schema.py` matches a file's
columns to those of a Delta or Iceberg table.

A leaf is a column as Parquet stores it: a plain column is one leaf, and a nested column has one for each plain value
in its type. A column chunk holds one leaf of one row group, and the footer has an entry for each column chunk.
"""
