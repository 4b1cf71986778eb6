"""This package gives a source the columns of a --label-file. Rows are matched by key, and never by position.

Read `choosing.py` first. On the driver, `opening.py` opens each label table, `key_search.py` finds its key, and
`reading.py` reads it. In tasks, `join.py` looks up each row of the data, by the text that `keys.py` makes of its key.
"""
