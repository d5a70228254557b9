"""Transforms taken backwards, from the data to the field inside, and forwards again."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from dfield import transforms
from dfield._arrays import Floats, Integers
from dfield._fitting.stations.network import Sites
from dfield._fitting.unknowns import Values

#: `Positive` needs this many different values above 0.
_FEWEST_POSITIVE = 5


class Inside(NamedTuple):
    """What observations say of the field inside the transform."""

    low: Floats
    high: Floats
    #: The variance of the measurement error, carried through to first order.
    noise: Floats
    #: ln of the derivative of the inside by the observation.
    log_slope: Floats


class Dial(NamedTuple):
    """A link's parameter, and the number that stands for it in a search."""

    key: str
    start: float
    low: float
    high: float
    value: Callable[[float], float]


class Link:
    """No transform; the base of the others."""

    #: The parameter that the link has, if any.
    dial: Dial | None = None
    #: Whether the model inside is standardised, so that its mean and its scale do not count.
    standardises = False

    def __init__(self, sites: Sites) -> None:
        self.sites = sites

    def refusal(self) -> str | None:
        """Why the transform cannot give these values."""
        return None

    def inside(self, values: Values, which: Integers) -> Inside:
        y = self.sites.values[which]
        return Inside(y, y, self.sites.errors[which] ** 2, np.zeros(y.shape))

    def inside_without_target(self, values: Values, members: Integers) -> Inside:
        """As if the last point of each row had not been observed."""
        return self.inside(values, members)

    def outside(self, values: Values, inner: Floats, targets: Integers) -> Floats:
        """The transform of each row, as if its target had not been observed."""
        return inner

    def _count(self, wrong: np.ndarray, rule: str) -> str | None:
        if not wrong.any():
            return None
        lowest = int(np.where(wrong, self.sites.values, math.inf).argmin())
        return (
            f"{rule}, but {wrong.sum():,} of the {len(wrong):,} values are not; the lowest is "
            f"{self.sites.values[lowest]:g} at {self.sites.points.label(lowest)}"
        )


class Logarithm(Link):
    """Undoes `Exp`, and a shift after it."""

    def __init__(self, sites: Sites) -> None:
        super().__init__(sites)
        # The likelihood has a pole where the shift meets the lowest value.
        self.dial = Dial("transform.shift", 0.0, math.log(1e-3), math.log(100), self._shift)

    def refusal(self) -> str | None:
        found = self._count(self.sites.values <= 0, "the values of Exp are above 0")
        return found and f"{found}. Positive gives zeros, and Marginal any values"

    def _shift(self, number: float) -> float:
        some, lowest = self.sites.values[:1000], self.sites.values.min()
        return float(lowest - math.exp(number) * np.median(some[some > lowest] - lowest))

    def inside(self, values: Values, which: Integers) -> Inside:
        y = self.sites.values[which] - values.get("transform.shift", 0.0)
        inner = np.log(y)
        return Inside(inner, inner, np.log1p((self.sites.errors[which] / y) ** 2), -inner)

    def outside(self, values: Values, inner: Floats, targets: Integers) -> Floats:
        return np.exp(np.minimum(inner, 300.0)) + values.get("transform.shift", 0.0)


class Root(Link):
    """Undoes `Positive`. A zero only says that the field is at most 0."""

    def __init__(self, sites: Sites) -> None:
        super().__init__(sites)
        # The root of the largest value must stay well within the range of floats.
        least = max(0.2, abs(math.log10(np.abs(sites.values).max())) / 30)
        self.dial = Dial("transform.power", math.log(1.5), math.log(least), math.log(8), math.exp)

    def refusal(self) -> str | None:
        y = self.sites.values
        if found := self._count(y < -5 * self.sites.errors, "the values of Positive are 0 or more"):
            return f"{found}. Marginal gives any values"
        if (count := len(np.unique(y[y > 0]))) < _FEWEST_POSITIVE:
            return (
                f"Positive needs at least {_FEWEST_POSITIVE} different values above 0 to be "
                f"fitted, got {count}. Marginal takes fewer"
            )
        return None

    def inside(self, values: Values, which: Integers) -> Inside:
        y, errors = np.maximum(self.sites.values[which], 0.0), self.sites.errors[which]
        root, wet = 1 / values["transform.power"], y > 0
        inner, noise = y**root, np.zeros(y.shape)
        if errors.any():
            noise = wet * ((y + errors) ** root - np.maximum(y - errors, 0.0) ** root) ** 2 / 4
        log_slope = math.log(root) + (root - 1) * np.log(np.where(wet, y, 1.0))
        return Inside(np.where(wet, inner, -math.inf), inner, noise, log_slope)

    def outside(self, values: Values, inner: Floats, targets: Integers) -> Floats:
        return np.maximum(inner, 0.0) ** values["transform.power"]


class Ranks(Link):
    """Undoes `Marginal` with the data for its sample. A repeated value is a range of scores."""

    standardises = True

    def __init__(self, sites: Sites) -> None:
        super().__init__(sites)
        self._sample = np.sort(sites.values)
        self._below = np.searchsorted(self._sample, sites.values)
        self._equal = np.searchsorted(self._sample, sites.values, "right") - self._below
        self._noise = np.zeros(len(sites))
        if sites.errors.any():
            steps = special.ndtri((np.arange(len(sites)) + 0.5) / len(sites))
            ends = [
                np.interp(sites.values + s * sites.errors, self._sample, steps) for s in (-1, 1)
            ]
            self._noise = (ends[1] - ends[0]) ** 2 / 4

    def inside(self, values: Values, which: Integers) -> Inside:
        return self._scores(which, self._below[which], self._equal[which], len(self._sample))

    def inside_without_target(self, values: Values, members: Integers) -> Inside:
        y = self.sites.values[members]
        below = self._below[members] - (y[:, -1:] < y)
        equal = self._equal[members] - (y[:, -1:] == y)
        return self._scores(members, below, equal, len(self._sample) - 1)

    def _scores(self, which: Integers, below: Integers, equal: Integers, count: int) -> Inside:
        half = (equal == 1) / 2
        low, high = (special.ndtri(rank / count) for rank in (below + half, below + equal - half))
        return Inside(low, high, self._noise[which], np.zeros(low.shape))

    def outside(self, values: Values, inner: Floats, targets: Integers) -> Floats:
        count = len(self._sample) - 1
        rank = np.clip(special.ndtr(inner) * count - 0.5, 0, count - 1)
        lower = np.minimum(rank.astype(int), count - 2)
        own = self._below[targets, None]
        first, second = (self._sample[k + (k >= own)] for k in (lower, lower + 1))
        return first + (rank - lower) * (second - first)


LINKS: dict[type | None, type[Link]] = {
    None: Link,
    transforms.Exp: Logarithm,
    transforms.Positive: Root,
    transforms.Marginal: Ranks,
}
