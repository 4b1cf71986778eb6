"""This module shows a progress bar on standard error, which appears only once a step has run for a few seconds."""

from __future__ import annotations

import sys
from typing import Any

_DELAY_SECONDS = 3
"""A step that ends within this many seconds shows no bar. The delay is set by judgement."""


def progress_bar(description: str, total: int, show: bool | None, unit: str = "task", done: int = 0) -> Any:
    """Return a tqdm bar that starts at `done` out of `total`. If `show` is None, it appears only on a terminal."""
    from tqdm import tqdm

    disable = None if show is None else not show
    return tqdm(
        desc=description,
        total=total,
        initial=done,
        unit=unit,
        disable=disable,
        delay=_DELAY_SECONDS,
        mininterval=1,
        miniters=0,
        leave=False,
        file=sys.stderr,
    )
