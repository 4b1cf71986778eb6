"""The inputs that tests/programs/fuzz.py has found. Each one's extension names its parser."""

import pytest
from programs.fuzz import parse
from tables import ROOT


@pytest.mark.parametrize("path", sorted((ROOT / "tests" / "fuzzed").iterdir()), ids=lambda path: path.name)
def test_a_fuzzed_input_is_refused_by_name(path):
    assert path.name in parse(path.suffix[1:], path)[0]
