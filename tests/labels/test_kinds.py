"""Each kind of label."""

import pandas as pd
import pytest
from tables import row_of

from acs_spark import ScreeningError, screen


def test_a_constant_label_is_an_error():
    with pytest.raises(ScreeningError, match="'y' is constant"):
        row_of([1, 2, 3], [1, 1, 1], "pearson")


def test_a_two_valued_text_label():
    result = screen(pd.DataFrame({"x": [1, 2, 3, 4], "y": ["no", "no", "yes", "yes"]}), "y", measure="pearson")
    assert result.scores["signed"][0] == pytest.approx(0.8944271909999159, abs=1e-15)
    assert result.warnings == ["Label 'y' is coded as 'no' = 0 and 'yes' = 1."]
    assert result.run["label_coding"] == {"no": 0, "yes": 1}
