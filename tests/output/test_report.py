"""report.html, in a browser and at scale."""

import html
import json
import os
import re
import shutil

import numpy as np
import pytest
from tables import run, signal_table

from acs_spark import screen

HOSTILE = "</td></title><img src=x onerror=alert(1)><script>document.title='owned'</script>"
PROBE = """<iframe src="out/report.html" width="{width}" height="900" onload="
    const page = this.contentDocument, all = selector => [...page.querySelectorAll(selector)];
    document.body.textContent = JSON.stringify({{
        text: page.body.innerText,
        missed: page.querySelector('#missed').innerText,
        foreign: all('script, img, link, [src], [href]').length,
        charts: all('.panels:not(.effects) svg').map(chart => chart.getBoundingClientRect().width),
        effects: all('path.effect').map(curve => curve.getBoundingClientRect().height),
        cuts: all('path.cut').length,
        overflows: page.documentElement.scrollWidth > page.documentElement.clientWidth,
    }})"></iframe>"""


@pytest.mark.parametrize("width", [1100, 400])
def test_the_report_in_a_browser(tmp_path, width):
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if browser is None and not os.environ.get("CI"):
        pytest.skip("needs Chromium on PATH")
    table = signal_table(600).assign(y=lambda t: t["x0"] + t["x1"].abs() * 2, flat=0.0)
    table = table.rename(columns={"x1": HOSTILE, "y": f"y{HOSTILE}"}).assign(**{f"note{HOSTILE}": "text"})
    screen(table, f"y{HOSTILE}", measure="pearson,dcor", fdr=1e-4, output=tmp_path / "out")
    (tmp_path / "probe.html").write_text(PROBE.format(width=width))
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    flags += ["--allow-file-access-from-files", f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
    dom = run(browser, *flags, (tmp_path / "probe.html").as_uri()).stdout
    seen = json.loads(html.unescape(re.search(r"<body>(.*)</body>", dom, re.DOTALL)[1]))
    assert (seen["foreign"], seen["cuts"], seen["overflows"]) == (0, 2, False)
    assert (len(seen["charts"]), len(seen["effects"])) == (3, 2)
    assert min(seen["charts"]) > 300
    assert min(seen["effects"]) > 50
    assert "dcor retains 1 feature that pearson misses" in seen["missed"]
    assert HOSTILE in seen["missed"]
    for text in ("Retained 2 of 13 features", "Skipped 1 non-numeric column", "'flat'", "Top features"):
        assert text in seen["text"]


@pytest.mark.slow
def test_the_report_stays_small_at_a_million_features(tmp_path):
    x = np.random.default_rng(0).normal(size=(8, 1_000_000))
    screen(x, np.arange(8), measure="pearson,dcor", top_k=100_000, output=tmp_path / "out")
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "of 1,000,000 features" in page
    assert len(page) < 400_000


def test_a_report_with_nothing_scored(tmp_path):
    screen(np.ones((9, 2)), np.arange(9), measure="sirs,kendall", output=tmp_path / "out")
    assert "No feature could be scored" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_a_feature_with_a_p_value_and_no_score_is_reported(tmp_path):
    table = signal_table().assign(flag=lambda table: np.where(table["y"] > 1, 1.0, np.nan))
    result = screen(table, "y", missingness=True, rank_by="p-value", top_k=2, output=tmp_path / "out")
    assert result.retained_features[0] == "flag"
    assert "<td>flag</td>" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize("options", [{}, {"given": "x0"}, {"event": "died"}, {"categorical": "died"}, {"joint": True}])
def test_the_measures_that_it_advises_run(tmp_path, options):
    table = signal_table().assign(y=lambda table: table["y"] + 9, died=np.arange(400) % 2)
    screen(table, "y", output=tmp_path / "out", **options)
    advised = re.findall(r"--measure ([a-z,]+)", (tmp_path / "out" / "report.html").read_text())
    assert len(advised) == (options.keys() <= {"event"})
    for measures in advised:
        assert screen(table, "y", measure=measures, **options).retained_features
