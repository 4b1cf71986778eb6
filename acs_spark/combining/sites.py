"""This module holds what one result brings to a combination, for one label."""

from __future__ import annotations

from typing import Any, NamedTuple

from acs_spark.errors import ScreeningError, listing
from acs_spark.measures import BUILT_IN
from acs_spark.output import per_label, serialization
from acs_spark.output.run_record import ComponentFacts, RunRecord
from acs_spark.result import ScreeningResult
from acs_spark.statistics.measure import Measure


class Site(NamedTuple):
    """A site is one of the results that are combined, as far as it concerns one label."""

    name: str
    """Messages call the site by this name, which is its folder or its number among the results."""
    run: RunRecord
    """`run` is the result's record for this label alone."""
    data: bytes
    """`data` holds the result's components.parquet, which has all its labels."""
    scores: per_label.ScoreColumns
    label: str
    """`data` holds the components under this label."""
    lacks_the_class: bool = False
    """A site of --per-class may have no row of the class at hand. Its `label` is then another of its classes."""

    @property
    def about(self) -> ComponentFacts:
        """The site's record holds these facts about its components."""
        return self.run["components"]

    @property
    def measures(self) -> list[Measure]:
        """The site was scored by these measures, which must be built in.

        They are never looked up by `find_measure`, which would import a module that the stored file names.
        """
        names = self.run["options"]["measure"]
        if unknown := [name for name in names if name not in BUILT_IN]:
            raise ScreeningError(
                f"{self.name} names the measure {listing(unknown)}, and only built-in measures combine. Screen its "
                f"rows again with one of {', '.join(BUILT_IN)}."
            )
        return [BUILT_IN[name] for name in names]

    @property
    def classes(self) -> list[Any] | None:
        """The classes are what the label's codes stand for, in order of code. They are None if no codes were stored."""
        codes = self.about["codes"]
        names = list(self.run["label_coding"] or ())
        if codes and names:
            return [names[int(code)] for code in codes]
        return codes


def sites_of(result: ScreeningResult, name: str) -> dict[str, Site]:
    """Return the result as one site for each of its labels. Refuse it if its components are absent or damaged."""
    if result._components is None:
        raise ScreeningError(f"{name} holds no components. Screen its rows again with --keep-components.")
    if serialization.checksum(result._components) != result.run["components_sha256"]:
        raise ScreeningError(
            f"{name} is damaged: its {serialization.COMPONENTS} is not the file that was written. Copy it again."
        )
    return {
        label: Site(name, run, result._components, scores, label)
        for label, (scores, run) in per_label.split(result.scores, result.run).items()
    }
