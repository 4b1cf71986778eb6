"""--per-class, against a run on each class's indicator and against SciPy."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from tables import assert_same_scores, sources_of

import acs_spark
from acs_spark import ScreeningError, screen

SIZES = ["auc", "mean_in", "mean_out", "share_in", "share_out"]
GENES = [f"g{at}" for at in range(6)]


def cells(rows=240, gaps=True):
    random = np.random.default_rng(0)
    kind = random.choice(["B", "NK", "T"], rows, p=[0.3, 0.1, 0.6])
    table = pd.DataFrame(random.poisson(0.5, (rows, 6)) + 0.0, columns=GENES)
    table["g0"] += (kind == "B") * random.poisson(2, rows)
    table["g1"] *= random.normal(size=rows) - (kind == "NK")
    table["g2"] = table["g2"].where(random.random(rows) > 0.2 * gaps)
    return table.assign(kind=np.where(np.arange(rows) % 50 == 7, None, kind), donor=np.arange(rows) % 24)


def of_class(result, name):
    return SimpleNamespace(scores=result.scores[result.scores["label"] == name].reset_index())


def indicator(table, name):
    return table.assign(kind=(table["kind"] == name).astype(float).where(table["kind"].notna()))


def assert_sizes(result, table):
    for row in result.scores.itertuples():
        present = table.dropna(subset=[row.feature, "kind"])
        inside, outside = (present[row.feature][(present["kind"] == row.label) == side] for side in (True, False))
        auc = stats.mannwhitneyu(inside, outside).statistic / (len(inside) * len(outside))
        expected = [auc, inside.mean(), outside.mean(), (inside != 0).mean(), (outside != 0).mean()]
        assert_allclose([getattr(row, size) for size in SIZES], expected, atol=1e-12)
        assert np.sign(row.signed) == np.sign(auc - 0.5)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"measure": "spearman,kendall", "segments": 3, "repeats": 2},
        {"measure": "spearman", "segments": 3, "method": "sas", "missingness": True},
        {"measure": "pearson,dcor,mv", "segments": 2},
        {"measure": "pearson"},
        {"groups": "donor"},
        {"given": "donor", "measure": "pearson"},
    ],
)
def test_scores_equal_a_run_on_each_indicator(options):
    table, options = cells(), options | {"features": GENES}
    result = screen(table, "kind", per_class=True, **options)
    assert list(result.run["labels"]) == ["B", "NK", "T"]
    for name in result.run["labels"]:
        alone = screen(indicator(table, name), "kind", **{"measure": "spearman"} | options)
        assert_same_scores(of_class(result, name), alone, tolerance=1e-9)


def test_every_source_gives_the_auc_means_and_shares(tmp_path, spark):
    for source, options in [(table := cells(), {}), *sources_of(table, tmp_path, spark)]:
        assert_sizes(screen(source, "kind", per_class=True, exclude="donor", **options), table)


@pytest.mark.parametrize("layout", [sparse.csr_matrix, sparse.csc_matrix])
@pytest.mark.parametrize("segments", [1, 3])
def test_sparse_cells_equal_dense_ones(layout, segments):
    table = cells(gaps=False)
    dense, stored = (
        screen(form(table[GENES].to_numpy()), table["kind"], per_class=True, segments=segments)
        for form in (np.asarray, layout)
    )
    assert_same_scores(dense, stored)
    assert_allclose(stored.scores[SIZES], dense.scores[SIZES], atol=1e-12)


def test_groups_test_across_donors():
    random = np.random.default_rng(0)
    donor = np.repeat(np.arange(24), 50)
    x = random.poisson(np.exp(random.normal(size=(24, 100)))[donor]) + 0.0
    x[:, 0] += 30 * (donor % 3 == 0)
    by_cell, by_donor = (screen(x, donor % 3, per_class=True, fdr=0.05, groups=each) for each in (None, donor))
    assert len(by_cell.retained_indices) > 80
    assert by_donor.retained_indices == [0]


def test_sites_combine(tmp_path):
    table = cells().assign(site=lambda t: t.index // 120)
    options = {"per_class": True, "features": GENES}
    sites = [screen(rows, "kind", keep_components=True, **options) for _, rows in table.groupby("site")]
    combined, whole = acs_spark.combine(sites), screen(table, "kind", segment_by="site", **options)
    assert_same_scores(combined, whole, tolerance=1e-9)
    assert_allclose(combined.scores[SIZES], whole.scores[SIZES])


def test_decoys_and_a_new_rule():
    result = screen(cells(), "kind", per_class=True, features=GENES, auxiliary=60)
    assert result.run["labels"]["B"]["retained_features"][0] == "g0"
    assert result.select(top_k=1).run["labels"]["B"]["retained_features"] == ["g0"]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"labels": "kind,donor"}, "--labels"), ({"label": "g1", "event": "g3"}, "--event"), ({"label": "y"}, "classes")],
)
def test_what_is_refused(options, message):
    with pytest.raises(ScreeningError, match=message):
        screen(cells(3000).assign(y=np.linspace(0, 1, 3000)), per_class=True, **options)


def test_the_report_marks_a_best_feature_that_a_class_lacks(tmp_path):
    table = pd.DataFrame({"kind": np.resize(["a", "b"], 40)}).assign(
        gene=lambda rows: (rows["kind"] == "a") + rows.index / 99
    )
    screen(table, "kind", per_class=True, top_k=1, output=tmp_path / "out")
    overview = (tmp_path / "out" / "report.html").read_text().partition('id="labels"')[2].partition("</table>")[0]
    assert ["(low)" in row for row in overview.split("<tr>")[2:]] == [False, True]


def test_many_classes_in_groups_share_one_block_of_features():
    """With a block for each feature, the work on each class is repeated for each, and grows with their square."""
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(3000, 12))).add_prefix("x")
    table = table.assign(y=random.integers(0, 200, 3000), who=random.integers(0, 500, 3000))
    result = screen(table, "y", per_class=True, groups="who")
    assert result.run["plan"]["feature_blocks"] <= 2
    one = screen(table.assign(y=table["y"] == 7), "y", measure="spearman", groups="who")
    assert_allclose(result.scores.query("label == '7'")["p_value"], one.scores["p_value"])
