"""A stored file is data, and a name is text."""

import json
import shutil
import sys
import warnings

import pytest
from tables import ROOT, settings_of, signal_table

import acs_spark
from acs_spark import ScreeningError, screen
from acs_spark.cli import main
from acs_spark.ml import ACSSelector, ACSSelectorModel

TABLE = signal_table(60, 3)
STORED = ROOT / "tests" / "stored" / "2"


@pytest.fixture
def planted(tmp_path, monkeypatch):
    """A module that could be imported, and must not be."""
    (tmp_path / "planted.py").write_text("class Thing: ...")
    monkeypatch.syspath_prepend(tmp_path)
    yield "planted"
    assert sys.modules.pop("planted", None) is None


def test_only_built_in_measures_combine(tmp_path, planted):
    folder = shutil.copytree(STORED / "components", tmp_path / "site")
    run = json.loads((folder / "run.json").read_text())
    run["options"] |= {"measure": [f"{planted}:Thing"], "format": f"{planted}.Thing"}
    (folder / "run.json").write_text(json.dumps(run))
    with pytest.raises(ScreeningError, match="'planted:Thing', and only built-in measures combine"):
        acs_spark.combine([folder])
    assert acs_spark.load(folder).select(top_k=1).run["options"]["measure"] == ["planted:Thing"]
    with pytest.raises(ScreeningError, match=r"with spark\.read"):
        acs_spark.load(folder).transform(tmp_path)


@pytest.mark.parametrize("kind", [ACSSelector, ACSSelectorModel])
def test_a_saved_stage_names_no_class_to_import(spark, tmp_path, planted, kind):
    folder = shutil.copytree(STORED / "model", tmp_path / "model")
    (file,) = folder.glob("metadata/part-*")
    file.write_text(json.dumps(json.loads(file.read_text()) | {"class": f"{planted}.Thing"}))
    with pytest.raises(ScreeningError, match=rf"holds a 'planted\.Thing', not an {kind.__name__}\."):
        kind.load(str(folder))


def test_a_name_never_steers_the_terminal(tmp_path, capsys):
    name = "y\x1b]0;title\x07\x9b2J\u202e"
    table = TABLE.assign(**{name: [None, *TABLE["x2"][:0:-1]], f"note{name}": "text"})
    table.to_parquet(path := tmp_path / "t.parquet")
    flags = ["--labels", "y*", "--fdr", "1e-9", "--engine", "local", "--output", str(tmp_path / "out")]
    assert (main(["--input", str(path), *flags]), main(["--input", f"{path}{name}", *flags])) == (0, 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = screen(table, labels=name, fdr=1e-9)
    for text in (*capsys.readouterr(), repr(result), " ".join(str(own.message) for own in caught)):
        assert r"y\x1b]0;title" in text
        assert not set(text) & set("\x1b\x07\x9b\u202e")
    assert set(result.scores["label"]) == {name}


@pytest.mark.slow
def test_spark_substitutes_nothing_in_a_name(spark):
    name, rows = "${spark.sql.shuffle.partitions}", TABLE.iloc[:, :3].to_numpy().tolist()
    frame = spark.createDataFrame(list(zip(rows, TABLE["y"], strict=True))).toDF(name, "y")
    with settings_of(spark, **{"spark.sql.variable.substitute": "true"}):
        kept = screen(frame, "y", top_k=1, exclude=f"{name}[0]").transform(frame)
    assert (kept.columns, [row[0] for row in kept.collect()]) == ([name], [[row[1]] for row in rows])
