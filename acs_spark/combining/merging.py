"""This module merges the results' states, and finishes them into scores as one run would."""

from __future__ import annotations

import os
import time
import warnings
from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import reduce
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from acs_spark.combining import reconciling
from acs_spark.combining.sites import Site, sites_of
from acs_spark.errors import ScreeningError, ScreeningWarning, counted, first_line, listing
from acs_spark.kernels.arrays import Array
from acs_spark.notices import Notice
from acs_spark.options import RULES, Options, flag
from acs_spark.output import cautions, choice, components, per_label, record, serialization
from acs_spark.output.components import StoredState
from acs_spark.output.inflation import inflation_of
from acs_spark.output.notice_log import NoticeLog
from acs_spark.output.run_record import RunRecord, Sizes, only
from acs_spark.result import ScreeningResult, load
from acs_spark.statistics import state as states
from acs_spark.statistics.class_sums import of_absent_class
from acs_spark.statistics.conditional.scoring import ConditionalScoring
from acs_spark.statistics.contrasts.contrast_tests import Design
from acs_spark.statistics.label_kinds import Classes, LabelKind
from acs_spark.statistics.linear.covariates import Covariate
from acs_spark.statistics.linear.least_squares import COVARIATES, LeastSquaresScoring
from acs_spark.statistics.scoring import CLASS_SUMS, Scoring

_FIRST_POOLED_FORMAT = 3
Path = str | os.PathLike[str]


def combine(
    results: Iterable[ScreeningResult | Path],
    *,
    output: Path | None = None,
    top_k: int | None = None,
    threshold: float | None = None,
    fdr: float | None = None,
    fdr_method: Literal["bh", "by"] = "bh",
    rank_by: Literal["score", "p-value"] = "score",
    **others: Any,
) -> ScreeningResult:
    """Merge results from different rows into the one that a run on all the rows would give, with the same segments.

    Args:
        results: results or output folders, made with `keep_components=True`. Features are matched by name.
        output: a new folder to write the result to.
        top_k, threshold, fdr, fdr_method, rank_by: the rule, as for `screen`.
        **others: any other option of `screen` needs the rows, and is refused with that reason.

    Returns:
        A result that keeps its components too, so it can be combined again.

    Examples:
        >>> import acs_spark, numpy as np
        >>> x = np.random.default_rng(0).normal(size=(400, 5))
        >>> sites = [acs_spark.screen(rows, rows[:, 2] ** 2, keep_components=True) for rows in (x[:200], x[200:])]
        >>> acs_spark.combine(sites, top_k=1).retained_features
        ['x2']
    """
    rule = {"top_k": top_k, "threshold": threshold, "fdr": fdr, "fdr_method": fdr_method, "rank_by": rank_by, **others}
    result = combine_results(
        [results] if isinstance(results, str | os.PathLike | ScreeningResult) else list(results), rule
    )
    if output is not None:
        result.write(output)
    for notice in result.warnings:
        warnings.warn(notice, ScreeningWarning, stacklevel=2)
    return result


def combine_results(results: Sequence[ScreeningResult | Path], rule: dict[str, Any]) -> ScreeningResult:
    start, options = (
        time.perf_counter(),
        Options.of({name: value for name, value in rule.items() if name != "keep_components"}),
    )
    if others := [flag(name) for name in rule if name not in (*RULES[:-1], "fdr_method", "rank_by", "keep_components")]:
        raise ScreeningError(
            f"--combine reads no rows, so {' and '.join(others)} cannot apply. It takes only --top-k, --threshold or "
            "--fdr."
        )
    if not results:
        raise ScreeningError("--combine needs at least one result.")
    loaded = [given if isinstance(given, ScreeningResult) else load(given) for given in results]
    names = [
        f"result {place + 1}" if isinstance(given, ScreeningResult) else os.fspath(given)
        for place, given in enumerate(results)
    ]
    by_label = reconciling.sites_by_label(list(map(sites_of, loaded, names)))
    notices: list[Notice] = []
    merged = {label: _merged(label, sites, options.rank_by, notices) for label, sites in by_label.items()}
    notices += [notice for _, part in merged.values() for notice in cautions.unequal_spreads(*part)]
    data = components.to_parquet({label: kept for label, (kept, _) in merged.items()})
    log = NoticeLog(options)
    log.add(notices)
    shared: RunRecord = log.fields() | {
        "components_sha256": serialization.checksum(data),
        "timings": {"combine_seconds": round(time.perf_counter() - start, 3)},
    }
    chosen = {label: choice.by_rule(scores, run | shared, options) for label, (_, (scores, run)) in merged.items()}
    combined = ScreeningResult(*per_label.join(chosen), components=data)
    folders = [result._folder for result in loaded if result._folder is not None]
    combined._inputs = [*folders, *(f"{folder}/{serialization.COMPONENTS}" for folder in folders)]
    return combined


def _merged(label: str, sites: list[Site], rank_by: str, notices: list[Notice]) -> tuple[StoredState, per_label.Part]:
    site = first = sites[0]
    try:
        sites = reconciling.with_common_levels(reconciling.with_common_classes(sites))
        first = sites[0]
        reconciling.check(sites)
        options = Options.of(
            {name: first.run["options"].get(name) for name in reconciling.SAME} | {"measure": first.measures}
        )
        classes = sorted({name for each in sites for name in each.classes or ()})
        kind = (Classes if first.about["nominal"] else LabelKind)(np.arange(float(len(classes))) if classes else None)
        design = Design(pools=True, missingness=options.missingness)
        pairs = [(measure, options.method) for measure in options.measure]
        scoring = Scoring(pairs, kind, weights=options.weights, design=design)
        covariates = reconciling.covariates_of(sites)
        if covariates:
            places = [Covariate(0, level) for _, level in covariates]
            scoring = LeastSquaresScoring(options.measure[0], kind, places, method=options.method, design=design)
        elif first.about["given"]:
            scoring = ConditionalScoring(options.measure[0], kind, weights=options.weights, design=design)
        kept = []
        for site in sites:
            kept.append(_components_of(site, scoring, len(classes)))
        ranges = [_label_range(site, stored) for site, stored in zip(sites, kept, strict=True)]
        kept = [
            stored._replace(state=scoring.contrasts.in_unit(stored.state, own / max(ranges)))
            for stored, own in zip(kept, ranges, strict=True)
        ]
        features = list(dict.fromkeys(name for stored in kept for name in stored.features))
        offsets = {name: offset for each in sites[::-1] for name, offset in each.about["anchors"].items()}
        aligned = [
            _aligned(site, stored, label, features, classes, offsets, covariates)
            for site, stored in zip(sites, kept, strict=True)
        ]
    except ScreeningError:
        raise
    except (KeyError, TypeError, ValueError, IndexError, pa.ArrowException) as error:
        raise ScreeningError(f"{site.name} is damaged: {first_line(error)}. Copy it again.") from None
    counted_sites = reconciling.with_distinct_people(sites)
    share_people = len(counted_sites) < len(sites)
    if share_people:
        notices.append(
            Notice(
                "shared-samples",
                "Some results are of the same people, who are counted once. One run on a glob such as "
                "'chr*.bed' does that too.",
            )
        )
    categories = list(dict.fromkeys(name for each in sites for name in each.run["input"].get("categorical", [])))
    for site, stored in zip(sites, kept, strict=True):
        if numeric := sorted(set(categories) & set(stored.features) - set(site.run["input"].get("categorical", []))):
            raise ScreeningError(
                f"{site.name} has {listing(numeric)} as numbers, and another as categories. Give each the same "
                "--categorical."
            )
        if not share_people and (lacking := sorted(set(features) - set(stored.features))):
            notices.append(
                Notice(
                    "absent-features",
                    f"{site.name} lacks {counted(len(lacking), 'feature')}, which the others' rows score: "
                    f"{listing(lacking)}.",
                    lacking,
                )
            )
    if old := [
        site.name for site in sites if site.run["format_version"] < _FIRST_POOLED_FORMAT and scoring.contrasts.of_values
    ]:
        notices.append(
            Notice(
                "earlier-release",
                f"An earlier release made {listing(old)}, with no evidence pooled over segments. The p-values are "
                "valid, but can miss weak effects. Screen those rows again to find them.",
            )
        )
    if covariates and not kind.nominal and len(sites) > 1:
        notices.append(
            Notice(
                "site-residuals",
                "Effects and standard errors equal those of one run. The p-values allow for skew and outliers as each "
                "site found them in its own residuals, so they can differ a little from that run's.",
            )
        )
    state = reduce(scoring.merge, aligned)
    found = record.with_offsets(scoring.finish(state, options.repeats), features, offsets)
    scores = record.score_table(reconciling.about_features(sites, features), found, np.arange(len(features)), rank_by)
    run = _record(sites, counted_sites, features, classes, categories, is_aligned=features == kept[0].features)
    run["options"] = run["options"] | {"rank_by": rank_by, "label": label}
    if all("inflation" in each.run for each in sites):
        first_scores, moments = next(iter(found.values())), state.moments
        # The label's mean is a class's share where its two codes are a unit apart, as 0 and 1 or 1 and 2 are.
        share = float(np.median(moments.mean_y)) if len(classes) == 2 else 0.0
        rarer_share = min(share, 1 - share) if 0 < share < 1 else 1.0
        ends = np.array([moments.low_x, moments.high_x])  # (2, features)
        run["inflation"] = inflation_of(
            first_scores.p_value, first_scores.n, ends, moments.feature_variance, rarer_share
        )
    run["components"] |= {
        "anchors": offsets,
        "label_range": max(ranges),
        "people": None,
        "covariates": covariates or None,
        "parts": [mark for each in sites for mark in each.about["parts"]],
    }
    return StoredState(features, state), (scores, run)


def _components_of(site: Site, scoring: Scoring, classes: int) -> StoredState:
    """A site's components are completed where it lacks some of the `classes` that the sites have in all."""
    features, state = components.from_parquet(site.data, site.label, scoring)
    if site.lacks_the_class:
        state = of_absent_class(state, scoring)
    if isinstance(scoring, ConditionalScoring) and classes > 2 and len(site.classes or ()) == 2:
        state = scoring.with_both_classes(state)
    return StoredState(features, state)


def _label_range(site: Site, stored: StoredState) -> float:
    """The range is the unit of a site's pooled sums. Where an earlier release did not record it, the ends give it."""
    moments = stored.state.moments
    found = site.about.get("label_range") or float(moments.high_y.max() - moments.low_y.min())
    return found if 0 < found < np.inf else 1.0


def _aligned(
    site: Site,
    stored: StoredState,
    label: str,
    features: list[str],
    classes: list[Any],
    offsets: dict[str, str],
    covariates: list[list[Any]],
) -> states.State:
    """With every feature, class and covariate in its common place, and measured from the common offsets."""
    place = {name: index for index, name in enumerate(stored.features)}
    rows = np.array([place.get(name, -1) for name in features])

    def in_common_order(values: Array) -> Array:
        if values.ndim == 1 or not site.classes or (values.ndim == 3 and not site.about["nominal"]):
            return values
        if values.shape[-2] < len(site.classes):  # of two classes, the residuals of the second say all
            return values
        by_class = np.zeros((*values.shape[:-2], len(classes), len(features)))
        by_class[..., [classes.index(name) for name in site.classes], :] = values
        return by_class

    def moved(name: str) -> float:
        return float(Decimal(site.about["anchors"].get(name, 0)) - Decimal(offsets.get(name, 0)))

    state = states.mapped(lambda values: np.where(rows < 0, 0.0, values[..., rows]), stored.state)
    regression, dx = (
        state.averages.pop(COVARIATES, None),
        np.array([moved(name) for name in features]) if offsets else 0.0,
    )
    state = states.mapped(in_common_order, state)
    if regression is not None:  # a level that the site lacks is 0 in all its rows
        of_site = site.about["covariates"] or []
        places, means = [of_site.index(each) if each in of_site else -1 for each in covariates], regression.means
        for name, values in means.items():
            for axis in range(values.ndim - 1):
                means[name] = np.insert(means[name], len(of_site), 0.0, axis).take(places, axis)
        state.averages[COVARIATES] = regression
    if (sums := state.averages.get(CLASS_SUMS)) is not None:
        for side in ("in", "out"):
            sums.means[f"sum_{side}"] += dx * sums.means[f"rows_{side}"]
    shifts = {"x": dx, "y": moved(label)}
    ends = {
        f"{end}_{side}": np.where(rows < 0, empty, getattr(state.moments, f"{end}_{side}") + shift)
        for end, empty in (("low", np.inf), ("high", -np.inf))
        for side, shift in shifts.items()
    }
    return state._replace(moments=state.moments._replace(**ends))


def _record(
    sites: list[Site],
    counted_sites: list[Site],
    features: list[str],
    classes: list[Any],
    categories: list[str],
    *,
    is_aligned: bool,
) -> RunRecord:
    """The record of a combination counts the rows of the `counted_sites` alone."""
    first = sites[0].run
    sizes = [site.run["sizes"] for site in counted_sites]
    layout = {key: first["input"][key] for key in ("features_col", "width", "feature_positions")}
    coding, codes = first["label_coding"], first["components"]["codes"]
    if first["components"]["are_classes"] and coding:
        coding, codes = {name: code for code, name in enumerate(classes)}, list(map(float, range(len(classes))))
    elif classes:
        codes = [float(coding[name]) for name in classes] if coding else classes
    return only(first, without=("effects", "export", "inflation")) | {
        "format_version": serialization.FORMAT_VERSION,
        "input": (layout if is_aligned else {"features_col": None, "width": len(features), "feature_positions": None})
        | {
            "format": "combined",
            "results": [site.name for site in sites],
            "skipped_columns": [],
            "categorical": categories,
        },
        "label_coding": coding,
        "sizes": Sizes(
            rows=sum(site["rows"] for site in sizes),
            rows_dropped=sum(site["rows_dropped"] for site in sizes),
            segments=sum(site["segments"] for site in sizes),
            features=len(features),
            largest_segment=max(site["largest_segment"] for site in sizes),
        ),
        "plan": {"route": "combine", "feature_blocks": 1, "tasks": 0},
        "decoys": {},
        "components": first["components"] | {"codes": codes},
        "versions": record.versions(),
    }
