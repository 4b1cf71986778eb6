"""report.html: one file with no script and no link, whose size does not grow with the number of features."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from acs_spark.errors import counted, listing
from acs_spark.output import per_label
from acs_spark.output.report.charts import agreement_chart, effect_chart, ranking_chart
from acs_spark.output.report.dot_plot import dot_plots
from acs_spark.output.report.p_value_charts import p_value_figures
from acs_spark.output.report.summary import EFFECT_SIZES, headline, number, p_value_text
from acs_spark.output.report.svg import Figure
from acs_spark.output.run_record import RunRecord

_TOP_FEATURES = 30
_LISTED = 8
LABELS = 20
_OVERVIEW = 200
_WARNINGS = 60
_DOT_PLOTS = 10
_REASONS = {
    "constant": "has one value",
    "too_few_rows": "has too few rows in every segment",
    "undefined": "has a denominator of zero, as with a single non-zero value",
}
Tables = Mapping[str, pd.DataFrame]


class _LabelSection(NamedTuple):
    """Tables are lists of rows, and a chart is SVG."""

    name: str
    retained: int
    steps: list[list[Any]]
    p_values: list[Figure]
    effects: list[tuple[str, str]]
    rankings: list[tuple[str, str, str]]
    top_header: list[str]
    top: list[list[Any]]


class _Agreement(NamedTuple):
    base: str
    other: str
    chart: str
    found: str
    missed: list[list[str]]
    overlaps: list[list[str]]


def render(scores: pd.DataFrame, run: RunRecord, steps: pd.DataFrame | None = None) -> str:
    import jinja2  # executors need not have it

    labels, sizes, options, has_several = per_label.split(scores, run), run["sizes"], run["options"], "labels" in run
    sections = []
    for name, (label_scores, record) in list(labels.items())[:LABELS]:
        by_measure = pd.DataFrame(label_scores).set_index("feature_index").sort_index().groupby("measure", sort=False)
        tables = {measure: by_measure.get_group(measure) for measure in options["measure"]}
        members = steps if steps is None or "label" not in steps else steps[steps["label"] == name]
        sections.append(_section(name, tables, record, members, has_several))
    files = resources.files(__package__)
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    subject = counted(len(labels), "label") if has_several else options["label"]
    if options.get("per_class"):
        subject = f"each of the {len(labels):,} classes of {options['label']}"
    given = f" Given {', '.join(options['given'])}." if options.get("given") else ""
    return environment.from_string(files.joinpath("report.html.jinja").read_text("utf-8")).render(
        style=files.joinpath("report.css").read_text("utf-8"),
        title=f"What matters for {subject}",
        headline=headline(run),
        facts=f"{counted(sizes['rows'], 'row')} in {counted(sizes['segments'], 'segment')}; method "
        f"{options['method']}; {', '.join(options['measure'])}.{given}",
        warnings=[*run["warnings"], *run["selection"]["notes"]][:_WARNINGS],
        overview=_overview(labels) if has_several else None,
        label_count=len(labels),
        is_per_class=bool(options.get("per_class")),
        markers=dot_plots(scores[scores["measure"] == options["measure"][0]], _DOT_PLOTS) if "auc" in scores else [],
        labels=sections,
        agreement=_agreement(tables) if len(tables) > 1 and not has_several else None,
        other_measures=_measures_to_compare(run),
        left_out=_left_out(tables, run),
        settings=[
            (name, listing(value) if isinstance(value, list) else value)
            for name, value in (options | run["versions"]).items()
            if value is not None and value is not False and value != []
        ],
    )


def _measures_to_compare(run: RunRecord) -> str | None:
    """A linear and a non-linear measure are advised only if the same command would run with them."""
    options = run["options"]
    has_unordered_classes = len(run["label_coding"] or ()) > 2 or options.get("label_type") == "classes"
    takes_one_measure = any(options.get(name) for name in ("given", "joint", "categorical"))
    if takes_one_measure or has_unordered_classes or run["input"]["format"] == "combined":
        return None
    return "pearson,mdc" if options.get("event") else "pearson,dcor"


def _overview(labels: Mapping[str, per_label.Part]) -> list[list[str]]:
    """Every class is scored on all the rows, and by a score that is as high for a feature that it lacks."""
    found = []
    for name, (scores, run) in list(labels.items())[:_OVERVIEW]:
        best, rows = list(map(repr, run["retained_features"][:4])), [f"{run['sizes']['rows']:,}"]
        if "auc" in scores:
            auc = (scores["auc"][np.argmax(scores["feature_index"] == at)] for at in run["retained_indices"])
            best, rows = [feature + " (low)" * bool(own < 0.5) for feature, own in zip(best, auc, strict=False)], []
        found.append([name, *rows, f"{len(run['retained_features']):,}", ", ".join(best)])
    return found


def _section(
    name: str, tables: Tables, run: RunRecord, steps: pd.DataFrame | None, is_one_of_several: bool
) -> _LabelSection:
    drawn = {effect["feature"]: effect for effect in run.get("effects", [])}
    members = [] if steps is None else steps[:_OVERVIEW].itertuples()
    first = next(iter(tables.values()))
    p_values = p_value_figures(first.reset_index(), run.get("inflation"))
    sizes = [size for size in EFFECT_SIZES if size in first]
    ranked = {} if is_one_of_several and (p_values or "auc" in first) else tables  # other charts show as much
    of_measures = [title for measure in tables for title in (measure, "p-value")]
    return _LabelSection(
        name,
        len(run["retained_features"]),
        steps=[[row.step, row.feature, p_value_text(row.p_value), listing(row.stands_for) or "-"] for row in members],
        p_values=p_values,
        effects=[(kept, effect_chart(drawn[kept])) for kept in run["retained_features"] if kept in drawn],
        rankings=[(measure, _caption(table), ranking_chart(table, measure)) for measure, table in ranked.items()],
        top_header=["feature", "index", "retained", *of_measures, *sizes],
        top=list(_top_features(tables, _LISTED if is_one_of_several else _TOP_FEATURES, sizes)),
    )


def _caption(table: pd.DataFrame) -> str:
    kept = table["score"][table["retained"]]
    weakest = f"a score of {number(kept.min())}" if kept.min() > 0 else "scores of about zero, which are noise"
    if len(kept) and kept.isna().all():
        return f"retains {len(kept):,} by their p-values"
    return f"retains {len(kept):,}, down to {weakest}" if len(kept) else "retains nothing"


def _top_features(tables: Tables, most: int, sizes: list[str]) -> Iterator[list[Any]]:
    best_rank = np.min(
        [np.where((table["status"] == "ok") | table["retained"], table["rank"], np.inf) for table in tables.values()],
        axis=0,
    )
    for index in np.argsort(best_rank, kind="stable")[: min(most, np.isfinite(best_rank).sum())]:
        entries = [table.iloc[index] for table in tables.values()]
        row = [entries[0]["feature"], index, "yes" if any(entry["retained"] for entry in entries) else "no"]
        for entry in entries:
            row += [f"{number(entry['score'])} (#{entry['rank']:,})", p_value_text(entry["p_value"])]
        yield row + [number(entries[0][size]) for size in sizes]


def _agreement(tables: Tables) -> _Agreement:
    base = "pearson" if "pearson" in tables else next(iter(tables))
    other = "dcor" if "dcor" in tables and base != "dcor" else next(name for name in tables if name != base)
    found = tables[other]["retained"].to_numpy() & ~tables[base]["retained"].to_numpy()
    missed = [
        [entry["feature"], f"#{entry['rank']:,}", f"#{tables[base]['rank'][index]:,}"]
        for index, entry in tables[other][found].nsmallest(_LISTED, "rank").iterrows()
    ]
    overlaps = []
    for first, second in itertools.combinations(tables, 2):
        left, right = tables[first]["retained"].to_numpy(), tables[second]["retained"].to_numpy()
        counts = (f"{part.sum():,}" for part in (left & right, left & ~right, right & ~left))
        overlaps.append([f"{first}, {second}", *counts])
    chart = agreement_chart(tables[base], tables[other], (base, other), found)
    return _Agreement(base, other, chart, counted(found.sum(), "feature"), missed, overlaps)


def _left_out(tables: Tables, run: RunRecord) -> list[str]:
    skipped = run["input"]["skipped_columns"]
    notes = [f"Not screened: {listing(skipped, 50)}."] if skipped else []
    for status, reason in _REASONS.items():
        affected = np.any([table["status"] == status for table in tables.values()], axis=0)
        if affected.any():
            names = next(iter(tables.values()))["feature"][affected].tolist()
            notes.append(f"{status} ({len(names):,}; each {reason}): {listing(names, 20)}.")
    return notes
