"""The command: its output, its errors, and the safety of its output folder."""

import json
import os
import shutil
import signal
import subprocess
import sys

import pandas as pd
import pyarrow.parquet as pq
import pytest
from tables import ROOT, assert_same_scores, run, signal_table

from acs_spark import ScreeningError, load, screen
from acs_spark.cli import main
from acs_spark.engines import progress
from acs_spark.output import folder

TABLE = signal_table().assign(name="text", flat=1.0)
BASE = ["--input", "in.parquet", "--label", "y", "--output", "out", "--engine", "local"]


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_parquet("in.parquet")


def contents(path):
    return {file.name: file.read_bytes() for file in path.iterdir()}


def test_output_files_and_streams(capsys):
    assert main([*BASE, "--measure", "pearson,dcor", "--top-k", "2"]) == 0
    out, err = capsys.readouterr()
    assert [line.split()[:2] for line in out.splitlines()[1:3]] == [["index", "feature"], ["0", "x0"]]
    assert (
        err == "Warning: Skipped 1 non-numeric column: 'name'. To screen text as categories, give --categorical auto "
        "with --measure mdc.\n"
    )
    assert sorted(os.listdir("out")) == ["report.html", "run.json", "scores.parquet"]
    scores = pq.read_table("out/scores.parquet")
    assert scores.column_names == [
        "feature_index",
        "feature",
        "measure",
        "score",
        "signed",
        "rank",
        "retained",
        "n",
        "status",
        "p_value",
        "q_value",
    ]
    assert (scores.num_rows, scores["score"].null_count, scores["signed"].null_count) == (26, 2, 14)
    with open("out/run.json") as file:
        record = json.load(file)
    assert (record["format_version"], record["retained_features"][:2], record["sizes"]["rows"]) == (
        4,
        ["x0", "x1"],
        400,
    )
    assert {"retained_indices", "options", "warnings", "versions", "timings"} < record.keys()


def test_flags_override_the_config_file(tmp_path, capsys):
    (tmp_path / "job.toml").write_text(
        'input = "in.parquet"\nlabel = "y"\nengine = "local"\nmeasure = ["sirs"]\ntop-k = 9\nquiet = true\n'
    )
    assert main(["--config", "job.toml", "--output", "out", "--threshold", "-1e-9", "--null-values", "-200,n.a."]) == 0
    options = load("out").run["options"]
    assert [options[name] for name in ("measure", "top_k", "threshold", "null_values")] == [
        ["sirs"],
        None,
        -1e-9,
        ["-200", "n.a."],
    ]
    assert capsys.readouterr().err == ""


def test_the_example_config_runs():
    assert main(["--config", str(ROOT / "conf" / "job.toml"), *BASE]) == 0
    assert load("out").retained_features[:2] == ["x0", "x1"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--input", "absent", *BASE[2:]], "absent does not exist"),
        ([*BASE, "--label", "yy"], "Did you mean 'y'"),
        ([*BASE, "--label", "flat"], "is constant"),
        ([*BASE, "--input", "other.parquet"], "--input is given twice, as 'in.parquet' and 'other.parquet'"),
        ([*BASE, "--features", "name"], "not numeric"),
        ([*BASE, "--segments", "999"], "more than 400 rows allow"),
        ([*BASE, "--segments", "many"], "invalid int value"),
        ([*BASE, "--config", "in.parquet"], "must be a TOML file"),
        ([*BASE, "--output", "in.parquet/out"], "Choose another --output"),
        ([*BASE, "--format", "orc"], "only Spark can read it"),
        ([*BASE, "--bogus"], "--bogus"),
        (BASE[:4], "Give --output"),
    ],
)
def test_a_mistake_is_one_message_and_exit_code_2(capsys, arguments, message):
    assert main(arguments) == 2
    out, err = capsys.readouterr()
    assert (out, len(err.splitlines())) == ("", 1)
    assert message in err
    assert os.listdir() == ["in.parquet"]


def test_explain_prints_the_plan_and_scores_nothing(capsys, monkeypatch):
    monkeypatch.delattr("acs_spark.screening.scoring_pass")
    assert main([*BASE, "--explain", "--segments", "4"]) == 0
    plan = dict(line.split(":", 1) for line in capsys.readouterr().out.splitlines())
    assert {"Route", "Segments", "Feature blocks", "Tasks", "Bytes shuffled", "Memory per task"} < plan.keys()
    assert plan["Segments"].strip().startswith("4 of up to 100 rows")
    assert not os.path.exists("out")


def test_a_long_run_shows_progress(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY_SECONDS", 0)
    monkeypatch.setattr("acs_spark.passes.routes.columns._TASK_VALUES", 100)
    monkeypatch.setattr("acs_spark.passes.routes.columns._BLOCK_VALUES", 100)
    assert main(BASE) == 0
    assert "Scoring" in capsys.readouterr().err


def test_an_existing_folder_is_refused_before_any_scan(tmp_path, capsys, monkeypatch):
    assert main(BASE) == 0
    before = contents(tmp_path / "out")
    monkeypatch.delattr("acs_spark.screening.make_plan")
    assert main(BASE) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert contents(tmp_path / "out") == before


@pytest.mark.parametrize("exchange", [True, False])
def test_overwrite_replaces_a_result(monkeypatch, exchange):
    if not exchange:
        monkeypatch.setattr(folder, "_exchange", lambda *_: False)
    assert (main(BASE), main([*BASE, "--top-k", "1", "--overwrite"])) == (0, 0)
    assert load("out").retained_features == ["x0"]
    assert sorted(os.listdir()) == ["in.parquet", "out"]


def test_overwrite_never_replaces_anything_else(tmp_path):
    out = tmp_path / "out"
    assert main(BASE) == 0
    result = load(out)
    os.symlink(out, "link")
    for path in ("link/scores.parquet", "o*/scores.parquet"):
        assert main(["--input", path, *BASE[2:], "--label", "rank", "--overwrite"]) == 2
    for name, text in (("notes.txt", "mine"), ("run.json", '{"my": "run"}')):
        (out / name).write_text(text)
        before = contents(out)
        assert main([*BASE, "--overwrite"]) == 2
        with pytest.raises(ScreeningError, match="never replaced"):
            result.write(out, overwrite=True)
        assert contents(out) == before
        (out / name).unlink()
    assert main([*BASE, "--output", ".", "--overwrite"]) == 2


KILLED_RUN = """
import os, signal, sys
from acs_spark.cli import main
from acs_spark.output import folder
steps = {"writing": (os, "fsync"), "swapping": (folder, "_exchange"), "cleaning": (folder, "discard")}
owner, name = steps[sys.argv[1]]
setattr(owner, name, lambda *_: os.kill(os.getpid(), signal.SIGKILL))
main(sys.argv[2:])
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("moment", "existed", "kept"),
    [("writing", False, None), ("writing", True, 3), ("swapping", True, 3), ("cleaning", True, 1)],
)
def test_a_killed_run_leaves_a_whole_result_or_none(moment, existed, kept):
    if existed:
        assert main([*BASE, "--top-k", "3"]) == 0
    run(sys.executable, "-c", KILLED_RUN, moment, *BASE, "--top-k", "1", "--overwrite", expect=-signal.SIGKILL)
    if kept is None:
        assert not os.path.exists("out")
    else:
        assert len(load("out").retained_indices) == load("out").scores["retained"].sum() == kept
    assert main([*BASE, "--overwrite"]) == 0


@pytest.mark.slow
def test_spark_submit_keeps_standard_output_for_the_result(capsys, monkeypatch):
    # Spark may then warn of the host's name, before logging is set up. A local session is on loopback anyway.
    monkeypatch.delenv("SPARK_LOCAL_IP")
    job = ["spark-submit", "--master", "local[2]", ROOT / "jobs" / "screen.py", *BASE[:-2]]
    done = run(*job, "--segments", "3")
    assert main([*BASE, "--output", "local", "--segments", "3"]) == 0
    assert done.stdout == capsys.readouterr().out
    assert "Skipped 1 non-numeric" in done.stderr
    assert " INFO " not in done.stderr
    assert_same_scores(load("out"), load("local"))
    failed = run(*job, "--top-k", "0", expect=2)
    assert (failed.stdout, "Traceback" in failed.stderr, "Error: --top-k" in failed.stderr) == ("", False, True)


@pytest.mark.slow
def test_a_wheel_installs_a_command_that_needs_no_checkout(tmp_path):
    shutil.copytree(ROOT / "acs_spark", "source/acs_spark", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "setup.py", "README.md"):
        shutil.copy(ROOT / name, "source")
    run(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        "site",
        "./source",
    )
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site"), "PYTHONVERBOSE": "1"}
    imports = run("site/bin/acs-screen", *BASE, env=environment).stderr
    assert load("out").retained_features[0] == "x0"
    assert str(ROOT / "acs_spark") not in imports
    for module in ("pyspark", "acs_spark.studies", "sklearn", "matplotlib"):
        assert f"import '{module}'" not in imports
    assert "import 'numba'" in imports


@pytest.mark.slow
def test_a_zipped_package_runs_with_an_unwritable_home(tmp_path):
    run(ROOT / "scripts" / "package.sh", "--zip-only", tmp_path)
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment.update(
        PYTHONPATH=str(tmp_path / "acs_spark.zip"), HOME=str(tmp_path / "in.parquet")
    )  # even root cannot
    code = "import sys, acs_spark.cli as cli; assert '.zip' in cli.__file__; sys.exit(cli.main())"
    run(sys.executable, "-c", code, *BASE, "--measure", "pearson", env=environment)
    assert_same_scores(load("out"), screen(TABLE, "y", measure="pearson"))


def test_load_refuses_what_it_cannot_read(tmp_path):
    with pytest.raises(ScreeningError, match="not a complete result"):
        load(tmp_path)
    assert main(BASE) == 0
    record = tmp_path / "out" / "run.json"
    record.write_text(record.read_text().replace('"format_version": 4', '"format_version": 99'))
    with pytest.raises(ScreeningError, match="Upgrade acs-spark"):
        load("out")
    assert len(pd.read_parquet("out/scores.parquet")) == 13


def test_the_last_of_a_repeated_setting_counts_with_a_warning(capsys):
    assert main([*BASE, "--top-k", "5", "--top-k", "1"]) == 0
    assert "--top-k is given twice, as 5 and 1. The last counts." in capsys.readouterr().err
    assert load("out").retained_features == ["x0"]


def test_the_plan_counts_the_decoys(capsys):
    def plan(*flags):
        assert main([*BASE, "--explain", *flags]) == 0
        out, err = capsys.readouterr()
        return {name: value.strip() for name, value in (line.split(":", 1) for line in out.splitlines())}, err

    signal_table(4000, 20).to_parquet("in.parquet")
    (plain, _), (large, warning) = plan(), plan("--auxiliary", "1000000")
    assert large["Decoys"] == "1,000,000, so scoring takes about 50,001.0 times as long"
    assert "1,000,000 decoys make scoring take about 50,001 times as long" in warning
    assert (plain["Merged state"], large["Merged state"]) == ("4.8 kB", "240 MB")
    assert (plain["Feature blocks"], large["Feature blocks"]) == ("1 of up to 20 features", "20 of up to 1 features")
    assert float(large["Memory per task"].split()[1]) > float(plain["Memory per task"].split()[1]) + 20


@pytest.mark.slow
def test_a_reader_that_leaves_early_stops_neither_the_run_nor_its_output(tmp_path):
    signal_table().assign(words="a").to_csv(tmp_path / "t.csv", index=False)
    arguments = ["--input", tmp_path / "t.csv", "--label", "y", "--engine", "local", "--output", tmp_path / "out"]
    reading_end, writing_end = os.pipe()
    os.close(reading_end)
    command = [sys.executable, ROOT / "jobs" / "screen.py", *arguments]
    assert subprocess.run(command, stdout=writing_end, stderr=writing_end, check=False).returncode == 0
    os.close(writing_end)
    assert (tmp_path / "out" / "run.json").exists()
