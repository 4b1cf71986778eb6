"""The short table of retained features, for a terminal or a notebook."""

from __future__ import annotations

import html
from collections.abc import Iterable, Sequence

import pandas as pd

from acs_spark.errors import counted, printable
from acs_spark.output.run_record import RunRecord

_SHOWN = 20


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
    return f"<p>{html.escape(headline(run))}</p>{body}" + "".join(f"<p>{html.escape(remark)}</p>" for remark in remarks)
