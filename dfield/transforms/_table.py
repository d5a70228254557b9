"""Rising functions as tables: straight between knots, level past the ends, and with jumps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dfield._arrays import Floats
from dfield._compile import compiled

#: How far a table may be off, in normal scores.
TOLERANCE = 2e-5
_ROUNDS, _MAX_KNOTS = 40, 2**16
_BLOCK = 256


class Table(NamedTuple):
    """Neither `x` nor `y` ever falls. At a jump, x repeats and takes the lower value."""

    x: Floats
    y: Floats

    def __call__(self, values: Any) -> Floats:
        values = np.asarray(values, np.float64)
        out = np.empty(values.shape)
        # One signature, whatever can be written to, so that it is compiled once.
        _look_up(*map(_read_only, (self.x, self.y, values)), out.reshape(-1))
        return out

    def inverse(self) -> "Table":
        return Table(self.y, self.x)

    def preimage(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Bounds on x from bounds on y; NaN for those outside the function's range."""
        inverse, least, most = self.inverse(), self.y[0], self.y[-1]
        upper = np.where(high >= most, np.inf, inverse(high))
        outside = (high < least) | (low > most)
        return np.where(low < least, -np.inf, inverse(low)), np.where(outside, np.nan, upper)

    def then(self, outer: "Table") -> "Table":
        """`outer` of this function, exactly."""
        inside = (outer.x >= self.y[0]) & (outer.x <= self.y[-1])
        x, y = np.r_[self.x, self.inverse()(outer.x[inside])], np.r_[outer(self.y), outer.y[inside]]
        # The knots lie on one rising curve, so sorting each coordinate keeps them paired.
        return Table(np.sort(x), np.sort(y))


def refined(
    knots: Floats,
    function: Callable[[Floats], Floats],
    rough: Callable[[Floats, Floats], Any],
    middle: Callable[[Floats, Floats], Floats] = lambda low, high: low / 2 + high / 2,
) -> tuple[Floats, Floats]:
    """Knots and values. Intervals are split while their ends and middles, (3, n), are `rough`."""
    values, open_ = function(knots), np.arange(len(knots) - 1)
    for _ in range(_ROUNDS):
        if not open_.size or len(knots) > _MAX_KNOTS:
            break
        new = function(places := middle(knots[open_], knots[open_ + 1]))
        x = np.array([knots[open_], places, knots[open_ + 1]])
        with np.errstate(all="ignore"):
            split = rough(x, np.array([values[open_], new, values[open_ + 1]]))
        split &= (x[0] < x[1]) & (x[1] < x[2])
        open_ = open_[split]
        knots = np.insert(knots, open_ + 1, places[split])
        values = np.insert(values, open_ + 1, new[split])
        left = open_ + np.arange(len(open_))
        open_ = np.union1d(left, left + 1)
    return knots, values


def _read_only(values: Floats) -> Floats:
    view = np.ascontiguousarray(values).reshape(-1).view()
    view.flags.writeable = False
    return view


@compiled
def _look_up(x: Floats, y: Floats, values: Floats, out: Floats) -> None:
    """A block is bisected in step and without branches, so its loads from memory overlap."""
    lows = np.empty(_BLOCK, np.uint64)
    for start in range(0, len(values), _BLOCK):
        block, result = values[start : start + _BLOCK], out[start : start + _BLOCK]
        lows[:] = 0
        count = len(x) - 1
        while count > 1:
            half = np.uint64(count // 2)
            for i in range(len(block)):
                lows[i] += half * np.uint64(x[lows[i] + half] < block[i])
            count -= count // 2
        for i in range(len(block)):
            value, low, high = block[i], lows[i], lows[i] + np.uint64(1)
            if value <= x[low]:
                result[i] = y[low]
            elif value >= x[high]:
                result[i] = y[high]
            else:
                result[i] = y[low] + (y[high] - y[low]) * ((value - x[low]) / (x[high] - x[low]))
        # Past the last knot lies the top of a jump that may stand there.
        for i in range(len(block)):
            if block[i] > x[-1]:
                result[i] = y[-1]
