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
from acs_spark.sources.values.key_values import value_names

SHARED_OPTIONS = ("measure", "method", "weights", "repeats", "missingness", "per_class")
"""All the results must agree in these options."""
_USUAL_LEVELS = range(-100, 10_000)
"""A stored level is a code that cannot be turned back into text, so the codes of these numbers are tried.

The range is set by judgement, to cover the usual numbers of categories, and years.
"""
_LEVEL_DECIMALS = 6
"""A stored level is rounded to so many decimals before it is spelled, since its code may be off in the last bits."""
_BOOLEAN_SPELLINGS = ("true", "True", "TRUE", "false", "False", "FALSE")
_PLAIN_NUMBER = r"-?(0|[1-9]\d{0,14})(\.\d+)?"
"""A class's name counts as a number if it has no leading zero, and at most 15 digits before any point."""
_PLINK_CHROMOSOMES = {"23": "X", "24": "Y", "25": "XY", "26": "MT", "M": "MT"}
"""PLINK has several names for some chromosomes. Each key here means the same as its value."""


def _values_of(names: Sequence[str]) -> list[str]:
    """Spell each name by its value, so that 0.0 is 0. If that would merge two of them, leave them all as they are."""
    values = value_names(pa.array(names, pa.string())).to_pylist()
    return values if len(set(values)) == len(names) else list(names)


def sites_by_label(results: list[dict[str, Site]]) -> dict[str, list[Site]]:
    """Turn each result's sites by label into each label's list of sites. Refuse results whose labels differ."""
    firsts = [next(iter(by_label.values())) for by_label in results]
    if all(first.run["options"].get("per_class") for first in firsts):
        return _sites_by_class(results, firsts)
    for first, by_label in zip(firsts, results, strict=True):
        if by_label.keys() != results[0].keys():
            _refuse(firsts[0], first, "label", list(results[0]), list(by_label))
    return {label: [by_label[label] for by_label in results] for label in results[0]}


def _sites_by_class(results: list[dict[str, Site]], firsts: list[Site]) -> dict[str, list[Site]]:
    """Return each class's list of sites, for --per-class. Classes are matched by value, and a site may lack one.

    `firsts` holds each result's site for its first class, which stands in for any class that the result lacks.
    """
    ours = firsts[0].run["options"].get("classes_of")
    for first in firsts:
        theirs = first.run["options"].get("classes_of")
        if ours != theirs:
            _refuse(firsts[0], first, "label", ours, theirs)
    by_value = [dict(zip(_values_of(list(by_label)), by_label.values(), strict=True)) for by_label in results]
    # A class keeps the name that it has in the first result in which it occurs.
    name_of: dict[str, str] = {}
    for sites in by_value:
        for value, site in sites.items():
            name_of.setdefault(value, site.label)
    values = list(name_of)
    if not all(sites.keys() == name_of.keys() for sites in by_value):
        values.sort(key=name_of.__getitem__)
    stand_ins = [first._replace(lacks_the_class=True) for first in firsts]
    by_class = {}
    for value in values:
        pairs = zip(by_value, stand_ins, strict=True)
        by_class[name_of[value]] = [sites.get(value, stand_in) for sites, stand_in in pairs]
    return by_class


def with_common_classes(sites: list[Site]) -> list[Site]:
    """Return the sites with their classes named by value, if they differ in how they spell or type them.

    A text file's classes are words, for example, where a DataFrame's may be numbers.
    """
    if not all(site.classes for site in sites):
        return sites
    spellings_by_site = [list(map(str, site.classes or ())) for site in sites]
    values_by_site = list(map(_values_of, spellings_by_site))
    all_spellings = {spelling for own in spellings_by_site for spelling in own}
    all_values = {value for own in values_by_site for value in own}
    differ_in_type = len({bool(site.run["label_coding"]) for site in sites}) > 1
    differ_in_spelling = len(all_spellings) > len(all_values)
    if not (differ_in_type or differ_in_spelling):
        return sites
    pairs = zip(sites, values_by_site, strict=True)
    if all(re.fullmatch(_PLAIN_NUMBER, value) for value in all_values):
        return [_with_classes(site, None, list(map(float, own))) for site, own in pairs]
    if differ_in_type:
        # Words cannot be matched with numbers, and `check` refuses them.
        return sites
    renamed = []
    for site, own in pairs:
        coding = {value: code for code, value in enumerate(own)}
        renamed.append(_with_classes(site, coding, list(map(float, range(len(own))))))
    return renamed


def _with_classes(site: Site, coding: dict[str, int] | None, codes: list[float]) -> Site:
    """Return the site with another `coding` of its label and other `codes`, if its sums allow that.

    The site stays as it is where its sums depend on the codes themselves, or on which of two classes comes first.
    """
    names: list[Any] = list(coding or codes)
    needs_its_codes = any(measure.needs_order for measure in site.measures)
    if needs_its_codes and codes != site.about["codes"]:
        return site
    if len(names) == 2 and names != sorted(names):
        return site
    facts = site.about.copy()
    facts["codes"] = codes
    return site._replace(run=site.run | {"label_coding": coding, "components": facts})


def _covariates_at(site: Site) -> Sequence[list[Any]]:
    """Return the site's covariates, each as the name of a given column and the code of its level or None."""
    return site.about.get("covariates") or ()


def with_common_levels(sites: list[Site]) -> list[Site]:
    """Return the sites with the levels of their given categories named by value.

    The text 7 at one site is then the same level as the number 7 at another.
    """
    levels: set[float] = set()
    for site in sites:
        levels.update(level for _, level in _covariates_at(site) if level is not None)
    if not levels:
        return sites
    number_of = _numbers_by_code(levels)
    changed = []
    for site in sites:
        facts = site.about.copy()
        by_value = [[name, number_of.get(level, level)] for name, level in _covariates_at(site)]
        # The levels 7 and 7.0 stay apart at a site that has both.
        if len(set(map(tuple, by_value))) == len(by_value):
            facts["covariates"] = by_value
        changed.append(site._replace(run=site.run | {"components": facts}))
    return changed


def _numbers_by_code(levels: set[float]) -> dict[float, float]:
    """Map the code of a level of text to the number that the text spells.

    The numbers that are tried are the usual ones, the sites' own `levels`, and true and false as 1 and 0.
    """
    numbers = {*map(float, _USUAL_LEVELS), *(round(level, _LEVEL_DECIMALS) for level in levels)}
    by_text = {}
    for number in sorted(numbers):
        text = repr(number)
        by_text[text] = number
        by_text[text.removesuffix(".0")] = number
    for text in _BOOLEAN_SPELLINGS:
        by_text[text] = float(text.lower() == "true")
    texts = pa.array(list(by_text))
    by_code: dict[float, float] = {}
    # Earlier releases hashed every level of text, as `level_codes` does.
    for codes_of in (level_codes, category_codes):
        by_code.update(zip(codes_of(texts).tolist(), by_text.values(), strict=True))
    return by_code


def _refuse(first: Site, other: Site, what: str, ours: Any, theirs: Any) -> None:
    raise ScreeningError(
        f"{first.name} and {other.name} differ in their {what}: {ours!r} and {theirs!r}. Screen them in the same way."
    )


def check(sites: list[Site]) -> None:
    """Refuse results that were made in different ways, or from the same rows."""
    first = sites[0]
    holder_of: dict[str, str] = {}
    for site in sites:
        _check_options(first, site)
        any_has_classes = any(each.about["are_classes"] for each in sites)
        first_kind = _kind_of(first, any_has_classes)
        own_kind = _kind_of(site, any_has_classes)
        if first_kind != own_kind:
            _refuse(first, site, "kind of label", first_kind, own_kind)
        for fingerprint in site.about["parts"]:
            if fingerprint in holder_of:
                raise ScreeningError(
                    f"{holder_of[fingerprint]} and {site.name} hold the same rows, which would count twice. Give them "
                    "once."
                )
            holder_of[fingerprint] = site.name


def _check_options(first: Site, site: Site) -> None:
    """Refuse a site whose options or given columns differ from the first site's. The measures may be in any order."""
    for option in SHARED_OPTIONS:
        ours = first.run["options"].get(option, False)
        theirs = site.run["options"].get(option, False)
        differs = sorted(ours) != sorted(theirs) if option == "measure" else ours != theirs
        if differs:
            _refuse(first, site, flag(option), ours, theirs)
    if site.about["given"] != first.about["given"]:
        _refuse(first, site, "--given columns", first.about["given"], site.about["given"])


def covariates_of(sites: list[Site]) -> list[list[Any]]:
    """Return the covariates of a least-squares regression on all the sites, which has the levels of every one."""
    found = list(dict.fromkeys((name, level) for site in sites for name, level in _covariates_at(site)))
    as_numbers = {name for name, level in found if level is None}
    as_categories = {name for name, level in found if level is not None}
    mixed = sorted(as_numbers & as_categories)
    if mixed:
        raise ScreeningError(
            f"Some results have the --given column {listing(mixed)} as numbers, and others as categories. Give each "
            "the same --categorical."
        )
    return list(map(list, found))


def _kind_of(site: Site, any_has_classes: bool) -> str:
    """Describe the site's label in words. Two sites can be combined only if their descriptions are the same.

    Sites may see different classes, unless a measure uses the codes as numbers.
    """
    coding = site.run["label_coding"]
    are_classes = site.about["are_classes"] or (any_has_classes and site.about["nominal"])
    if are_classes and not any(measure.needs_order for measure in site.measures):
        return "classes of words" if coding else "classes of numbers"
    if site.about["nominal"] or coding:
        values = list(coding or site.classes or ())
        return f"the values {listing(values, most=100)}"
    return "numbers with more than two values"


def _chromosome(name: str) -> str:
    """Return the one name that all the spellings of a chromosome share."""
    name = name.upper().removeprefix("CHR")
    return _PLINK_CHROMOSOMES.get(name, name)


def about_features(sites: list[Site], features: list[str]) -> dict[str, Array]:
    """Return the columns that describe the features, each with the shape (features,).

    They hold each feature's name and, if every site has them, a variant's place and alleles.
    """
    if not all("allele" in site.scores for site in sites):
        return {"feature": np.array(features, object)}
    names = ["feature", "chromosome", "position", "allele"]
    # The results of earlier releases lack the other allele.
    if all("other_allele" in site.scores for site in sites):
        names.append("other_allele")
    variants = pd.DataFrame({name: np.concatenate([site.scores[name] for site in sites]) for name in names})
    _check_variants(variants)
    first_of_each = variants.drop_duplicates("feature").set_index("feature")
    in_order = first_of_each.loc[features].reset_index()
    return {name: values.to_numpy() for name, values in in_order.items()}


def _check_variants(variants: pd.DataFrame) -> None:
    """Refuse a variant whose place or alleles differ between sites. `variants` has the rows of all the sites."""
    compared = variants.assign(chromosome=variants["chromosome"].map(_chromosome))
    # PLINK writes 0 for a place that it does not know, and for an allele that no sample has.
    is_unknown = compared.isin([0, "0", "."]).assign(feature=False, allele=False)
    compared = compared.mask(is_unknown)
    differs = compared.groupby("feature", sort=False).nunique() > 1
    moved = differs.index[differs["chromosome"] | differs["position"]]
    if len(moved):
        raise ScreeningError(
            f"The results have {listing(moved.tolist())} at different places, so they are other variants, or of "
            "another build of the genome. Give each .bim the same build and names, and screen again."
        )
    flipped = differs.index[differs.any(axis=1)]
    if len(flipped):
        raise ScreeningError(
            f"The results count different alleles of {listing(flipped.tolist())}, so effects would cancel or mix. Give "
            "each .bim the same alleles, as with plink --a1-allele, and screen again."
        )


def with_distinct_people(sites: list[Site]) -> list[Site]:
    """Return the sites whose rows count towards the total.

    A site is left out if an earlier one has the same people and other variants, as another chromosome does.
    """
    distinct = []
    # Each entry is the fingerprint of a distinct site's people, and all the variants that have been seen in them.
    seen: list[tuple[str, set[str]]] = []
    for site in sites:
        own_variants = set(site.scores["feature"])
        own_people = site.about.get("people")
        for people, variants in seen:
            if people == own_people and own_variants.isdisjoint(variants):
                variants.update(own_variants)
                break
        else:
            distinct.append(site)
            seen.append((own_people or "", own_variants))
    return distinct
