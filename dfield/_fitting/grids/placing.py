"""The numbers that a search moves, where a family's own would make a long and bent valley."""

import math

import numpy as np

from dfield import transforms
from dfield._arrays import Floats
from dfield._fitting.families import Family
from dfield._fitting.grids.contrasts import PER_OCTAVE, ladder
from dfield._fitting.grids.evidence import Statistics
from dfield._fitting.unknowns import MEASURES, Values


class Placing:
    """The family's numbers, with the centre of the field's law in place of the mean.

    The two are far apart under a gamma measure, and under a skewed stable one with α near 1.
    Under `Positive` the measure's scale likewise gives way to the field's, in the units of the
    data, which change with the power.
    """

    def __init__(self, family: Family, statistics: Statistics, start: Values) -> None:
        self.family, self._statistics, self.start = family, statistics, family.numbers(start)
        keys, measure = [unknown.key for unknown in family.free], MEASURES[family.measure]
        self._mean = keys.index("mean") if "mean" in keys else None
        scalable = not any(family.held.get(key) for key in measure.powers)
        positive = family.transform is transforms.Positive
        self._scale = keys.index(measure.scale) if positive and scalable else None
        self._power = measure.powers[measure.scale]

    def values(self, numbers: Floats) -> dict[str, float]:
        family, contrasts = self.family, self._statistics.contrasts
        values = family.values(numbers)
        if self._scale is None and self._mean is None:
            return values
        centre, spread = self._statistics.latent(family, values)
        if self._scale is not None:
            wanted = spread * math.exp((numbers - self.start)[self._scale] / self._power)
            own = contrasts.spread(family, values | {"nugget.variance": 0.0})
            values = family.scaled(values, wanted / own)
            if family.nugget and "nugget.variance" not in family.held:
                values["nugget.variance"] *= (spread / family.spread) ** 2
        if self._mean is not None:
            below, share = divmod(-math.log2(spread) * PER_OCTAVE, 1)
            rungs = int(below) + np.arange(2)
            (law,) = contrasts.logarithms(family, values, rungs, 1)
            drift = (law.imag / ladder(rungs)) @ [1 - share, share]
            values["mean"] = float(centre + spread * numbers[self._mean] - drift)
        return values
