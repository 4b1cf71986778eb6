"""This script draws the recorded ratios of speed to docs/images/speed.png.

Usage: python -m benchmarks.plot
"""

from __future__ import annotations

import json

from matplotlib.figure import Figure

from acs_spark.output.report.ranking import DROPPED_COLOUR, KEPT_COLOUR
from benchmarks.common import RESULTS, ROOT


def main() -> None:
    results = json.loads((RESULTS / "results.json").read_text())
    ratios = {
        name: figures["speedup"]
        for name, figures in sorted(results.items(), key=lambda item: item[1].get("speedup", 0))
        if "speedup" in figures
    }
    figure = Figure(figsize=(8, 4.4), layout="constrained", dpi=110)
    ax = figure.subplots()
    colours = [KEPT_COLOUR if ratio >= 1 else DROPPED_COLOUR for ratio in ratios.values()]
    bars = ax.barh(list(ratios), [ratio - 1 for ratio in ratios.values()], left=1, color=colours)
    ax.bar_label(bars, [f"{ratio:.2g}×" for ratio in ratios.values()], padding=3)
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set(xscale="log", xlabel="the peer's time ÷ ours", xlim=(min(ratios.values()) / 2, max(ratios.values()) * 2))
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(ROOT / "docs" / "images" / "speed.png")


if __name__ == "__main__":
    main()
