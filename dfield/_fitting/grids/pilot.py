"""A first look at an array, from which the lags, the frequencies and the blocks are chosen."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._fitting.grids.raster import Raster
from dfield._quadrature.rules import low_discrepancy

MIN_VALUES = 100
#: A share of equal values at the low end that makes them an atom, as of dry days.
ATOM = 0.002
_VALUES, _TRIPLES, _MIN_PAIRS = 2**18, 2**13, 20
_MAX_LAGS, _MIN_BLOCKS, _MAX_BLOCKS = 6, 25, 2048


class Lag(NamedTuple):
    steps: tuple[int, ...]
    #: Whether second differences are taken too.
    twice: bool
    #: Neighbours say nearly the same of a long lag, so only some are used.
    strides: tuple[int, ...]


class Pilot:
    """The places that it looks at depend on the array's shape alone, and not on its chunks."""

    def __init__(self, raster: Raster) -> None:
        self.raster, shape = raster, raster.shape
        tried = [
            (axis, 2**power)
            for axis, n in enumerate(shape[1:])
            for power in range(max((n - 1) // 2, 1).bit_length())
        ]
        units = np.eye(len(shape), dtype=np.int64)[1:]
        slanted = [
            (a, b, sign, lag)
            for a, b in itertools.combinations(range(len(units)), 2)
            for sign in (1, -1)
            for axis, lag in tried
            if axis == a and (b, lag) in tried
        ]
        steps = [lag * units[axis] for axis, lag in tried]
        steps += [lag * (units[a] + sign * units[b]) for a, b, sign, lag in slanted]
        index = [_spread(shape, _VALUES), *(_triples(shape, step) for step in steps)]
        values, self.census = raster.take(np.hstack(index))
        sample, *triples = np.split(values, np.cumsum([part.shape[1] for part in index[:-1]]))
        #: Sorted values: all of a small array's.
        self.sample = np.sort(sample[~np.isnan(sample)])
        self._check()
        #: Whether there are values to spare.
        self.dense = self.census.known >= max(2**14, 0.2 * math.prod(shape))
        triples = [one.reshape(-1, 3).T for one in triples]
        self._triples = dict(zip(tried, triples, strict=False))
        self._slanted = dict(zip(slanted, triples[len(tried) :], strict=True))
        reaches = np.array([self._reaches(axis) for axis in range(len(shape) - 1)])
        #: In steps, the lags at which half and nine tenths of the dependence are gone.
        self.halves, self.ranges = reaches.T
        self.widths = self.halves * raster.steps
        #: The blocks' sides, and whether they span the dependence.
        self.sides, self.roomy = self._blocks()

    @property
    def independent(self) -> float:
        """About how many independent values the array is worth."""
        return float(self.census.known / self.ranges.prod())

    @property
    def dry(self) -> float:
        """The share of exact zeros, if they are the lowest values and more than a few."""
        share = float(np.mean(self.sample == 0))
        return share if self.census.least == 0 and share > ATOM else 0.0

    def differences(self, axis: int, lag: int, order: int, prepare: Any) -> Floats:
        """A sample of the differences of this order."""
        found = np.diff(prepare(self._triples[axis, lag][: order + 1]), order, axis=0)[0]
        return found[~np.isnan(found)]

    def slant(self, a: int, b: int) -> float:
        """How many times larger the ranks' variogram is along one diagonal of two axes.

        It is the largest ratio up to the lag at which half of the dependence is gone.
        """
        ratios = [1.0]
        for *key, lag in self._slanted:
            if key == [a, b, 1] and lag <= self.halves[[a, b]].min():
                pairs = (self._ranks(self._slanted[a, b, sign, lag][:2]) for sign in (1, -1))
                rises = [(d := np.diff(pair, axis=0))[~np.isnan(d)] for pair in pairs]
                if min(map(len, rises)) >= _TRIPLES / 16:
                    low, high = sorted(float(np.mean(rise**2)) for rise in rises)
                    ratios.append(high / low if low else 1.0)
        return max(ratios)

    def lags(self, diagonal: bool) -> list[Lag]:
        """Along each axis; and along the diagonals, which tell an angle."""
        lines = [self._lags_along(axis) for axis in range(len(self.halves))]
        found = [{axis: lag} for axis, line in enumerate(lines) for lag in line]
        for a, b in itertools.combinations(range(len(lines)), 2) if diagonal else ():
            pairs = list(zip(lines[a][::-1], lines[b][::-1], strict=False))
            for one, other in pairs[1:4] or pairs:
                found += [{a: one, b: other}, {a: one, b: -other}]
        return [self._lag(np.array([one.get(a, 0) for a in range(len(lines))])) for one in found]

    def _lag(self, steps: Integers) -> Lag:
        share = np.abs(steps / self.ranges).max()
        samples = (self.differences(a, abs(n), 2, np.asarray) for a, n in enumerate(steps) if n)
        short = share <= 0.5 or np.abs(steps).max() == 1
        fits = (2 * np.abs(steps) < self.raster.shape[1:]).all()
        twice = short and fits and min(map(len, samples)) >= _MIN_PAIRS
        strides = np.clip(share * self.ranges / 2, 1, np.maximum(self.halves / 2, 1))
        if not self.dense:
            strides = np.ones(len(steps))
        return Lag(tuple(steps.tolist()), bool(twice), tuple(strides.astype(int).tolist()))

    def _lags_along(self, axis: int) -> list[int]:
        usable = self._usable(axis)
        lags = [lag for k, lag in enumerate(usable) if k < 3 or lag <= 1.2 * self.ranges[axis]]
        return lags if len(lags) <= _MAX_LAGS else [lags[0], *lags[1 - _MAX_LAGS :]]

    def _usable(self, axis: int) -> list[int]:
        lags = (lag for a, lag in self._triples if a == axis)
        return [n for n in lags if len(self.differences(axis, n, 1, np.asarray)) >= _MIN_PAIRS]

    def _check(self) -> None:
        count, least, most = self.census
        if count and not np.isfinite([least, most]).all():
            raise ValueError(
                "the data hold infinite values; turn them into gaps, as with "
                "data.where(np.isfinite(data))"
            )
        if count < MIN_VALUES:
            raise ValueError(
                f"a fit on a grid needs at least {MIN_VALUES} values that are not missing, got "
                f"{count}; give fewer as dfield.Observations"
            )
        if least == most:
            raise ValueError(f"the data are constant: every value is {least:g}")
        if len(self.sample) < MIN_VALUES:
            raise _sparse(f"only {count:,} of the array's values are not missing")
        if self.sample[4] == self.sample[-5]:
            raise ValueError(f"the data are nearly constant: almost all are {self.sample[4]:g}")

    def _ranks(self, values: Floats) -> Floats:
        coarse = self.sample[:: max(len(self.sample) // 512, 1)]
        ends = (np.searchsorted(coarse, values, side) for side in ("left", "right"))
        return np.where(np.isnan(values), np.nan, np.add(*ends))

    def _reaches(self, axis: int) -> tuple[float, float]:
        """From the variogram of ranks, which no tail and no transform upsets."""
        name = self.raster.grid.names[axis]
        if not (lags := self._usable(axis)):
            raise _sparse(f"hardly any values have a neighbour along {name!r}")
        if not any(self.differences(axis, lag, 1, np.asarray).any() for lag in lags):
            raise ValueError(f"the data are constant along {name!r}; select one slice of that axis")
        sill = 2 * self._ranks(self.sample[:: max(len(self.sample) // _TRIPLES, 1)]).var()
        rises = (np.mean(self.differences(axis, n, 1, self._ranks) ** 2) for n in lags)
        shares = itertools.takewhile(
            lambda left: left > 0, (1 - r / max(sill, 1e-9) for r in rises)
        )
        left = np.minimum.accumulate([*shares, 0.0])
        if left[0] < 0.05:
            return 0.5 * lags[0], 1.0 * lags[0]
        lost, lags = 1 - left / left[0], [*lags, 2 * lags[-1]][: len(left)]
        ends = np.interp([0.5, 1 - max(0.1, 0.03 / left[0])], lost, lags)
        return ends[0], ends.max()

    def _blocks(self) -> tuple[list[int], bool]:
        shape = np.array(self.raster.shape)
        share = self.census.known / math.prod(self.raster.shape)
        sides = wanted = np.minimum(np.r_[1, np.maximum(1.5 * self.ranges, 4)], shape)
        while np.prod(np.rint(shape / sides)) > _MAX_BLOCKS:
            # Realisations are merged only once each is one block.
            grown = np.minimum(sides * np.r_[1, [1.1] * len(self.ranges)], shape)
            sides = grown if (grown > sides).any() else sides * np.r_[2, [1] * len(self.ranges)]
        while share * np.prod(np.rint(shape / sides)) < _MIN_BLOCKS and sides.max() > 1:
            sides = np.maximum(sides / 1.1, 1)
        even = np.ceil(shape / np.maximum(np.rint(shape / sides), 1))
        return even.astype(int).tolist(), bool((sides >= 0.7 * wanted).all())


def _sparse(cause: str) -> ValueError:
    return ValueError(f"{cause}; give those that are known as dfield.Observations")


def _spread(shape: Any, count: int) -> Integers:
    """All indices of a small box, or this many that are evenly spread."""
    if math.prod(map(int, shape)) <= count:
        return np.indices(shape).reshape(len(shape), -1)
    return (low_discrepancy(count, len(shape)) * np.array(shape)[:, None]).astype(np.int64)


def _triples(shape: tuple[int, ...], step: Integers) -> Integers:
    """t, t + step and t + 2·step, side by side. An axis of two points repeats its last."""
    first = _spread(np.maximum(shape - 2 * abs(step), 1), _TRIPLES)
    first -= 2 * np.minimum(step, 0)[:, None]
    index = first[:, :, None] + step[:, None, None] * np.arange(3)
    return np.minimum(index.reshape(len(shape), -1), np.array(shape)[:, None] - 1)
