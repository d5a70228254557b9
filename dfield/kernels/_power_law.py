"""A kernel with a long memory."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np

from dfield._arguments import Size, positive, set_fields
from dfield._arrays import Floats, Names
from dfield._compile import compiled
from dfield._random.elementary import exp, log1p
from dfield.kernels._frame import Angle
from dfield.kernels._lines import Lines
from dfield.kernels._radial import RadialKernel


@dataclass(frozen=True)
class PowerLaw(RadialKernel):
    """amplitude·(1 + r²)^(−exponent/2), with r the distance in units of `length`.

    It is smooth at its centre and falls like r^(−exponent). On d axes it needs
    exponent > d/s, where s is the measure's norm: alpha for a stable one, and 2 with a variance.
    A measure with a mean also needs exponent > d. Below that the field has a long memory, with a
    covariance that falls like r^(d − 2·exponent). Such tails need `Multiscale`.

    Parameters
    ----------
    length : float or mapping
        The width of the centre, or its width by axis name.
    exponent : float
        How fast the tail falls.
    amplitude : float
        The value at lag 0.
    angle : float or three floats, optional
        Degrees by which the kernel's own axes are turned from x towards y.

    Examples
    --------
    >>> model = Model(kernels.PowerLaw(2.0, 1.0), measures.Gaussian())
    >>> round(model.theory("x").variance() / math.pi, 3)
    2.0
    """

    length: Size
    exponent: float
    amplitude: float = 1.0
    _: KW_ONLY
    angle: Angle = None

    size_field = "length"

    def __post_init__(self) -> None:
        super().__post_init__()
        set_fields(self, exponent=positive("exponent", self.exponent))

    def shape(self, squared: Floats) -> Floats:
        return np.exp(-self.exponent / 2 * np.log1p(squared))

    def _on_lines(self, space: Names, lines: Lines) -> Floats:
        return _power(self.frame(space).squares_on(lines), self.amplitude, self.exponent)

    @property
    def slope(self) -> float:  # type: ignore[override]
        steepest = 1 / (self.exponent + 1)
        return self.exponent * math.sqrt(steepest) * (1 + steepest) ** (-self.exponent / 2 - 1)


@compiled
def _power(squared: Floats, amplitude: float, exponent: float) -> Floats:
    """amplitude·shape(r²), written over r²."""
    for i in range(squared.size):
        squared[i] = log1p(squared[i]) if squared[i] < math.inf else math.inf
    for i in range(squared.size):
        squared[i] = amplitude * exp(-exponent / 2 * squared[i])
    return squared
