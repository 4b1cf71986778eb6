"""The docs stay true to the code."""

import dataclasses
import doctest
import importlib
import inspect
import itertools
import pkgutil
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats
from tables import ROOT, run, signal_table, write_parts

import acs_spark
from acs_spark import limits, ml
from acs_spark.cli import build_parser, main
from acs_spark.measures import BUILT_IN
from acs_spark.options import Options, flag
from acs_spark.passes.partitioning import row_group_samples
from acs_spark.passes.routes import Workload, choose_route
from acs_spark.sources.base import Access
from acs_spark.sources.parquet.source import SCAN_VALUES
from acs_spark.statistics.label_kinds import LabelKind
from acs_spark.statistics.scoring import Scoring

PAGES = {path: path.read_text("utf-8") for path in [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]}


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


@pytest.mark.slow
def test_docstring_examples_on_spark(spark):
    failed, attempted = doctest.testmod(ml, extraglobs={"spark": spark})
    assert (failed, attempted > 0) == (0, True)


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_a_public_name_explains_each_argument_and_has_an_example(public):
    text = inspect.getdoc(public)
    assert ">>> " in text.partition("Examples:")[2]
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
        name for name, field in fields.items() if field.metadata["section"] in ("measures", "selection", "segments")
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
        for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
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
        "Levels of a nested column that is expanded or kept": limits.NESTING,
        "Characters in a condition": limits.CONDITION_LENGTH,
        "Levels of brackets or chained comparisons in a condition": limits.CONDITION_DEPTH,
        "Classes with groups": limits.CONTRASTED_CLASSES,
    }


def test_the_commands_in_the_docs_parse():
    commands = re.findall(
        r"(?m)^    (?:acs-screen|spark-submit .*?jobs/screen.py) +(--[^#\[\n]*)", "\n".join(PAGES.values())
    )
    assert len(commands) >= 8
    for command in commands:
        assert "output" in vars(build_parser().parse_args(shlex.split(command)))


def test_the_sizing_example_is_the_planners():
    width = Scoring(
        [(BUILT_IN[name], "acs") for name in ("pearson", "kendall", "sirs", "dcor")], LabelKind()
    ).layout.width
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


@pytest.mark.parametrize("page", ["README.md", "docs/tutorial.md"])
def test_the_examples_give_their_outputs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PAGES[ROOT / page], {}, page, page, 0)
    failed, attempted = doctest.DocTestRunner().run(example, clear_globs=False)
    assert (failed, attempted > 0) == (0, True)
    if "train" in example.globs:
        assert main(shlex.split(re.search(r"(?m)^    acs-screen (.*)", PAGES[ROOT / page])[1])) == 0
        assert pd.read_parquet("small-joint").equals(example.globs["small"])


def test_the_readme_s_command_for_the_plain_spark_shape(spark, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_parts(signal_table(), tmp_path / "table.parquet", [200])
    assert main(shlex.split(re.search(r"(?m)^    spark-submit jobs/screen.py (.*)", PAGES[ROOT / "README.md"])[1])) == 0
    record = acs_spark.load("out").run
    assert (record["plan"]["route"], record["sizes"]["segments"]) == ("stored", 2)


def test_the_example_of_adding_a_measure():
    names, table = {}, signal_table().round(0)
    exec(re.search(r"(?s)```python\n(.*?)```", PAGES[ROOT / "CONTRIBUTING.md"])[1], names)
    for method in ("acs", "sas"):
        scores = acs_spark.screen(table, "y", measure=names["Somers"](), method=method).scores
        expected = [stats.somersd(table["y"], table[name]).statistic for name in scores["feature"]]
        assert scores["score"].tolist() == pytest.approx(np.abs(expected))
    assert scores["p_value"].equals(acs_spark.screen(table, "y", measure="kendall").scores["p_value"])


def test_the_table_of_options_that_work_together():
    table = signal_table(120, 4).assign(
        y=lambda rows: rows["y"].rank() // 41, z=lambda rows: rows["x1"] > 0, who=np.arange(120) // 4
    )
    options = {"joint": True, "fdr": 0.1, "auxiliary": 5, "keep_components": True, "groups": "who", "event": "z"}
    options |= {"labels": "y,z", "per_class": True, "given": "x3", "missingness": True, "where": "x0 < 2"}
    text = PAGES[ROOT / "docs" / "choosing.md"].partition("## Which options work together")[2].partition("\n## ")[0]
    rows = [re.findall(r"--[\w-]+", line) for line in text.splitlines() if line.startswith("| `")]
    refused = set()
    for pair in itertools.combinations(options, 2):
        try:
            acs_spark.screen(table, None if "labels" in pair else "y", **{name: options[name] for name in pair})
        except acs_spark.ScreeningError:
            refused.add(frozenset(map(flag, pair)))
    assert refused == {frozenset([first, other]) for first, *others in rows for other in others}


def test_the_readme_is_short_and_the_manual_whole():
    assert len(PAGES[ROOT / "README.md"].splitlines()) < 120
    assert set(re.findall(r"::: .*\.(\w+)", PAGES[ROOT / "docs" / "api.md"])) == {*acs_spark.__all__, *ml.__all__} - {
        "__version__"
    }
    assert f"## {acs_spark.__version__}\n" in PAGES[ROOT / "CHANGELOG.md"]
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == acs_spark.__version__
    run(
        sys.executable,
        "-m",
        "check_jsonschema",
        "--builtin-schema",
        "vendor.citation-file-format",
        ROOT / "CITATION.cff",
    )
