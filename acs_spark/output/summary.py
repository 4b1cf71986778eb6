"""The short table of retained features, for a terminal or a notebook."""

from __future__ import annotations

import html
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from acs_spark.errors import counted

_SHOWN = 20


def headline(run: Mapping[str, Any]) -> str:
    kept, features = len(run["retained_indices"]), counted(run["sizes"]["features"], "feature")
    union = ", by any measure" if len(run["options"]["measure"]) > 1 else ""
    return f"Retained {kept:,} of {features} ({run['selection']['description']}{union})."


def number(value: float) -> str:
    return "-" if pd.isna(value) else f"{value:.4f}" if abs(value) >= 0.001 or value == 0 else f"{value:.1e}"


def html_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    return (
        f"<table><thead>{line('th', header)}</thead><tbody>{''.join(line('td', row) for row in rows)}</tbody></table>"
    )


def _table(scores: pd.DataFrame, run: Mapping[str, Any]) -> tuple[list[list[str]], list[str]]:
    """The header and rows, and the remarks below them."""
    measures, shown = run["options"]["measure"], run["retained_indices"][:_SHOWN]
    score = scores[scores["feature_index"].isin(shown)].set_index(["feature_index", "measure"])["score"]
    rows = [
        [str(index), name, *(number(score[index, measure]) for measure in measures)]
        for index, name in zip(shown, run["retained_features"], strict=False)
    ]
    rest = len(run["retained_indices"]) - len(shown)
    remarks = [f"... and {rest:,} more."] if rest else []
    return ([["index", "feature", *measures], *rows] if rows else []), remarks + run["selection"]["notes"]


def _printable(text: str) -> str:
    """A name must not break a line or steer the terminal."""
    return "".join(repr(letter)[1:-1] if unicodedata.category(letter) == "Cc" else letter for letter in text)


def as_text(scores: pd.DataFrame, run: Mapping[str, Any]) -> str:
    table, remarks = _table(scores, run)
    table = [[_printable(cell) for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    lines = [
        "  ".join(
            cell.ljust(widths[place]) if place == 1 else cell.rjust(widths[place]) for place, cell in enumerate(row)
        )
        for row in table
    ]
    return "\n".join([headline(run), *lines, *remarks])


def as_html(scores: pd.DataFrame, run: Mapping[str, Any]) -> str:
    table, remarks = _table(scores, run)
    body = html_table(table[0], table[1:]) if table else ""
    return f"<p>{html.escape(headline(run))}</p>{body}" + "".join(f"<p>{html.escape(remark)}</p>" for remark in remarks)
