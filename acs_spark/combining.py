"""Merge the components of results from different rows, such as several sites' or several days'."""

from __future__ import annotations

import os
import time
import warnings
from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import reduce
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from acs_spark.errors import ScreeningError, ScreeningWarning, counted, first_line, listing, printable
from acs_spark.kernels.arrays import Array
from acs_spark.measures import BUILT_IN
from acs_spark.options import RULES, Options, flag
from acs_spark.output import choice, components, per_label, record, serialization
from acs_spark.output.components import Components
from acs_spark.output.run_record import ComponentFacts, RunRecord, Sizes, only
from acs_spark.result import ScreeningResult, load
from acs_spark.statistics import state as states
from acs_spark.statistics.conditional.scoring import ConditionalScoring
from acs_spark.statistics.contrasts.contrast_tests import Design
from acs_spark.statistics.label_kinds import Classes, LabelKind
from acs_spark.statistics.linear.covariates import Covariate
from acs_spark.statistics.linear.least_squares import COVARIATES, LeastSquaresScoring
from acs_spark.statistics.measure import Measure
from acs_spark.statistics.scoring import CLASS_SUMS, Scoring

_SAME = ("measure", "method", "weights", "repeats", "missingness", "per_class")
_FIRST_POOLED_FORMAT = 3
Path = str | os.PathLike[str]


class _Site(NamedTuple):
    name: str
    run: RunRecord
    """For one label."""
    data: bytes
    scores: per_label.ScoreColumns

    @property
    def about(self) -> ComponentFacts:
        return self.run["components"]

    @property
    def measures(self) -> list[Measure]:
        """Never by `find_measure`, which would import a module that the stored file names."""
        names = self.run["options"]["measure"]
        if unknown := [name for name in names if name not in BUILT_IN]:
            raise ScreeningError(
                f"{self.name} names the measure {listing(unknown)}, and only built-in measures combine. Screen its "
                f"rows again with one of {', '.join(BUILT_IN)}."
            )
        return [BUILT_IN[name] for name in names]

    @property
    def classes(self) -> list[Any] | None:
        """What each of its label's codes stands for."""
        codes, names = self.about["codes"], list(self.run["label_coding"] or ())
        return [names[int(code)] for code in codes] if codes and names else codes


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
    for note in result.warnings:
        warnings.warn(note, ScreeningWarning, stacklevel=2)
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
    by_label = list(map(_sites_of, loaded, names))
    for sites in by_label[1:]:
        if sites.keys() != by_label[0].keys():
            first, other = (next(iter(by_name.values())) for by_name in (by_label[0], sites))
            _refuse(first, other, "label", list(by_label[0]), list(sites))
    notes: list[str] = []
    merged = {
        label: _merged(label, [sites[label] for sites in by_label], options.rank_by, notes) for label in by_label[0]
    }
    data = components.to_parquet({label: kept for label, (kept, _) in merged.items()})
    shared: RunRecord = {
        "warnings": list(dict.fromkeys(map(printable, notes))),
        "components_sha256": serialization.checksum(data),
        "timings": {"combine_seconds": round(time.perf_counter() - start, 3)},
    }
    chosen = {label: choice.by_rule(scores, run | shared, options) for label, (_, (scores, run)) in merged.items()}
    combined = ScreeningResult(*per_label.join(chosen), components=data)
    folders = [result._folder for result in loaded if result._folder is not None]
    combined._inputs = [*folders, *(f"{folder}/{serialization.COMPONENTS}" for folder in folders)]
    return combined


def _sites_of(result: ScreeningResult, name: str) -> dict[str, _Site]:
    if result._components is None:
        raise ScreeningError(f"{name} holds no components. Screen its rows again with --keep-components.")
    if serialization.checksum(result._components) != result.run["components_sha256"]:
        raise ScreeningError(
            f"{name} is damaged: its {serialization.COMPONENTS} is not the file that was written. Copy it again."
        )
    return {
        label: _Site(name, run, result._components, scores)
        for label, (scores, run) in per_label.split(result.scores, result.run).items()
    }


def _refuse(first: _Site, other: _Site, what: str, ours: Any, theirs: Any) -> None:
    raise ScreeningError(
        f"{first.name} and {other.name} differ in their {what}: {ours!r} and {theirs!r}. Screen them in the same way."
    )


def _check(sites: list[_Site]) -> None:
    first = sites[0]
    seen: dict[str, str] = {}
    for site in sites:
        for option in _SAME:
            ours, theirs = (each.run["options"].get(option, False) for each in (first, site))
            if (sorted(ours) != sorted(theirs)) if option == "measure" else ours != theirs:
                _refuse(first, site, flag(option), ours, theirs)
        if site.about["given"] != first.about["given"]:
            _refuse(first, site, "--given columns", first.about["given"], site.about["given"])
        ours, theirs = (_kind_of(one, any(each.about["are_classes"] for each in sites)) for one in (first, site))
        if ours != theirs:
            _refuse(first, site, "kind of label", ours, theirs)
        for mark in site.about["parts"]:
            if mark in seen:
                raise ScreeningError(
                    f"{seen[mark]} and {site.name} hold the same rows, which would count twice. Give them once."
                )
            seen[mark] = site.name


def _covariates(sites: list[_Site]) -> list[list[Any]]:
    """Of least squares, with the levels of all sites."""
    found = list(dict.fromkeys((name, level) for site in sites for name, level in site.about.get("covariates") or ()))
    if mixed := sorted({name for name, level in found if level is not None and (name, None) in found}):
        raise ScreeningError(
            f"Some results have the --given column {listing(mixed)} as numbers, and others as categories. Give each "
            "the same --categorical."
        )
    return list(map(list, found))


def _about_features(sites: list[_Site], features: list[str]) -> dict[str, Array]:
    """Their names and, if every site has them, a variant's place and counted allele."""
    if not all("allele" in site.scores for site in sites):
        return {"feature": np.array(features, object)}
    names = ("feature", "chromosome", "position", "allele")
    known = pd.DataFrame({name: np.concatenate([site.scores[name] for site in sites]) for name in names})
    known = known.drop_duplicates(["feature", "allele"]).set_index("feature")
    if not known.index.is_unique:
        raise ScreeningError(
            f"The results count different alleles of {listing(known.index[known.index.duplicated()].tolist())}, so "
            "effects would cancel. Give each .bim the same first allele, as with plink --a1-allele, and screen again."
        )
    return {name: values.to_numpy() for name, values in known.loc[features].reset_index().items()}


def _kind_of(site: _Site, any_has_classes: bool) -> str:
    """Sites may see different classes, unless a measure uses the codes as numbers."""
    are_classes = site.about["are_classes"] or (any_has_classes and site.about["nominal"])
    if are_classes and not any(measure.needs_order for measure in site.measures):
        return "classes of words" if site.run["label_coding"] else "classes of numbers"
    if site.about["nominal"] or site.run["label_coding"]:
        return f"the values {listing(list(site.run['label_coding'] or site.classes or ()), 100)}"
    return "numbers with more than two values"


def _merged(label: str, sites: list[_Site], rank_by: str, notes: list[str]) -> tuple[Components, per_label.Part]:
    site = first = sites[0]
    try:
        _check(sites)
        options = Options.of({name: first.run["options"].get(name) for name in _SAME} | {"measure": first.measures})
        classes = sorted({name for each in sites for name in each.classes or ()})
        kind = (Classes if first.about["nominal"] else LabelKind)(np.arange(float(len(classes))) if classes else None)
        design = Design(pools=True, missingness=options.missingness)
        pairs = [(measure, options.method) for measure in options.measure]
        scoring = Scoring(pairs, kind, weights=options.weights, design=design)
        covariates = _covariates(sites)
        if covariates:
            places = [Covariate(0, level) for _, level in covariates]
            scoring = LeastSquaresScoring(options.measure[0], kind, places, method=options.method, design=design)
        elif first.about["given"]:
            scoring = ConditionalScoring(options.measure[0], kind, weights=options.weights, design=design)
        kept = []
        for site in sites:
            kept.append(components.from_parquet(site.data, label, scoring))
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
    categories = list(dict.fromkeys(name for each in sites for name in each.run["input"].get("categorical", [])))
    for site, stored in zip(sites, kept, strict=True):
        if numeric := sorted(set(categories) & set(stored.features) - set(site.run["input"].get("categorical", []))):
            raise ScreeningError(
                f"{site.name} has {listing(numeric)} as numbers, and another as categories. Give each the same "
                "--categorical."
            )
        if lacking := sorted(set(features) - set(stored.features)):
            notes.append(
                f"{site.name} lacks {counted(len(lacking), 'feature')}, which the others' rows score: "
                f"{listing(lacking)}."
            )
    if old := [
        site.name for site in sites if site.run["format_version"] < _FIRST_POOLED_FORMAT and scoring.contrasts.of_values
    ]:
        notes.append(
            f"An earlier release made {listing(old)}, with no evidence pooled over segments. The p-values are valid, "
            "but can miss weak effects. Screen those rows again to find them."
        )
    state = reduce(scoring.merge, aligned)
    found = record.with_offsets(scoring.finish(state, options.repeats), features, offsets)
    scores = record.score_table(_about_features(sites, features), found, np.arange(len(features)), rank_by)
    run = _record(sites, features, classes, categories, is_aligned=features == kept[0].features)
    run["options"] = run["options"] | {"rank_by": rank_by}
    run["components"] |= {
        "anchors": offsets,
        "covariates": covariates or None,
        "parts": [mark for each in sites for mark in each.about["parts"]],
    }
    return Components(features, state), (scores, run)


def _aligned(
    site: _Site,
    stored: Components,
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
            return values if len(classes) == 2 else np.zeros((2, len(classes), len(features)))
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
    sites: list[_Site], features: list[str], classes: list[Any], categories: list[str], *, is_aligned: bool
) -> RunRecord:
    first, sizes = sites[0].run, [site.run["sizes"] for site in sites]
    layout = {key: first["input"][key] for key in ("features_col", "width", "feature_positions")}
    coding, codes = first["label_coding"], first["components"]["codes"]
    if first["components"]["are_classes"] and coding:
        coding, codes = {name: code for code, name in enumerate(classes)}, list(map(float, range(len(classes))))
    elif classes:
        codes = [float(coding[name]) for name in classes] if coding else classes
    return only(first, without=("effects", "export")) | {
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
