"""This package shows a result: as report.html, as a table in a terminal or a notebook, and as a plot.

Read `page.py` first, which fills the template of the report. `summary.py` makes the short table, and
`plot.py` the plot. `charts.py`, `p_value_charts.py` and `dot_plot.py` draw the report's charts with `svg.py`.
`best_features.py` samples the rows from which `effects.py` computes how the label changes along a feature.
"""
