"""This module merges the results' states, and finishes them into scores as one run would."""

from __future__ import annotations

import os
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from typing import Any, Literal, NamedTuple

import numpy as np

from acs_spark.combining import reconciling
from acs_spark.combining.aligning import Common, line_up, reading
from acs_spark.combining.sites import Site, sites_of
from acs_spark.errors import ScreeningError, ScreeningWarning, counted, listing
from acs_spark.notices import Notice
from acs_spark.options import RULES, Options, flag
from acs_spark.output import cautions, choice, components, per_label, record, serialization
from acs_spark.output.components import StoredState
from acs_spark.output.inflation import inflation_of
from acs_spark.output.notice_log import NoticeLog
from acs_spark.output.run_record import Inflation, RunRecord, Sizes, only
from acs_spark.result import ScreeningResult, load
from acs_spark.statistics.scoring import Scores
from acs_spark.statistics.state import Moments

_FIRST_POOLED_FORMAT = 3
"""Results have held evidence that is pooled over segments since this format version."""
_ACCEPTED_OPTIONS = (*(name for name in RULES if name != "auxiliary"), "fdr_method", "rank_by", "keep_components")
"""A combination takes only these options, since any other needs the rows. It keeps its components in any case."""
Path = str | os.PathLike[str]


class _Merged(NamedTuple):
    """The sites of one label merge into a state, and the scores and the record that follow from it."""

    stored: StoredState
    scores: per_label.ScoreColumns
    run: RunRecord
    notices: list[Notice]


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
    if isinstance(results, str | os.PathLike | ScreeningResult):
        results = [results]
    result = combine_results(list(results), rule)
    if output is not None:
        result.write(output)
    for message in result.warnings:
        warnings.warn(message, ScreeningWarning, stacklevel=2)
    return result


def combine_results(results: Sequence[ScreeningResult | Path], rule: dict[str, Any]) -> ScreeningResult:
    """Merge results or output folders, for `combine` or for the command. `rule` holds the options that were given."""
    start = time.perf_counter()
    options = _options_of(rule)
    if not results:
        raise ScreeningError("--combine needs at least one result.")
    loaded = [given if isinstance(given, ScreeningResult) else load(given) for given in results]
    names = [
        f"result {place + 1}" if isinstance(given, ScreeningResult) else os.fspath(given)
        for place, given in enumerate(results)
    ]
    by_label = reconciling.sites_by_label(list(map(sites_of, loaded, names)))
    merged = {label: _merged(label, sites, options.rank_by) for label, sites in by_label.items()}
    log = NoticeLog(options)
    for part in merged.values():
        log.add(part.notices)
    for part in merged.values():
        log.add(cautions.unequal_spreads(part.scores, part.run))
    components_file = components.to_parquet({label: part.stored for label, part in merged.items()})
    shared: RunRecord = log.fields() | {
        "components_sha256": serialization.checksum(components_file),
        "timings": {"combine_seconds": round(time.perf_counter() - start, 3)},
    }
    chosen = {label: choice.by_rule(part.scores, part.run | shared, options) for label, part in merged.items()}
    combined = ScreeningResult(*per_label.join(chosen), components=components_file)
    folders = [result._folder for result in loaded if result._folder is not None]
    combined._inputs = [*folders, *(f"{folder}/{serialization.COMPONENTS}" for folder in folders)]
    return combined


def _options_of(rule: dict[str, Any]) -> Options:
    """Check the options that were given to a combination, and refuse any that needs the rows."""
    options = Options.of({name: value for name, value in rule.items() if name != "keep_components"})
    refused = [flag(name) for name in rule if name not in _ACCEPTED_OPTIONS]
    if refused:
        raise ScreeningError(
            f"--combine reads no rows, so {' and '.join(refused)} cannot apply. It takes only --top-k, --threshold or "
            "--fdr."
        )
    return options


def _merged(label: str, sites: list[Site], rank_by: str) -> _Merged:
    """Merge the sites' states of one label, and rank its features. None is retained yet."""
    with reading(sites[0]):
        sites = reconciling.with_common_classes(sites)
        sites = reconciling.with_common_levels(sites)
        reconciling.check(sites)
    common, states = line_up(label, sites)
    counted_sites = reconciling.with_distinct_people(sites)
    categories = _categories(sites, common)
    notices = list(_notices(sites, counted_sites, common))
    analysis = common.analysis
    features = common.features
    state = reduce(analysis.layout.merge, states)
    found = record.with_offsets(analysis.finish(state, common.repeats), features, common.offsets)
    scores = record.score_table(reconciling.about_features(sites, features), found, np.arange(len(features)), rank_by)
    run = _record(sites, counted_sites, common, categories)
    run["options"] = run["options"] | {"rank_by": rank_by, "label": label}
    if all("inflation" in site.run for site in sites):
        run["inflation"] = _inflation(next(iter(found.values())), state.moments, len(common.classes))
    run["components"] |= {
        "anchors": common.offsets,
        "label_range": common.label_range,
        "people": None,
        "covariates": common.covariates or None,
        "parts": [fingerprint for site in sites for fingerprint in site.about["parts"]],
    }
    return _Merged(StoredState(features, state), scores, run, notices)


def _categories(sites: list[Site], common: Common) -> list[str]:
    """Return the features that are categories. A feature must be one at every site that has it, or at none."""
    by_site = [site.run["input"].get("categorical", []) for site in sites]
    categories = list(dict.fromkeys(name for own in by_site for name in own))
    for site, features, own in zip(sites, common.features_by_site, by_site, strict=True):
        numeric = sorted(set(categories) & (set(features) - set(own)))
        if numeric:
            raise ScreeningError(
                f"{site.name} has {listing(numeric)} as numbers, and another as categories. Give each the same "
                "--categorical."
            )
    return categories


def _notices(sites: list[Site], counted_sites: list[Site], common: Common) -> Iterator[Notice]:
    """Yield notices on how the sites differ. The `counted_sites` are those whose people no earlier site has."""
    if len(counted_sites) < len(sites):
        yield Notice(
            "shared-samples",
            "Some results are of the same people, who are counted once. One run on a glob such as 'chr*.bed' does "
            "that too.",
        )
    else:
        for site, features in zip(sites, common.features_by_site, strict=True):
            if lacking := sorted(set(common.features) - set(features)):
                count = counted(len(lacking), "feature")
                message = f"{site.name} lacks {count}, which the others' rows score: {listing(lacking)}."
                yield Notice("absent-features", message, lacking)
    old = [site.name for site in sites if site.run["format_version"] < _FIRST_POOLED_FORMAT]
    if old and common.analysis.scoring.contrasts.tests_values:
        yield Notice(
            "earlier-release",
            f"An earlier release made {listing(old)}, with no evidence pooled over segments. The p-values are valid, "
            "but can miss weak effects. Screen those rows again to find them.",
        )
    yield from common.analysis.combining_notices(len(sites))


def _inflation(scores: Scores, moments: Moments, classes: int) -> Inflation:
    """Return the inflation factor of the merged scores, for a label that has so many `classes`."""
    # The label's mean is a class's share where its two codes are a unit apart, as 0 and 1 or 1 and 2 are.
    share = float(np.median(moments.mean_y)) if classes == 2 else 0.0
    rarer_share = min(share, 1 - share) if 0 < share < 1 else 1.0
    ends = np.array([moments.low_x, moments.high_x])  # (2, features)
    return inflation_of(scores.p_value, scores.n, ends, moments.feature_variance, rarer_share)


def _record(sites: list[Site], counted_sites: list[Site], common: Common, categories: list[str]) -> RunRecord:
    """Return the record of a combination. It is the first site's record, but for what the others change."""
    first = sites[0].run
    coding, codes = _label_coding(first, common.classes)
    about_input = {
        "format": "combined",
        "results": [site.name for site in sites],
        "skipped_columns": [],
        "categorical": categories,
    }
    return only(first, without=("effects", "export", "inflation")) | {
        "format_version": serialization.FORMAT_VERSION,
        "input": _feature_positions(first, common) | about_input,
        "label_coding": coding,
        "sizes": _sizes(counted_sites, len(common.features)),
        "plan": {"route": "combine", "feature_blocks": 1, "tasks": 0},
        "decoys": {},
        "components": first["components"] | {"codes": codes},
        "versions": record.versions(),
    }


def _label_coding(first: RunRecord, classes: list[Any]) -> tuple[dict[str, int] | None, list[float] | None]:
    """Return the `label_coding` and the components' `codes` for the `classes` that the sites have together."""
    coding = first["label_coding"]
    if first["components"]["are_classes"] and coding:
        # Sites may have seen different words, so the classes are numbered anew.
        return {name: code for code, name in enumerate(classes)}, list(map(float, range(len(classes))))
    if not classes:
        return coding, first["components"]["codes"]
    if coding:
        return coding, [float(coding[name]) for name in classes]
    return coding, classes


def _feature_positions(first: RunRecord, common: Common) -> dict[str, Any]:
    """Return the fields that tell `transform` where the features stand: as in the first site, if that has them all."""
    of_first = {key: first["input"][key] for key in ("features_col", "width", "feature_positions")}
    if common.features == common.features_by_site[0]:
        return of_first
    return {"features_col": None, "width": len(common.features), "feature_positions": None}


def _sizes(counted_sites: list[Site], features: int) -> Sizes:
    """Add up the rows and the segments of the sites that have distinct people."""
    by_site = [site.run["sizes"] for site in counted_sites]
    return Sizes(
        rows=sum(sizes["rows"] for sizes in by_site),
        rows_dropped=sum(sizes["rows_dropped"] for sizes in by_site),
        segments=sum(sizes["segments"] for sizes in by_site),
        features=features,
        largest_segment=max(sizes["largest_segment"] for sizes in by_site),
    )
