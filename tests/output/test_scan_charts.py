"""The Manhattan, Q-Q and dot plots: what they say, and that they stay small."""

import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from acs_spark import screen
from acs_spark.output.report.p_value_charts import p_value_figures

HOSTILE = "<b>&"


def texts_of(chart):
    return {node.text: node.attrib for node in ElementTree.fromstring(chart).iter("text")}


@pytest.mark.parametrize("positions", [1000, 0])
def test_a_million_variants(positions):
    index = np.arange(1_000_000)
    p_values = np.random.default_rng(0).random(len(index))
    p_values[[5, 6, 625_000]] = np.nan, 0.0, 1e-12
    names = pd.Series(index).astype(str).mask(index == 625_000, HOSTILE)
    scores = pd.DataFrame({"feature_index": index, "feature": names, "p_value": p_values, "retained": p_values < 1e-9})
    manhattan, quantiles = p_value_figures(scores.assign(chromosome=1 + index // 50_000, position=index * positions))
    drawn = texts_of(manhattan.chart)
    assert float(drawn[HOSTILE]["x"]) == pytest.approx(float(drawn["13"]["x"]), abs=1)  # the middle of chromosome 13
    assert "λ is 1.00" in quantiles.caption
    assert len(manhattan.chart) + len(quantiles.chart) < 40_000


def test_a_missing_covariate_shows_as_inflation(tmp_path):
    random = np.random.default_rng(0)
    population = np.arange(400) % 2
    table = pd.DataFrame(random.binomial(2, 0.3 + population[:, None] / 10, (400, 500))).add_prefix("rs")
    table = table.assign(population=population, age=random.normal(size=400), y=2 * population + random.normal(size=400))

    table["y"] += table["rs7"]

    def inflation(given):
        result = screen(table, "y", given=given, measure="pearson", fdr=0.05, output=tmp_path / given)
        pages = (tmp_path / given / "report.html").read_text("utf-8"), result._repr_html_()
        assert all("Manhattan plot" in page and "std_error" in page for page in pages)
        (found,) = {re.search(r"λ is (\d+\.\d+)", page)[1] for page in pages}
        return float(found)

    assert inflation("population") < 1.3 < 3 < inflation("age")


def test_the_markers_of_200_classes(tmp_path):
    random, kind = np.random.default_rng(0), np.arange(4000) % 200
    x = random.poisson(0.3, (4000, 400)) + 5 * (np.arange(400) // 2 == kind[:, None])
    x[:, 399] = 5 * (kind != 0)  # the best score of class 0, but no marker of it
    result = screen(x, [f"{HOSTILE}{each:03}" for each in kind], per_class=True, top_k=3, output=tmp_path / "out")
    page, notebook = (tmp_path / "out" / "report.html").read_text("utf-8"), result._repr_html_()
    drawn = {name for chart in re.findall(r"<svg.*?</svg>", page) for name in texts_of(chart)}
    assert {f"{HOSTILE}{each:03}" for each in range(200)} | {f"x{at}" for at in range(399)} <= drawn
    assert "x399" not in texts_of(re.search(r"<svg.*?</svg>", notebook)[0])
    assert HOSTILE not in page + notebook
    assert "Not drawn" not in page
    assert (len(page) < 400_000, len(notebook) < 50_000) == (True, True)
