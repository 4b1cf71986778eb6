"""This module makes the short table of retained features, for a terminal or a notebook.

A notebook also gets a scan's main charts.
"""

from __future__ import annotations

import html
import statistics
from collections.abc import Iterable, Sequence

import pandas as pd

from acs_spark.errors import counted, printable
from acs_spark.output.report.dot_plot import dot_plots
from acs_spark.output.report.p_value_charts import p_value_figures
from acs_spark.output.report.svg import Figure
from acs_spark.output.run_record import Inflation, RunRecord

_MOST_SHOWN = 20
"""The summary shows at most this many features, and as many warnings, so that it fits on a screen."""
_MOST_STOOD_FOR = 4
"""A member of a joint set is shown with at most this many of the features that it stands for."""
_NAME_COLUMN = 1
"""The features' names stand in this column, which alone is aligned to the left in a terminal."""
EFFECT_SIZES = ("effect", "std_error", "auc", "mean_in", "mean_out", "share_in", "share_out")
"""These columns of the scores give the size of an effect. The report shows those that a result has."""
_BRIEF_SIZES = ("effect", "std_error", "auc")
"""The summary has room for only these sizes of an effect."""


def headline(run: RunRecord) -> str:
    """Return the sentence that says how many features were retained, and by which rule."""
    rule = run["selection"]["description"]
    if len(run["options"]["measure"]) > 1 and run["selection"]["rule"] != "joint":
        rule += ", by any measure"
    if "labels" in run:
        rule += ", for any label"
    return f"Retained {len(run['retained_indices']):,} of {counted(run['sizes']['features'], 'feature')} ({rule})."


def number(value: float) -> str:
    """Write a score with four decimals, or with an exponent if it is tiny. A missing one is a dash."""
    if pd.isna(value):
        return "-"
    if abs(value) >= 0.001 or value == 0:
        return f"{value:.4f}"
    return f"{value:.1e}"


def p_value_text(value: float) -> str:
    """Write a p-value with two digits, or as a bound if it is near underflow. A missing one is a dash."""
    if pd.isna(value):
        return "-"
    if value < 1e-300:
        return "< 1e-300"
    return f"{value:.2g}"


def html_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, values: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(str(value))}</{tag}>" for value in values) + "</tr>"

    body = "".join(line("td", row) for row in rows)
    return f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>"


def _table(scores: pd.DataFrame, run: RunRecord, steps: pd.DataFrame | None, *, with_p_values: bool) -> list[list[str]]:
    """Return the header and then a row for each of the best retained features, or nothing if none is retained."""
    shown = run["retained_indices"][:_MOST_SHOWN]
    if not shown:
        return []
    measures = run["options"]["measure"]
    sizes = [size for size in _BRIEF_SIZES if size in scores]
    has_labels = "label" in scores
    header = ["index", "feature"]
    for measure in measures:
        header += [measure, "p-value"] if with_p_values else [measure]
    header += sizes
    if has_labels:
        header.append("label")
    elif steps is not None:
        header += ["p given the others", "stands for"]
    listed = scores[scores["feature_index"].isin(shown)]
    if has_labels:
        listed = _of_best_labels(listed)
    entries = listed.set_index(["feature_index", "measure"])
    table = [header]
    for place, (index, name) in enumerate(zip(shown, run["retained_features"], strict=False)):
        row = [str(index), name]
        for measure in measures:
            row.append(number(entries["score"][index, measure]))
            if with_p_values:
                row.append(p_value_text(entries["p_value"][index, measure]))
        row += [number(entries[size][index, measures[0]]) for size in sizes]
        if has_labels:
            row.append(entries["label"][index, measures[0]])
        elif steps is not None:
            row += [f"{steps['p_value'][place]:.1e}", _stands_for(steps["stands_for"][place])]
        table.append(row)
    return table


def _of_best_labels(scores: pd.DataFrame) -> pd.DataFrame:
    """Return each feature's rows for just one label: the one that ranks it best, among those that retain it."""
    best_first = scores[scores["retained"]].sort_values(["rank", "score"], ascending=[True, False])
    best = best_first.drop_duplicates("feature_index")
    return scores.merge(best[["feature_index", "label"]])


def _stands_for(names: Sequence[str]) -> str:
    """List the first few features that a member of a joint set stands for. If there are none, return a dash."""
    listed = ", ".join(names[:_MOST_STOOD_FOR])
    if len(names) > _MOST_STOOD_FOR:
        listed += ", ..."
    return listed or "-"


def _remarks(run: RunRecord) -> list[str]:
    """Return the lines below the table, which count the features that it omits and remark on the selection."""
    omitted = len(run["retained_indices"]) - _MOST_SHOWN
    remarks = [f"... and {omitted:,} more."] if omitted > 0 else []
    return remarks + run["selection"]["notes"]


def as_text(scores: pd.DataFrame, run: RunRecord, steps: pd.DataFrame | None) -> str:
    """Return the summary for a terminal."""
    table = [list(map(printable, row)) for row in _table(scores, run, steps, with_p_values=False)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [_aligned(row, widths) for row in table]
    return "\n".join(map(printable, [headline(run), *lines, *_remarks(run)]))


def _aligned(row: list[str], widths: list[int]) -> str:
    """Return a row as one line, with each value padded to the width of its column."""
    padded = [value.rjust(width) for value, width in zip(row, widths, strict=True)]
    padded[_NAME_COLUMN] = row[_NAME_COLUMN].ljust(widths[_NAME_COLUMN])
    return "  ".join(padded)


def as_html(scores: pd.DataFrame, run: RunRecord, steps: pd.DataFrame | None) -> str:
    """Return the summary for a notebook, which also has the p-values, the warnings and a scan's main charts."""
    table = _table(scores, run, steps, with_p_values=True)
    remarks = _remarks(run)
    remarks += [f"Warning: {message}" for message in run["warnings"][:_MOST_SHOWN]]
    if len(run["warnings"]) > _MOST_SHOWN:
        remarks.append("The result's `warnings` has the others.")
    parts = [f"<p>{html.escape(headline(run))}</p>"]
    if table:
        parts.append(html_table(table[0], table[1:]))
    parts += [f"<p>{html.escape(remark)}</p>" for remark in remarks]
    for figure in _main_figures(scores, run):
        caption = f"<p><b>{figure.title}.</b> {html.escape(figure.caption)}</p>"
        parts.append(f'<div style="max-width:{figure.width}px">{caption}{figure.chart}</div>')
    return "".join(parts)


def _main_figures(scores: pd.DataFrame, run: RunRecord) -> list[Figure]:
    """Draw the first measure's dot plot, or else its plots of p-values, if the result is of a kind that has them."""
    if not {"auc", "effect", "chromosome"} & set(scores):
        return []
    of_first = scores[scores["measure"] == run["options"]["measure"][0]]
    return dot_plots(of_first, most=1) or p_value_figures(of_first, _inflation(run))


def _inflation(run: RunRecord) -> Inflation | None:
    """Return the run's inflation factor. Several labels are drawn together, and get the median of their factors."""
    records = run["labels"].values() if "labels" in run else [run]
    found = [record["inflation"] for record in records if "inflation" in record]
    if not found:
        return None
    factors = [inflation["factor"] for inflation in found if inflation["factor"] is not None]
    return {
        "factor": statistics.median(factors) if factors else None,
        "features": sum(inflation["features"] for inflation in found),
    }
