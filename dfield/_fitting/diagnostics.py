"""Data against a fitted model, as numbers."""

from collections.abc import Sequence
from typing import NamedTuple

from dfield._arrays import Floats


class Curve(NamedTuple):
    """One quantity in the data and in the model, at the same `x`."""

    label: str
    x: Floats
    data: Floats
    model: Floats


class Diagnostics(NamedTuple):
    """What the figure shows."""

    #: x holds probabilities, and the others their quantiles.
    quantiles: Curve
    #: x holds lags, and the others what `measured` names.
    dependence: Sequence[Curve]
    measured: str = "semivariance"
