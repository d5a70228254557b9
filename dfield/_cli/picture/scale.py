"""A scale of values that heavy tails do not wash out."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dfield._arrays import Floats

#: The share of values at each end that may lie beyond a colour scale.
_CLIPPED = 0.001
#: Deviations this far below the top of the scale are taken for the background of a sparse field.
_BACKGROUND = 1e-12
#: A scale stays linear while its ends are within this many typical deviations.
_LINEAR_RANGE = 8.0


@dataclass(frozen=True)
class Scale:
    """Linear within about `width` of `centre` and logarithmic beyond; linear if that is None."""

    low: float
    centre: float
    high: float
    width: float | None

    @property
    def two_sided(self) -> bool:
        return self.low < self.centre < self.high

    def forward(self, values: Any) -> Any:
        offsets = np.asarray(values, float) - self.centre
        return offsets if self.width is None else np.arcsinh(offsets / self.width)

    def inverse(self, positions: Any) -> Any:
        return self.centre + (positions if self.width is None else self.width * np.sinh(positions))

    def ticks(self) -> list[float]:
        """Round values that lie about evenly along the scale."""
        positions = np.linspace(self.forward(self.low), self.forward(self.high), 9)
        values = self.inverse(positions)
        slack = 0.3 * np.abs(np.gradient(values))
        slack = np.minimum(slack, 0.45 * np.diff(values, prepend=-np.inf))
        slack = np.minimum(slack, 0.45 * np.diff(values, append=np.inf))
        ticks = map(_roundest, values, slack)
        return [tick for tick in ticks if self.low <= tick <= self.high]

    def tick_labels(self) -> list[str]:
        far = 1e3 * abs(self.centre)
        return [(f"{t:g}" if abs(t) > far else f"{t:.10g}").replace("-", "−") for t in self.ticks()]


def fit_scale(values: Floats, *, linear: bool = False) -> Scale:
    """Symmetric about the median, or rising from the least value of a field of one sign."""
    finite = values[np.isfinite(values)].astype(float)
    if not finite.size or finite.min() == finite.max():
        level = float(finite[0]) if finite.size else 0.0
        return Scale(level, level, level + max(abs(level), 1.0), None)
    rising, falling = finite.min() >= 0, finite.max() <= 0
    if rising or falling:
        centre = np.quantile(finite, _CLIPPED if rising else 1 - _CLIPPED)
    else:
        centre = np.median(finite)
    deviations = np.abs(finite - centre)
    deviations = deviations[deviations > 0]
    typical, top, peak = np.quantile(deviations, [0.5, 1 - _CLIPPED, 1])
    # In a very sparse field even the top quantile is round-off: far below the peak, with no tail.
    if top < _BACKGROUND * peak and top < 1e3 * typical:
        top = peak
    deviations = deviations[deviations >= _BACKGROUND * top]
    typical, top = np.quantile(deviations, [0.5, 1 - _CLIPPED])
    width = None if linear or top <= _LINEAR_RANGE * typical else float(typical)
    centre = 0.0 if abs(centre) < 0.2 * typical else centre
    low, high = centre if rising else centre - top, centre if falling else centre + top
    return Scale(float(low), float(centre), float(high), width)


def _roundest(value: float, slack: float) -> float:
    """The number with the fewest digits within `slack` of `value`."""
    if abs(value) <= slack:
        return 0.0
    power = 10.0 ** np.ceil(np.log10(abs(value)))
    for unit in (power * step / 10**digit for digit in range(16) for step in (1, 0.5, 0.2)):
        if abs(round(value / unit) * unit - value) <= slack:
            return float(round(value / unit) * unit)
    return float(value)
