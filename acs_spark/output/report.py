"""report.html: one file with no script and no link, whose size does not grow with the number of features."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from html import escape
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from acs_spark.errors import counted, listing
from acs_spark.output import parts
from acs_spark.output.charts import agreement_chart, effect_chart, ranking_chart
from acs_spark.output.summary import headline, html_table, number, p_value_text

_TOP_FEATURES = 30
_LISTED = 8
LABELS = 20
_OVERVIEW = 200
_WARNINGS = 60
_REASONS = {
    "constant": "has one value",
    "too_few_rows": "has too few rows in every segment",
    "undefined": "has a denominator of zero, as with a single non-zero value",
}
Tables = Mapping[str, pd.DataFrame]


def render(scores: pd.DataFrame, run: dict[str, Any], steps: pd.DataFrame | None = None) -> str:
    labels, sizes, options = parts.split(scores, run), run["sizes"], run["options"]
    title = escape(f"What matters for {counted(len(labels), 'label') if 'labels' in run else options['label']}")
    given = f" Given {', '.join(options['given'])}." if options.get("given") else ""
    facts = (
        f"{counted(sizes['rows'], 'row')} in {counted(sizes['segments'], 'segment')}; method "
        f"{options['method']}; {', '.join(options['measure'])}.{given}"
    )
    warnings = "".join(
        f"<li>{escape(note)}</li>" for note in [*run["warnings"], *run["selection"]["notes"]][:_WARNINGS]
    )
    sections = [
        f"<h1>{title}</h1><p>{escape(headline(run))}</p><p class='soft'>{escape(facts)}</p>",
        f"<ul class='warnings' id='warnings' aria-label='Warnings'>{warnings}</ul>" if warnings else "",
        *(_overview(labels) if "labels" in run else ()),
    ]
    for name, (own, record) in list(labels.items())[:LABELS]:
        tables = {
            measure: own[own["measure"] == measure].set_index("feature_index").sort_index()
            for measure in options["measure"]
        }
        own_steps = steps if steps is None or "label" not in steps else steps[steps["label"] == name]
        body = [*_steps(own_steps), *_effects(record), *_rankings(tables)]
        if "labels" in run:
            sections += [f"<section><h1>{escape(name)}</h1>", *body, *_top_features(tables, _LISTED), "</section>"]
        else:
            sections += [*body, *_agreement(tables), *_top_features(tables, _TOP_FEATURES)]
    sections += [*_left_out(tables, run), *_settings(run)]
    style = resources.files(__package__).joinpath("report.css").read_text("utf-8")
    return (
        "<!doctype html><html lang='en'><head><meta charset='utf-8'>"
        "<meta name='viewport' content='width=device-width, initial-scale=1'>"
        """<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">"""
        f"<title>{title}</title><style>{style}</style></head><body>{''.join(sections)}</body></html>\n"
    )


def _overview(labels: Mapping[str, parts.Part]) -> Iterator[str]:
    rows = [
        [name, f"{run['sizes']['rows']:,}", f"{len(run['retained_features']):,}", listing(run["retained_features"][:4])]
        for name, (_, run) in list(labels.items())[:_OVERVIEW]
    ]
    yield (
        "<h2>Labels</h2><div class='scroll' "
        f"id='labels'>{html_table(['label', 'rows', 'retained', 'best'], rows)}</div>"
    )
    if len(labels) > LABELS:
        yield f"<p class='soft'>The first {LABELS} are shown below. scores.parquet has them all.</p>"


def _steps(steps: pd.DataFrame | None) -> Iterator[str]:
    if steps is not None and len(steps):
        rows = [
            [row.step, row.feature, p_value_text(row.p_value), listing(row.stands_for) or "-"]
            for row in steps[:_OVERVIEW].itertuples()
        ]
        table = html_table(["step", "feature", "p-value given the others", "stands for"], rows)
        yield f"<h2>The joint set</h2><div class='scroll' id='steps'>{table}</div>"
        yield (
            "<p class='soft'>The same rows chose these features and tested them, so borderline p-values are too "
            "small.</p>"
        )


def _effects(run: Mapping[str, Any]) -> Iterator[str]:
    drawn = {effect["feature"]: effect for effect in run.get("effects", [])}
    shown = [drawn[name] for name in run["retained_features"] if name in drawn]
    if run["retained_features"]:
        yield "<h2>Effects</h2>"
    if shown:
        yield (
            f"<p class='soft'>{len(shown):,} of the {len(run['retained_features']):,} retained features, each alone, "
            "with "
            "95% intervals.</p><div class='panels effects' id='effects'>"
        )
        yield from (
            f"<figure><figcaption><b>{escape(own['feature'])}</b></figcaption>{effect_chart(own)}</figure>"
            for own in shown
        )
        yield "</div>"
    elif run["retained_features"]:
        yield "<p class='soft'>Not drawn: the rows of these features were not at hand when this report was written.</p>"


def _rankings(tables: Tables) -> Iterator[str]:
    yield "<h2>Ranked scores</h2><div class='panels'>"
    for measure, table in tables.items():
        kept = table["score"][table["retained"]]
        weakest = f"a score of {number(kept.min())}" if kept.min() > 0 else "scores of about zero, which are noise"
        caption = f"retains {len(kept):,}, down to {weakest}" if len(kept) else "retains nothing"
        yield (
            f"<figure><figcaption><b>{escape(measure)}</b> "
            f"{caption}</figcaption>{ranking_chart(table, measure)}</figure>"
        )
    yield "</div>"


def _top_features(tables: Tables, most: int) -> Iterator[str]:
    best_rank = np.min([np.where(table["status"] == "ok", table["rank"], np.inf) for table in tables.values()], axis=0)
    rows = []
    for index in np.argsort(best_rank, kind="stable")[: min(most, np.isfinite(best_rank).sum())]:
        entries = [table.iloc[index] for table in tables.values()]
        cells = [
            cell
            for entry in entries
            for cell in (f"{number(entry['score'])} (#{entry['rank']:,})", p_value_text(entry["p_value"]))
        ]
        rows.append(
            [entries[0]["feature"], index, "yes" if any(entry["retained"] for entry in entries) else "no", *cells]
        )
    header = ["feature", "index", "retained", *(name for measure in tables for name in (measure, "p-value"))]
    yield f"<h2>Top features</h2><div class='scroll' id='top'>{html_table(header, rows)}</div>"


def _agreement(tables: Tables) -> Iterator[str]:
    yield "<h2>How the measures agree</h2>"
    if len(tables) == 1:
        yield (
            "<p class='soft'>One measure was run. Give --measure pearson,dcor to see which features are non-linear.</p>"
        )
        return
    base = "pearson" if "pearson" in tables else next(iter(tables))
    other = "dcor" if "dcor" in tables and base != "dcor" else next(name for name in tables if name != base)
    found = tables[other]["retained"].to_numpy() & ~tables[base]["retained"].to_numpy()
    rows = [
        [entry["feature"], f"#{entry['rank']:,}", f"#{tables[base]['rank'][index]:,}"]
        for index, entry in tables[other][found].nsmallest(_LISTED, "rank").iterrows()
    ]
    yield (
        "<div "
        f"class='panels'><figure>{agreement_chart(tables[base], tables[other], (base, other), found)}</figure><div "
        "id='missed'>"
    )
    yield (
        f"<p><b>{escape(other)}</b> retains {counted(found.sum(), 'feature')} that <b>{escape(base)}</b> "
        f"misses{', drawn in orange' if rows else ''}.</p>"
    )
    yield html_table(["feature", other, base], rows) if rows else ""
    overlaps = []
    for first, second in itertools.combinations(tables, 2):
        left, right = tables[first]["retained"].to_numpy(), tables[second]["retained"].to_numpy()
        overlaps.append(
            [f"{first}, {second}", *(f"{part.sum():,}" for part in (left & right, left & ~right, right & ~left))]
        )
    yield html_table(["retained by", "both", "first only", "second only"], overlaps) + "</div></div>"


def _left_out(tables: Tables, run: Mapping[str, Any]) -> Iterator[str]:
    skipped = run["input"]["skipped_columns"]
    notes = [f"Not screened: {listing(skipped, 50)}."] if skipped else []
    for status, reason in _REASONS.items():
        affected = np.any([table["status"] == status for table in tables.values()], axis=0)
        if affected.any():
            names = next(iter(tables.values()))["feature"][affected].tolist()
            notes.append(f"{status} ({len(names):,}; each {reason}): {listing(names, 20)}.")
    yield "<h2>Skipped columns</h2>"
    yield ("".join(f"<p>{escape(note)}</p>" for note in notes) or "<p class='soft'>None: every column was scored.</p>")


def _settings(run: Mapping[str, Any]) -> Iterator[str]:
    given = {
        name: value
        for name, value in run["options"].items()
        if value is not None and value is not False and value != []
    }
    rows = [
        (name, listing(value) if isinstance(value, list) else value)
        for name, value in (given | run["versions"]).items()
    ]
    yield (
        "<h2>Run</h2><details><summary>Options and "
        f"versions</summary>{html_table(['setting', 'value'], rows)}</details>"
    )
