"""The docs stay true to the code."""

import dataclasses
import doctest
import re

import numpy as np
import pytest
from tables import ROOT

from acs_spark import errors, limits, screening
from acs_spark.measures import BUILT_IN
from acs_spark.options import Options, flag
from acs_spark.passes import bands
from acs_spark.passes.routes import Workload, choose_route
from acs_spark.sources.base import Access
from acs_spark.sources.parquet import SWEEP_VALUES
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.scoring import Scoring

PAGES = {path: path.read_text("utf-8") for path in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]}


@pytest.mark.parametrize("module", [errors, screening])
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(module)
    assert (failed, attempted > 0) == (0, True)


def test_links_lead_somewhere():
    for path, text in PAGES.items():
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", text):
            file = (path.parent / target).resolve() if target else path
            assert file.exists(), (path.name, target)
            headings = [
                re.sub(r"[^\w -]", "", line.lower()).strip().replace(" ", "-")
                for line in re.findall(r"(?m)^#+ (.*)", PAGES.get(file, ""))
            ]
            assert not anchor or anchor in headings, (path.name, anchor)


def test_every_option_and_limit_is_documented():
    text = "".join(PAGES.values())
    assert [field.name for field in dataclasses.fields(Options) if flag(field.name) not in text] == []
    for limit in (limits.FEATURES, limits.SEGMENTS, limits.REPEATS, limits.SEGMENT_ROWS, limits.CLASSES, limits.DECOYS):
        assert f"| {limit:,} |" in PAGES[ROOT / "docs" / "inputs.md"]


def test_the_sizing_example_is_the_planners():
    width = Scoring([(BUILT_IN[name], "acs") for name in ("pearson", "kendall", "sirs", "dcor")], LabelKind()).width
    # 625,000 files, each one row group of 128 MB.
    count = bands.band_count(625_000, 30_518, 10**9, 11_000_000)
    edges = bands.share_segments(np.full(count, 10**9 / count), 30_518)
    access = Access(reader_bytes=19_000_000, sweep_values=SWEEP_VALUES, by_row_group=True)
    band_sizes = np.repeat(10**9 / count / np.diff(edges), np.diff(edges))
    plan = choose_route(
        Workload(
            np.diff(np.cumsum(band_sizes).round(), prepend=0).astype(int), 10_000, width, 1000, access, bands=edges
        )
    )
    assert plan.describe() in PAGES[ROOT / "docs" / "performance.md"]
