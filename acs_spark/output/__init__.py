"""This package turns finished scores into what users keep: the result, its folder, the report and reduced tables.

Read `tables.py` first, which assembles a result from these parts:

- `record.py` makes one label's table of scores and its run.json, whose fields `run_record.py` declares.
  `inflation.py` computes the inflation factor for it.
- `choice.py` marks the features that are retained, and `per_label.py` joins the results of several labels.
- `components.py` stores the merged state, for `combine`.

`cautions.py` checks the retained features, and `notice_log.py` collects all the notices of a run.

`destinations.py` holds the folders that a run writes to, and `overlap.py` keeps them off its input. `serialization.py`
makes the bytes of a result's files, and `folder.py` puts them in place.

The package `report/` shows a result, `export/` writes the retained columns for --export, and `transform/` keeps them in
another table.
"""
