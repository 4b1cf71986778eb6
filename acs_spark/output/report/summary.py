"""The short table of retained features, for a terminal or a notebook. A notebook also gets a scan's main charts."""

from __future__ import annotations

import html
import statistics
from collections.abc import Iterable, Sequence

import pandas as pd

from acs_spark.errors import counted, printable
from acs_spark.output.report.dot_plot import dot_plots
from acs_spark.output.report.p_value_charts import p_value_figures
from acs_spark.output.run_record import Inflation, RunRecord

_SHOWN = 20
EFFECT_SIZES = ("effect", "std_error", "auc", "mean_in", "mean_out", "share_in", "share_out")
_BRIEF_SIZES = EFFECT_SIZES[:3]


def headline(run: RunRecord) -> str:
    kept, features = len(run["retained_indices"]), counted(run["sizes"]["features"], "feature")
    union = ", by any measure" if len(run["options"]["measure"]) > 1 and run["selection"]["rule"] != "joint" else ""
    union += ", for any label" if "labels" in run else ""
    return f"Retained {kept:,} of {features} ({run['selection']['description']}{union})."


def number(value: float) -> str:
    return "-" if pd.isna(value) else f"{value:.4f}" if abs(value) >= 0.001 or value == 0 else f"{value:.1e}"


def p_value_text(value: float) -> str:
    return "-" if pd.isna(value) else "< 1e-300" if value < 1e-300 else f"{value:.2g}"


def html_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    return (
        f"<table><thead>{line('th', header)}</thead><tbody>{''.join(line('td', row) for row in rows)}</tbody></table>"
    )


def _table(
    scores: pd.DataFrame, run: RunRecord, steps: pd.DataFrame | None, *, with_p_values: bool
) -> tuple[list[list[str]], list[str]]:
    """The header and rows, and the remarks below them. With several labels, a feature is shown for its best one."""
    measures, shown = run["options"]["measure"], run["retained_indices"][:_SHOWN]
    listed, header = scores[scores["feature_index"].isin(shown)], ["index", "feature"]
    header += [name for measure in measures for name in (measure, "p-value")[: 1 + with_p_values]]
    header += (sizes := [size for size in _BRIEF_SIZES if size in scores])
    if "label" in listed:
        best = (
            listed[listed["retained"]]
            .sort_values(["rank", "score"], ascending=[True, False])
            .drop_duplicates("feature_index")
        )
        listed, header = listed.merge(best[["feature_index", "label"]]), [*header, "label"]
    elif steps is not None:
        header += ["p given the others", "stands for"]
    cells, rows = listed.set_index(["feature_index", "measure"]), []
    for place, (index, name) in enumerate(zip(shown, run["retained_features"], strict=False)):
        rows.append([str(index), name])
        for measure in measures:
            rows[-1].append(number(cells["score"][index, measure]))
            rows[-1] += [p_value_text(cells["p_value"][index, measure])] if with_p_values else []
        rows[-1] += [number(cells[size][index, measures[0]]) for size in sizes]
        if "label" in listed:
            rows[-1].append(cells["label"][index, measures[0]])
        elif steps is not None:
            others = steps["stands_for"][place]
            rows[-1] += [f"{steps['p_value'][place]:.1e}", ", ".join(others[:4]) + ", ..." * (len(others) > 4) or "-"]
    rest = len(run["retained_indices"]) - len(shown)
    remarks = [f"... and {rest:,} more."] if rest else []
    return ([header, *rows] if rows else []), remarks + run["selection"]["notes"]


def as_text(scores: pd.DataFrame, run: RunRecord, steps: pd.DataFrame | None) -> str:
    table, remarks = _table(scores, run, steps, with_p_values=False)
    table = [[printable(cell) for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [
        "  ".join(
            cell.ljust(widths[place]) if place == 1 else cell.rjust(widths[place]) for place, cell in enumerate(row)
        )
        for row in table
    ]
    return "\n".join(map(printable, [headline(run), *lines, *remarks]))


def as_html(scores: pd.DataFrame, run: RunRecord, steps: pd.DataFrame | None) -> str:
    table, remarks = _table(scores, run, steps, with_p_values=True)
    body = html_table(table[0], table[1:]) if table else ""
    remarks += [f"Warning: {note}" for note in run["warnings"][:_SHOWN]]
    remarks += ["The result's `warnings` has the others."] if len(run["warnings"]) > _SHOWN else []
    body += "".join(f"<p>{html.escape(remark)}</p>" for remark in remarks)
    if {"auc", "effect", "chromosome"} & set(scores):
        of_first = scores[scores["measure"] == run["options"]["measure"][0]]
        body += "".join(
            f'<div style="max-width:{figure.width}px"><p><b>{figure.title}.</b> {html.escape(figure.caption)}</p>'
            f"{figure.chart}</div>"
            for figure in dot_plots(of_first, most=1) or p_value_figures(of_first, _inflation(run))
        )
    return f"<p>{html.escape(headline(run))}</p>{body}"


def _inflation(run: RunRecord) -> Inflation | None:
    """Several labels are drawn together, and get the median of their factors."""
    found = [each["inflation"] for each in run.get("labels", {"": run}).values() if "inflation" in each]
    factors = [each["factor"] for each in found if each["factor"] is not None]
    if not found:
        return None
    return {
        "factor": statistics.median(factors) if factors else None,
        "features": sum(each["features"] for each in found),
    }
