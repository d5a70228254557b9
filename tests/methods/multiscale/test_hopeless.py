"""A search that cannot reach its tolerance ends before its dearest steps."""

import pytest

from dfield._methods.multiscale.design import _require_hope
from dfield._methods.problem import TooCostly


def test_the_trend_is_continued_to_the_tolerance():
    """A third of the error took nine times the weights, so a seventh will take 49 times."""
    with pytest.raises(TooCostly, match="about 4e\\+08 weights"):
        _require_hope([(900_000, 21.0), (8_100_000, 7.0)], 2)
    _require_hope([(900_000, 9.0), (8_100_000, 3.0)], 2)
    _require_hope([(7_000_000, 21.0), (8_100_000, 7.0)], 2)  # as around a pole
    _require_hope([(8_100_000, 7.0)], 2)
