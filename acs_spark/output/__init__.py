"""From finished scores to what users keep: the output folder, the summary, the report and reduced tables.

Read `record.py` first, which makes the table of scores and run.json. `choice.py` marks what is retained,
`serialization.py` makes the files' bytes, and `folder.py` puts them in place.
"""
