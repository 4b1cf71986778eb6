"""This module checks that results fit together, and matches their classes, levels and variants by value."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from acs_spark.combining.sites import Site
from acs_spark.errors import ScreeningError, listing
from acs_spark.kernels.arrays import Array
from acs_spark.options import flag
from acs_spark.sources.values.arrow import category_codes, level_codes
from acs_spark.sources.values.key_values import group_names

SAME = ("measure", "method", "weights", "repeats", "missingness", "per_class")
"""The options in which all results must agree."""
_USUAL_LEVELS = range(-100, 10_000)
"""A stored level is a code that cannot be turned back into text, so the codes of these numbers are tried."""
_PLINK_CHROMOSOMES = {"23": "X", "24": "Y", "25": "XY", "26": "MT", "M": "MT"}


def _values_of(names: Sequence[str]) -> list[str]:
    """Each name is spelled by its value, so that 0.0 is 0. If that would merge two of them, all stay as they are."""
    values = group_names(pa.array(names, pa.string())).to_pylist()
    return values if len(set(values)) == len(names) else list(names)


def sites_by_label(results: list[dict[str, Site]]) -> dict[str, list[Site]]:
    """Each label gets its part of every result. With --per-class, a site may lack a class."""
    firsts = [next(iter(by_label.values())) for by_label in results]
    if not all(first.run["options"].get("per_class") for first in firsts):
        for first, by_label in zip(firsts, results, strict=True):
            if by_label.keys() != results[0].keys():
                _refuse(firsts[0], first, "label", list(results[0]), list(by_label))
        return {label: [by_label[label] for by_label in results] for label in results[0]}
    for first in firsts:
        ours, theirs = (each.run["options"].get("classes_of") for each in (firsts[0], first))
        if ours != theirs:
            _refuse(firsts[0], first, "label", ours, theirs)
    by_value = [dict(zip(_values_of(list(by_label)), by_label.values(), strict=True)) for by_label in results]
    names: dict[str, str] = {}
    for sites in by_value:
        for value, site in sites.items():
            names.setdefault(value, site.label)
    are_the_same = all(sites.keys() == names.keys() for sites in by_value)
    return {
        names[value]: [
            sites.get(value) or first._replace(lacks_the_class=True)
            for sites, first in zip(by_value, firsts, strict=True)
        ]
        for value in (names if are_the_same else sorted(names, key=names.__getitem__))
    }


def with_common_classes(sites: list[Site]) -> list[Site]:
    """A text file's classes are words, and a DataFrame's may be numbers. Where sites differ so, all go by value."""
    if not all(site.classes for site in sites):
        return sites
    spelled = [[str(name) for name in site.classes or ()] for site in sites]
    values = list(map(_values_of, spelled))
    differ_in_type = len({bool(site.run["label_coding"]) for site in sites}) > 1
    differ_in_spelling = len({name for names in spelled for name in names}) > len(
        {each for of_site in values for each in of_site}
    )
    if not (differ_in_type or differ_in_spelling):
        return sites
    if all(re.fullmatch(r"-?(0|[1-9]\d{0,14})(\.\d+)?", value) for of_site in values for value in of_site):
        return [_with_classes(site, None, list(map(float, own))) for site, own in zip(sites, values, strict=True)]
    if differ_in_type:
        return sites
    return [
        _with_classes(site, {value: code for code, value in enumerate(own)}, list(map(float, range(len(own)))))
        for site, own in zip(sites, values, strict=True)
    ]


def _with_classes(site: Site, coding: dict[str, int] | None, codes: list[float]) -> Site:
    """The site stays as it is where its sums depend on the codes themselves, or on which of two classes comes first."""
    names: list[Any] = list(coding or codes)
    needs_its_codes = any(measure.needs_order for measure in site.measures)
    if (needs_its_codes and codes != site.about["codes"]) or (len(names) == 2 and names != sorted(names)):
        return site
    facts = site.about.copy()
    facts["codes"] = codes
    return site._replace(run=site.run | {"label_coding": coding, "components": facts})


def with_common_levels(sites: list[Site]) -> list[Site]:
    """The levels of the given categories go by value, so that the text 7 at one site is the number 7 at another."""
    levels = {level for site in sites for _, level in site.about.get("covariates") or () if level is not None}
    if not levels:
        return sites
    numbers = sorted({*map(float, _USUAL_LEVELS), *(round(level, 6) for level in levels)})
    spellings = {text: number for number in numbers for text in (repr(number), repr(number).removesuffix(".0"))}
    spellings |= {text: float(text.lower() == "true") for text in ("true", "True", "TRUE", "false", "False", "FALSE")}
    by_code: dict[float, float] = {}
    for codes_of in (level_codes, category_codes):  # earlier releases hashed every level of text
        by_code |= dict(zip(codes_of(pa.array(list(spellings))).tolist(), spellings.values(), strict=True))
    changed = []
    for site in sites:
        facts = site.about.copy()
        by_value = [[name, by_code.get(level, level)] for name, level in facts.get("covariates") or ()]
        if len(set(map(tuple, by_value))) == len(by_value):  # 7 and 7.0 stay apart at a site that has both
            facts["covariates"] = by_value
        changed.append(site._replace(run=site.run | {"components": facts}))
    return changed


def _refuse(first: Site, other: Site, what: str, ours: Any, theirs: Any) -> None:
    raise ScreeningError(
        f"{first.name} and {other.name} differ in their {what}: {ours!r} and {theirs!r}. Screen them in the same way."
    )


def check(sites: list[Site]) -> None:
    """This check refuses results that were made in different ways, or from the same rows."""
    first = sites[0]
    seen: dict[str, str] = {}
    for site in sites:
        for option in SAME:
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


def covariates_of(sites: list[Site]) -> list[list[Any]]:
    """Of least squares, with the levels of all sites."""
    found = list(dict.fromkeys((name, level) for site in sites for name, level in site.about.get("covariates") or ()))
    if mixed := sorted({name for name, level in found if level is not None and (name, None) in found}):
        raise ScreeningError(
            f"Some results have the --given column {listing(mixed)} as numbers, and others as categories. Give each "
            "the same --categorical."
        )
    return list(map(list, found))


def _kind_of(site: Site, any_has_classes: bool) -> str:
    """Sites may see different classes, unless a measure uses the codes as numbers."""
    are_classes = site.about["are_classes"] or (any_has_classes and site.about["nominal"])
    if are_classes and not any(measure.needs_order for measure in site.measures):
        return "classes of words" if site.run["label_coding"] else "classes of numbers"
    if site.about["nominal"] or site.run["label_coding"]:
        return f"the values {listing(list(site.run['label_coding'] or site.classes or ()), 100)}"
    return "numbers with more than two values"


def _chromosome(name: str) -> str:
    name = name.upper().removeprefix("CHR")
    return _PLINK_CHROMOSOMES.get(name, name)


def about_features(sites: list[Site], features: list[str]) -> dict[str, Array]:
    """The features have their names and, if every site has them, a variant's place and alleles."""
    if not all("allele" in site.scores for site in sites):
        return {"feature": np.array(features, object)}
    names = ["feature", "chromosome", "position", "allele"]
    names += ["other_allele"] * all("other_allele" in site.scores for site in sites)  # earlier releases lack it
    known = pd.DataFrame({name: np.concatenate([site.scores[name] for site in sites]) for name in names})
    compared = known.assign(chromosome=known["chromosome"].map(_chromosome))
    # PLINK writes 0 for a place that it does not know, and for an allele that no sample has.
    compared = compared.mask(compared.isin([0, "0", "."]).assign(feature=False, allele=False))
    differs = compared.groupby("feature", sort=False).nunique() > 1
    if len(moved := differs.index[differs["chromosome"] | differs["position"]]):
        raise ScreeningError(
            f"The results have {listing(moved.tolist())} at different places, so they are other variants, or of "
            "another build of the genome. Give each .bim the same build and names, and screen again."
        )
    if len(flipped := differs.index[differs.any(axis=1)]):
        raise ScreeningError(
            f"The results count different alleles of {listing(flipped.tolist())}, so effects would cancel or mix. Give "
            "each .bim the same alleles, as with plink --a1-allele, and screen again."
        )
    first_of_each = known.drop_duplicates("feature").set_index("feature").loc[features].reset_index()
    return {name: values.to_numpy() for name, values in first_of_each.items()}


def with_distinct_people(sites: list[Site]) -> list[Site]:
    """A site is left out if an earlier one has the same people and other variants, as another chromosome does."""
    distinct: dict[tuple[str, int], Site] = {}
    variants: dict[tuple[str, int], set[str]] = {}
    for place, site in enumerate(sites):
        own = set(site.scores["feature"])
        people = site.about.get("people")
        key = next(
            (key for key in distinct if key[0] == people and own.isdisjoint(variants[key])), (people or "", place)
        )
        distinct.setdefault(key, site)
        variants.setdefault(key, set()).update(own)
    return list(distinct.values())
