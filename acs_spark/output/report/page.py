"""This module fills the template of report.html.

The report is one file with no script and no link, and its size does not grow with the number of features. The limits
below see to that, and are set by judgement of what a reader will look at.
"""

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

MOST_LABELS = 20
"""The report has a section for at most this many labels."""
_LONG_LIST_ROWS = 30
"""The table of top features has this many rows, if the result has one label."""
_SHORT_LIST_ROWS = 8
"""The top features of one label among several get this many rows, as do the features that a measure misses."""
_MOST_OVERVIEW_ROWS = 200
"""The overview lists at most this many labels."""
_OVERVIEW_FEATURES = 4
"""The overview names this many of each label's best features."""
_MOST_STEPS = 200
"""The table of a joint set lists at most this many members."""
_MOST_WARNINGS = 60
"""The report lists at most this many warnings."""
_MOST_DOT_PLOTS = 10
"""The classes of --per-class fill at most this many dot plots."""
_REASONS = {
    "constant": "has one value",
    "too_few_rows": "has too few rows in every segment",
    "undefined": "has a denominator of zero, as with a single non-zero value",
}
"""Each status of a feature that was not scored is explained in these words."""
Tables = Mapping[str, pd.DataFrame]
"""One label's scores are held as a table for each measure, with a row for each feature in order of its index."""


class _Ranking(NamedTuple):
    """A ranking is the chart of one measure's scores against their ranks."""

    measure: str
    caption: str
    chart: str


class _LabelSection(NamedTuple):
    """A section is what the template shows of one label. A table is a list of rows, and a chart is SVG."""

    name: str
    retained: int
    steps: list[list[Any]]
    """`steps` is the table of the joint set. It is empty without --joint."""
    p_values: list[Figure]
    effects: list[tuple[str, str]]
    """`effects` holds the name and the chart of each feature whose effect is drawn."""
    rankings: list[_Ranking]
    top_header: list[str]
    top: list[list[Any]]
    """`top` is the table of the best features, whose columns `top_header` names."""


class _Agreement(NamedTuple):
    """An agreement compares what the measure `other` retains with what the measure `base` does."""

    base: str
    other: str
    chart: str
    found: str
    """`found` counts, in words, the features that `other` retains and `base` misses."""
    missed: list[list[str]]
    """`missed` is the table of the best of those features, with their ranks under both measures."""
    overlaps: list[list[str]]
    """`overlaps` has a row for each pair of measures, which counts the features that both or only one retain."""


def render(scores: pd.DataFrame, run: RunRecord, steps: pd.DataFrame | None = None) -> str:
    """Return the text of report.html."""
    import jinja2  # Executors need not have it.

    options = run["options"]
    has_several = "labels" in run
    parts = per_label.split(scores, run)
    sections = []
    for name, part in list(parts.items())[:MOST_LABELS]:
        tables = _by_measure(part.scores, options["measure"])
        own_steps = steps
        if steps is not None and "label" in steps:
            own_steps = steps[steps["label"] == name]
        sections.append(_section(name, tables, part.run, own_steps, has_several))
    markers = []
    if "auc" in scores:
        markers = dot_plots(scores[scores["measure"] == options["measure"][0]], _MOST_DOT_PLOTS)
    files = resources.files(__package__)
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    template = environment.from_string(files.joinpath("report.html.jinja").read_text("utf-8"))
    # From here on, `tables` holds the scores of the last label that has a section.
    return template.render(
        style=files.joinpath("report.css").read_text("utf-8"),
        title=_title(run, len(parts)),
        headline=headline(run),
        facts=_facts(run),
        warnings=[*run["warnings"], *run["selection"]["notes"]][:_MOST_WARNINGS],
        overview=_overview(parts) if has_several else None,
        label_count=len(parts),
        is_per_class=bool(options.get("per_class")),
        markers=markers,
        labels=sections,
        agreement=_agreement(tables) if len(tables) > 1 and not has_several else None,
        other_measures=_measures_to_compare(run),
        left_out=_left_out(tables, run),
        settings=_settings(run),
    )


def _by_measure(scores: per_label.ScoreColumns, measures: list[str]) -> Tables:
    """Split one label's scores into a table for each measure."""
    by_measure = pd.DataFrame(scores).set_index("feature_index").sort_index().groupby("measure", sort=False)
    return {measure: by_measure.get_group(measure) for measure in measures}


def _title(run: RunRecord, labels: int) -> str:
    """Return the title of a report on so many labels or classes."""
    options = run["options"]
    if options.get("per_class"):
        subject = f"each of the {labels:,} classes of {options['label']}"
    elif "labels" in run:
        subject = counted(labels, "label")
    else:
        subject = options["label"]
    return f"What matters for {subject}"


def _facts(run: RunRecord) -> str:
    """Return the line under the headline, which gives the sizes, the method, the measures and any given columns."""
    options = run["options"]
    rows = counted(run["sizes"]["rows"], "row")
    segments = counted(run["sizes"]["segments"], "segment")
    facts = f"{rows} in {segments}; method {options['method']}; {', '.join(options['measure'])}."
    if options.get("given"):
        facts += f" Given {', '.join(options['given'])}."
    return facts


def _settings(run: RunRecord) -> list[tuple[str, Any]]:
    """Return the name and the value of each option that is set, and of each version."""
    settings = []
    for name, value in (run["options"] | run["versions"]).items():
        if value is None or value is False or value == []:
            continue
        settings.append((name, listing(value) if isinstance(value, list) else value))
    return settings


def _measures_to_compare(run: RunRecord) -> str | None:
    """Return a linear and a non-linear measure to advise, or None if the same command would not run with them."""
    options = run["options"]
    has_unordered_classes = len(run["label_coding"] or ()) > 2 or options.get("label_type") == "classes"
    takes_one_measure = any(options.get(name) for name in ("given", "joint", "categorical"))
    if takes_one_measure or has_unordered_classes or run["input"]["format"] == "combined":
        return None
    return "pearson,mdc" if options.get("event") else "pearson,dcor"


def _overview(parts: Mapping[str, per_label.Part]) -> list[list[str]]:
    """Return a row for each label, with its number of rows, its number of retained features, and the best of them.

    The classes of --per-class are all scored on all the rows, so their table does not count the rows.
    """
    table = []
    for name, part in list(parts.items())[:_MOST_OVERVIEW_ROWS]:
        row = [name]
        if "auc" not in part.scores:
            row.append(f"{part.run['sizes']['rows']:,}")
        row.append(f"{len(part.run['retained_features']):,}")
        row.append(", ".join(_best_names(part)))
        table.append(row)
    return table


def _best_names(part: per_label.Part) -> Iterator[str]:
    """Yield the quoted names of a label's best few features.

    A class's score is as high for a feature that the class lacks, so such a feature is marked as low.
    """
    scores = part.scores
    names = part.run["retained_features"][:_OVERVIEW_FEATURES]
    for name, index in zip(names, part.run["retained_indices"], strict=False):
        is_low = "auc" in scores and scores["auc"][np.argmax(scores["feature_index"] == index)] < 0.5
        yield f"{name!r} (low)" if is_low else repr(name)


def _section(
    name: str, tables: Tables, run: RunRecord, steps: pd.DataFrame | None, is_one_of_several: bool
) -> _LabelSection:
    """Return one label's section, from its own record and its own `steps`."""
    first = next(iter(tables.values()))
    effects = {effect["feature"]: effect for effect in run.get("effects", [])}
    p_values = p_value_figures(first.reset_index(), run.get("inflation"))
    # One label among several gets no ranking if other charts show as much.
    has_other_charts = bool(p_values) or "auc" in first
    rankings = []
    if not (is_one_of_several and has_other_charts):
        for measure, table in tables.items():
            rankings.append(_Ranking(measure, _caption(table), ranking_chart(table, measure)))
    sizes = [size for size in EFFECT_SIZES if size in first]
    top_header = ["feature", "index", "retained"]
    for measure in tables:
        top_header += [measure, "p-value"]
    return _LabelSection(
        name,
        retained=len(run["retained_features"]),
        steps=[] if steps is None else _steps_table(steps),
        p_values=p_values,
        effects=[(kept, effect_chart(effects[kept])) for kept in run["retained_features"] if kept in effects],
        rankings=rankings,
        top_header=top_header + sizes,
        top=list(_top_features(tables, _SHORT_LIST_ROWS if is_one_of_several else _LONG_LIST_ROWS, sizes)),
    )


def _steps_table(steps: pd.DataFrame) -> list[list[Any]]:
    """Return a row for each member of a joint set."""
    return [
        [member.step, member.feature, p_value_text(member.p_value), listing(member.stands_for) or "-"]
        for member in steps[:_MOST_STEPS].itertuples()
    ]


def _caption(table: pd.DataFrame) -> str:
    """Return the words that follow a measure's name above its ranking, and say what it retains."""
    kept = table["score"][table["retained"]]
    if not len(kept):
        return "retains nothing"
    if kept.isna().all():
        return f"retains {len(kept):,} by their p-values"
    weakest = f"a score of {number(kept.min())}" if kept.min() > 0 else "scores of about zero, which are noise"
    return f"retains {len(kept):,}, down to {weakest}"


def _top_features(tables: Tables, most: int, sizes: list[str]) -> Iterator[list[Any]]:
    """Yield a row for each of the `most` features that rank best under any measure.

    A feature that is neither scored nor retained is never listed. `sizes` names the columns of effect sizes to add.
    """
    ranks = []
    for table in tables.values():
        may_be_listed = (table["status"] == "ok") | table["retained"]
        ranks.append(np.where(may_be_listed, table["rank"], np.inf))
    best_rank = np.min(ranks, axis=0)  # (features,)
    count = min(most, np.isfinite(best_rank).sum())
    for index in np.argsort(best_rank, kind="stable")[:count]:
        entries = [table.iloc[index] for table in tables.values()]
        is_retained = any(entry["retained"] for entry in entries)
        row = [entries[0]["feature"], index, "yes" if is_retained else "no"]
        for entry in entries:
            row += [f"{number(entry['score'])} (#{entry['rank']:,})", p_value_text(entry["p_value"])]
        yield row + [number(entries[0][size]) for size in sizes]


def _agreement(tables: Tables) -> _Agreement:
    """Compare two of several measures. They are `pearson` and `dcor` if the run has those, or else its first ones."""
    base = "pearson" if "pearson" in tables else next(iter(tables))
    others = [name for name in tables if name != base]
    other = "dcor" if "dcor" in others else others[0]
    is_missed = tables[other]["retained"].to_numpy() & ~tables[base]["retained"].to_numpy()  # (features,)
    missed = [
        [entry["feature"], f"#{entry['rank']:,}", f"#{tables[base]['rank'][index]:,}"]
        for index, entry in tables[other][is_missed].nsmallest(_SHORT_LIST_ROWS, "rank").iterrows()
    ]
    chart = agreement_chart(tables[base], tables[other], (base, other), is_missed)
    return _Agreement(base, other, chart, counted(is_missed.sum(), "feature"), missed, _overlaps(tables))


def _overlaps(tables: Tables) -> list[list[str]]:
    """Count, for each pair of measures, the features that both retain, only the first does, and only the second."""
    rows = []
    for first, second in itertools.combinations(tables, 2):
        by_first = tables[first]["retained"].to_numpy()
        by_second = tables[second]["retained"].to_numpy()
        both = (by_first & by_second).sum()
        first_only = (by_first & ~by_second).sum()
        second_only = (by_second & ~by_first).sum()
        rows.append([f"{first}, {second}", f"{both:,}", f"{first_only:,}", f"{second_only:,}"])
    return rows


def _left_out(tables: Tables, run: RunRecord) -> list[str]:
    """Return a sentence on the columns that were not screened, and one for each reason why a feature has no score."""
    skipped = run["input"]["skipped_columns"]
    sentences = [f"Not screened: {listing(skipped, most=50)}."] if skipped else []
    for status, reason in _REASONS.items():
        affected = np.any([table["status"] == status for table in tables.values()], axis=0)  # (features,)
        if affected.any():
            names = next(iter(tables.values()))["feature"][affected].tolist()
            sentences.append(f"{status} ({len(names):,}; each {reason}): {listing(names, most=20)}.")
    return sentences
