"""The docs stay true to the code."""

import dataclasses
import doctest
import importlib
import inspect
import pkgutil
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from tables import ROOT

import acs_spark
from acs_spark import limits, ml
from acs_spark.cli import build_parser, main
from acs_spark.measures import BUILT_IN
from acs_spark.options import Options, flag
from acs_spark.passes import row_group_samples
from acs_spark.passes.routes import Workload, choose_route
from acs_spark.sources.base import Access
from acs_spark.sources.parquet.source import SCAN_VALUES
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.scoring import Scoring

PAGES = {path: path.read_text("utf-8") for path in [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]}


MODULES = [
    module.name
    for module in pkgutil.walk_packages(acs_spark.__path__, "acs_spark.")
    if ">>>" in Path(importlib.util.find_spec(module.name).origin).read_text("utf-8")
]
PUBLIC = [
    *(getattr(acs_spark, name) for name in acs_spark.__all__ if name != "__version__"),
    *(getattr(ml, name) for name in ml.__all__),
    *(getattr(acs_spark.ScreeningResult, name) for name in ("select", "write", "transform", "plot")),
]


@pytest.mark.parametrize("name", [name for name in MODULES if name != "acs_spark.ml"])
def test_docstring_examples(name):
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert (failed, attempted > 0) == (0, True)


def test_docstring_examples_on_spark(spark):
    failed, attempted = doctest.testmod(ml, extraglobs={"spark": spark})
    assert (failed, attempted > 0) == (0, True)


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_a_public_name_explains_each_argument_and_has_an_example(public):
    text = inspect.getdoc(public)
    assert ">>> " in text.partition("Example:")[2]
    if public in (acs_spark.ScreeningError, acs_spark.ScreeningWarning, acs_spark.ScreeningResult, ml.ACSSelectorModel):
        return  # users do not make these
    heads = re.findall(r"(?m)^    ((?:[*\w]+,\s+)*[*\w]+):", text.partition("Args:\n")[2].partition("\n\n")[0])
    signature = inspect.signature(public)
    assert sorted(re.findall(r"\w+", " ".join(heads))) == sorted(signature.parameters.keys() - {"self"})
    assert inspect.isclass(public) or signature.return_annotation == "None" or "Returns:" in text


def test_the_keywords_the_flags_and_the_selectors_are_in_step():
    fields = {field.name: field for field in dataclasses.fields(Options)}
    keywords = dict(inspect.signature(acs_spark.screen).parameters)
    assert keywords.keys() == fields.keys() | {"data", "label", "output", "explain"}
    for name, field in fields.items():
        assert keywords[name].default == (None if field.default == () else field.default), name
        for choice in field.metadata["kind"] if isinstance(field.metadata["kind"], tuple) else ():
            assert repr(choice) in keywords[name].annotation, name
    assert fields.keys() <= {action.dest for action in build_parser()._actions}
    statistical = {
        name for name, field in fields.items() if field.metadata["group"] in ("measures", "selection", "segments")
    }
    selector = acs_spark.ACSSelect().get_params()
    assert statistical <= selector.keys() <= fields.keys()
    assert selector == {name: keywords[name].default for name in selector}
    stage = {param.name for param in ml.ACSSelector().params}
    assert stage == inspect.signature(ml.ACSSelector).parameters.keys()
    by_selection_mode = {"top_k", "threshold", "fdr", "auxiliary"}
    assert statistical - by_selection_mode <= {re.sub("[A-Z]", r"_\g<0>", name).lower() for name in stage}


def test_help_opens_with_examples_that_parse_and_explains_each_flag(capsys):
    with pytest.raises(SystemExit):
        main(["--help"])
    text = capsys.readouterr().out
    examples = re.findall(r"(?m)^    (?:acs-screen|spark-submit \S+) (.*)", text.partition("options:")[0])
    assert len(examples) >= 3
    for example in examples:
        settings = vars(build_parser().parse_args(shlex.split(example)))
        Options.of({name: value for name, value in settings.items() if name not in ("input", "label", "output")})
    for action in build_parser()._actions:
        assert len(action.help.split()) >= 3, action.dest
        assert re.search(rf"(?m)^  (-h, )?{action.option_strings[-1]}\b", text), action.dest
    assert "paper" not in text
    assert all(re.search(rf"\b{name}\b", text) for name in BUILT_IN)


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
    documented = set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", "".join(PAGES.values())))
    assert {flag(field.name) for field in dataclasses.fields(Options)} - documented == set()
    rows = dict(re.findall(r"(?m)^\| ([\w ]+) \| ([\d,]+) \|$", PAGES[ROOT / "docs" / "inputs.md"]))
    assert {name: int(limit.replace(",", "")) for name, limit in rows.items()} == {
        "Columns": limits.FEATURES,
        "Segments": limits.SEGMENTS,
        "Rows in one segment": limits.SEGMENT_ROWS,
        "Repeats": limits.REPEATS,
        "Decoys": limits.DECOYS,
        "Classes": limits.CLASSES,
        "Covariates of least squares": limits.COVARIATES,
        "Keys of an expanded map": limits.MAP_KEYS,
        "Expanded columns": limits.EXPANDED_COLUMNS,
        "Classes with groups": limits.CONTRASTED_CLASSES,
    }


def test_the_commands_in_the_docs_parse():
    commands = re.findall(r"(?m)^    (?:acs-screen|scripts/run.sh) +(--[^#\[\n]*)", "\n".join(PAGES.values()))
    assert len(commands) >= 8
    for command in commands:
        assert "output" in vars(build_parser().parse_args(shlex.split(command)))


def test_the_sizing_example_is_the_planners():
    width = Scoring([(BUILT_IN[name], "acs") for name in ("pearson", "kendall", "sirs", "dcor")], LabelKind()).width
    # 625,000 files, each one row group of 128 MB.
    count = row_group_samples.sample_count(625_000, 30_518, 10**9, 11_000_000)
    edges = row_group_samples.share_segments(np.full(count, 10**9 / count), 30_518)
    access = Access(reader_bytes=19_000_000, scan_values=SCAN_VALUES, by_row_group=True)
    sample_sizes = np.repeat(10**9 / count / np.diff(edges), np.diff(edges))
    plan = choose_route(
        Workload(
            np.diff(np.cumsum(sample_sizes).round(), prepend=0).astype(int),
            10_000,
            width,
            1000,
            access,
            sample_edges=edges,
        )
    )
    assert plan.describe() in PAGES[ROOT / "docs" / "performance.md"]
