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
    name: str
    run: RunRecord
    """For one label."""
    data: bytes
    scores: per_label.ScoreColumns
    label: str
    """The label under which `data` has its components."""
    lacks_the_class: bool = False
    """Whether, with --per-class, it has no row of the class at hand. Its `label` is then another of its classes."""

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


def sites_of(result: ScreeningResult, name: str) -> dict[str, Site]:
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
