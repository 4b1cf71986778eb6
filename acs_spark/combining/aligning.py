"""This module reads the stored states of the sites, and lines them up so that they can merge.

Sites may differ in their features, their classes, the levels of their covariates, and the offsets that were subtracted
from long numbers. Each state is brought to what all the sites have together.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from acs_spark.analyses import choose_analysis
from acs_spark.analyses.base import Analysis, Fit
from acs_spark.combining import reconciling
from acs_spark.combining.sites import Site
from acs_spark.errors import ScreeningError, first_line
from acs_spark.kernels.arrays import Array
from acs_spark.options import Options
from acs_spark.output import components
from acs_spark.output.components import StoredState
from acs_spark.statistics.contrasts.contrast_tests import Design
from acs_spark.statistics.label_kinds import Classes, LabelKind
from acs_spark.statistics.linear.covariates import Covariate
from acs_spark.statistics.state import State, mapped


class Common(NamedTuple):
    """The sites' states of one label are all brought to these common terms."""

    analysis: Analysis
    repeats: int
    features: list[str]
    """`features` names every feature of any site, in order of first appearance."""
    features_by_site: list[list[str]]
    classes: list[Any]
    """`classes` lists every class of any site, in ascending order."""
    covariates: list[list[Any]]
    """Each covariate is the name of a given column, and the code of its level or None."""
    offsets: dict[str, str]
    """A column with more digits than a double is measured from its offset here."""
    label_range: float
    """`label_range` is the unit of the sums against the label, which is the largest unit of any site."""


@contextlib.contextmanager
def reading(site: Site) -> Iterator[None]:
    """Report an error in the use of a site's files as damage to them."""
    try:
        yield
    except ScreeningError:
        raise
    except (KeyError, TypeError, ValueError, IndexError, pa.ArrowException) as error:
        raise ScreeningError(f"{site.name} is damaged: {first_line(error)}. Copy it again.") from None


def line_up(label: str, sites: list[Site]) -> tuple[Common, list[State]]:
    """Return what the sites have together, and the state of each site in those terms."""
    first = sites[0]
    with reading(first):
        shared_options = {name: first.run["options"].get(name) for name in reconciling.SHARED_OPTIONS}
        options = Options.of(shared_options | {"measure": first.measures})
        classes = sorted({name for site in sites for name in site.classes or ()})
        covariates = reconciling.covariates_of(sites)
        analysis = _analysis(first, options, len(classes), covariates)
        # Where sites differ in an offset, that of the first counts.
        offsets: dict[str, str] = {}
        for site in reversed(sites):
            offsets.update(site.about["anchors"].items())
    stored = []
    label_ranges = []
    for site in sites:
        with reading(site):
            stored.append(_stored_state(site, analysis, len(classes)))
            label_ranges.append(_label_range(site, stored[-1].state))
    common = Common(
        analysis=analysis,
        repeats=options.repeats,
        features=list(dict.fromkeys(name for each in stored for name in each.features)),
        features_by_site=[each.features for each in stored],
        classes=classes,
        covariates=covariates,
        offsets=offsets,
        label_range=max(label_ranges),
    )
    states = []
    for site, (features, state), own_range in zip(sites, stored, label_ranges, strict=True):
        with reading(site):
            state = analysis.layout.in_label_unit(state, own_range / common.label_range)
            state = _with_common_features(state, features, common)
            state = _with_common_classes(state, site, common)
            state = _with_common_covariates(state, site, common)
            states.append(_from_common_offsets(state, site, label, common))
    return common, states


def _analysis(first: Site, options: Options, classes: int, covariates: list[list[Any]]) -> Analysis:
    """Return the analysis that one run on all the sites' rows would have had."""
    wanted = [(measure, options.method) for measure in options.measure]
    has_given = bool(first.about["given"])
    analysis = choose_analysis(wanted, weights=options.weights, has_given=has_given, per_class=options.per_class)
    codes = np.arange(float(classes)) if classes else None
    kind = Classes(codes) if first.about["nominal"] else LabelKind(codes)
    analysis = analysis.for_label(kind, Design(pools=True, missingness=options.missingness))
    # No row is coded here, so it does not matter which column a covariate comes from.
    return analysis.with_fit(Fit(covariates=[Covariate(0, level) for _, level in covariates]))


def _stored_state(site: Site, analysis: Analysis, classes: int) -> StoredState:
    """Read a site's state, and complete it where the site lacks some of the `classes` that there are in all."""
    features, state = components.from_parquet(site.data, site.label, analysis.layout)
    if site.lacks_the_class:
        state = analysis.with_label_zero(state)
    if classes > 2 and len(site.classes or ()) == 2:
        state = analysis.among_more_classes(state)
    return StoredState(features, state)


def _label_range(site: Site, state: State) -> float:
    """Return the unit of a site's sums against the label. If an earlier release did not record it, the ends give it."""
    found = site.about.get("label_range") or float(state.moments.high_y.max() - state.moments.low_y.min())
    return found if 0 < found < np.inf else 1.0


def _places(wanted: list[Any], own: list[Any]) -> Array:
    """Return the place in `own` of each of the `wanted`, or −1 if it is not there. The shape is (wanted,)."""
    place_of = {item: place for place, item in enumerate(own)}
    return np.array([place_of.get(item, -1) for item in wanted], np.int64)


def _taken(values: Array, places: Array, axis: int) -> Array:
    """Take the entries at these places along an axis, and zeros where the place is −1."""
    # The place −1 finds the zeros that are added at the end.
    return np.insert(values, values.shape[axis], 0.0, axis).take(places, axis)


def _with_common_features(state: State, own: list[str], common: Common) -> State:
    """Return the state with all the common features in place of the site's `own`. One that it lacks has no rows."""
    places = _places(common.features, own)
    state = mapped(lambda values: _taken(values, places, -1), state)
    moments = state.moments
    is_absent = places < 0
    # A feature with no rows has an empty range, which any other range replaces.
    moments = moments._replace(
        low_x=np.where(is_absent, np.inf, moments.low_x),
        high_x=np.where(is_absent, -np.inf, moments.high_x),
        low_y=np.where(is_absent, np.inf, moments.low_y),
        high_y=np.where(is_absent, -np.inf, moments.high_y),
    )
    return State(moments, state.averages)


def _with_common_classes(state: State, site: Site, common: Common) -> State:
    """Return the state with all the common classes, in their order. A class that the site lacks gets zeros."""
    own = site.classes or []
    places = _places(common.classes, own)

    def in_common_order(values: Array, axis: int) -> Array:
        # With --per-class, one contrast may stand for both values of an indicator.
        return values if values.shape[axis] < len(own) else _taken(values, places, axis)

    return common.analysis.layout.along("class", state, in_common_order)


def _with_common_covariates(state: State, site: Site, common: Common) -> State:
    """Return the state with all the common covariates, in their order.

    A level that the site lacks has an indicator that is 0 in all its rows.
    """
    own = site.about.get("covariates") or []
    places = _places(list(map(tuple, common.covariates)), list(map(tuple, own)))
    return common.analysis.layout.along("covariate", state, lambda values, axis: _taken(values, places, axis))


def _from_common_offsets(state: State, site: Site, label: str, common: Common) -> State:
    """Return the state with its features and its label measured from the common offsets, and not the site's own."""
    if not common.offsets:
        return state

    def shift_of(name: str) -> float:
        own_offset = Decimal(site.about["anchors"].get(name, 0))
        common_offset = Decimal(common.offsets.get(name, 0))
        return float(own_offset - common_offset)

    state = common.analysis.with_features_shifted(state, np.array([shift_of(name) for name in common.features]))
    moments = state.moments
    label_shift = shift_of(label)
    moments = moments._replace(low_y=moments.low_y + label_shift, high_y=moments.high_y + label_shift)
    return State(moments, state.averages)
