"""This package shows a result: as report.html, as a table in a terminal or a notebook, and as a plot.

Read `page.py` first, which fills the template of the report. `summary.py` makes the short table.
"""
