"""Steps of a chain for Gaussian sums that are known only to lie within bounds.

Each is moved alone by slice sampling. That creeps where they depend strongly on each other, so
those with wide bounds also move together, along the exact Hamiltonian paths of Pakman and Paninski.
"""

import math

import numpy as np

from dfield._arrays import Floats
from dfield._compile import compiled
from dfield._conditioning.draws import Dice
from dfield._conditioning.skyline import Skyline, forward
from dfield._conditioning.system import System

#: A path is given up after so many bounces for each sum.
_BOUNCES = 40
_SCANS = 4


class Truncated:
    """The `sums`, of which those after the known ones change."""

    def __init__(self, system: System, mean: Floats) -> None:
        self._system, self._low, self._high = system, system.low.copy(), system.high.copy()
        self.sums = system.sums.copy()
        endless = np.isinf(self._high - self._low)
        self.sums[endless] = np.clip(mean, self._low, self._high)[endless]
        self._factor: Skyline | None = None
        self._time = math.pi / 2

    def step(self, mean: Floats, factor: Skyline, dice: Dice, *, tuning: bool) -> None:
        known, wide = self._system.known, self._system.wide
        if known == len(mean):
            return
        self._use(factor)
        self._draw_bounds(dice)
        y = self._lower @ factor.whitened(self.sums - mean)[known:]
        centre = self.sums[known:] - y
        low, high = self._low[known:] - centre, self._high[known:] - centre
        luck = dice.exponential(2 * _SCANS * len(y)).reshape(_SCANS, 2, -1)
        _scan(y, self._precision, self._precision @ y, low, high, luck)
        if wide:
            lower = self._lower[-wide:, -wide:]
            own = lower @ forward(self._lower, y)[-wide:]
            rest, velocity = y[-wide:] - own, lower @ dice.normal(wide)
            walls = low[-wide:] - rest, high[-wide:] - rest
            ended = _fly(
                own, velocity, self._covariance, *walls, self._time, _BOUNCES * (wide + 25)
            )
            if ended or tuning:
                y[-wide:] = rest + own
            if tuning:
                self._time = min(self._time * (1.2 if ended else 0.5), math.pi / 2)
        self.sums[known:] = np.clip(centre + y, self._low[known:], self._high[known:])

    def _use(self, factor: Skyline) -> None:
        if factor is not self._factor:
            self._factor, self._lower = factor, factor.corner(self._system.known)
            inverse, start = forward(self._lower, np.eye(len(self._lower))), -self._system.wide
            self._precision = inverse.T @ inverse
            self._covariance = self._lower[start:, start:] @ self._lower[start:, start:].T

    def _draw_bounds(self, dice: Dice) -> None:
        """A Gaussian error is a uniform one of random width, and that is a pair of bounds."""
        for _, reading, rows, numbers in self._system.origins:
            noisy = (rows >= self._system.known) & (reading.given.error[numbers] > 0)
            if noisy.any():
                rows, numbers = rows[noisy], numbers[noisy]
                values, error = reading.given.values[numbers], reading.given.error[numbers]
                misses = (values - reading.variable(self.sums[rows], numbers)) / error
                reach = error * np.sqrt(misses**2 + 2 * dice.exponential(len(rows)))
                low, high = reading.bounds(values - reach, values + reach, numbers)
                self._low[rows] = np.fmin(low, self.sums[rows])
                self._high[rows] = np.fmax(high, self.sums[rows])


@compiled
def _scan(
    y: Floats, precision: Floats, pull: Floats, low: Floats, high: Floats, luck: Floats
) -> None:
    """`pull` is the precision times y, and `luck` is exponential."""
    for scan in range(len(luck)):
        for i in range(len(y)):
            off = pull[i] / precision[i, i]
            reach = math.sqrt(off * off + 2 * luck[scan, 0, i] / precision[i, i])
            first, last = max(-off - reach, low[i] - y[i]), min(-off + reach, high[i] - y[i])
            move = first + (last - first) * math.exp(-luck[scan, 1, i])
            y[i] += move
            for j in range(len(y)):
                pull[j] += move * precision[i, j]


@compiled
def _fly(
    y: Floats, v: Floats, covariance: Floats, low: Floats, high: Floats, time: float, most: int
) -> bool:
    """Follow y·cos t + v·sin t, reflected at the bounds; false if that takes too many bounces."""
    for _ in range(most):
        soonest, hit = math.tan(time / 2), -1
        for i in range(len(y)):
            when = min(_meeting(y[i], v[i], low[i]), _meeting(-y[i], -v[i], -high[i]))
            if when < soonest:
                soonest, hit = when, i
        cos, sin = (1 - soonest**2) / (1 + soonest**2), 2 * soonest / (1 + soonest**2)
        for i in range(len(y)):
            y[i], v[i] = y[i] * cos + v[i] * sin, v[i] * cos - y[i] * sin
        if hit < 0:
            return True
        time, push = time - 2 * math.atan(soonest), 2 * v[hit] / covariance[hit, hit]
        for i in range(len(y)):
            v[i] -= push * covariance[hit, i]
    return False


@compiled
def _meeting(y: float, v: float, wall: float) -> float:
    """tan(t/2) at the first time at which the path comes down to a wall."""
    if wall == -math.inf:
        return math.inf
    gap = max(y - wall, 0.0)
    square = v * v + (y + wall) * gap
    if square < 0:
        return math.inf
    if v < 0:
        return gap / (math.sqrt(square) - v)
    return (v + math.sqrt(square)) / (y + wall) if y + wall > 0 else math.inf
