"""This package writes the retained columns as Parquet, for --export.

Read `writing.py` first. `reduced_table.py` reads the columns, and `column_types.py` chooses the types to write.
"""
