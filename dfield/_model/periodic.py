"""A stationary kernel wrapped around periodic axes."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfield._arrays import Coordinates, Floats, Names
from dfield._model.decay import decay
from dfield._model.integrands import Integrands
from dfield._model.whole_space import bulk_reach, rule_over_space
from dfield.kernels._base import Holder, Kernel, StationaryKernel

#: The share of ∫|g| that the images may leave out: the first that is affordable counts.
_LEFT_OUT = (1e-6, 1e-5, 1e-4)
_MAX_IMAGES = 2**10

#: By axis name, the lag at which one period starts, and the period.
Windows = Mapping[str, tuple[float, float]]


@dataclass(frozen=True, eq=False)
class Wrapped(StationaryKernel):
    """Σ_m g(lag + m·period) on one period of each periodic axis, and 0 outside it."""

    at_zero: Integrands
    windows: Windows
    #: The shifts (n, d) that bring a part of g into the windows.
    images: Floats

    @classmethod
    def of(cls, kernel: Kernel, space: Names, windows: Windows) -> "Wrapped":
        at_zero = Integrands.at(kernel, space, {name: np.zeros(1) for name in space})
        reaches = [1.0]
        if not at_zero.bounded:
            fading = decay(at_zero, 1.0)
            reaches = [fading.reach(share * fading.total) for share in _LEFT_OUT]
            reaches = [reach for reach in reaches if math.isfinite(reach + fading.total)]
        for reach in reaches:
            (low,), (high,) = at_zero.cut(reach)
            turns = [
                _turns(-b, -a, *windows[name]) if name in windows else range(1)
                for name, a, b in zip(space, low, high, strict=True)
            ]
            if math.prod(k.stop - k.start for k in turns) <= _MAX_IMAGES:
                periods = [windows[name][1] if name in windows else 0.0 for name in space]
                return cls(at_zero, windows, np.array(list(itertools.product(*turns))) * periods)
        axes = ", ".join(f"{name!r} (period {period:g})" for name, (_, period) in windows.items())
        raise ValueError(
            f"the kernel reaches more than {_MAX_IMAGES:,} times around the periodic axes {axes}, "
            "or fades too slowly to be wrapped at all; use longer axes or a narrower kernel"
        )

    @property
    def _custom(self) -> bool:
        return self.at_zero.kernel._custom

    def repeated(self, lag: Coordinates) -> Any:
        """The sum at any lag, inside the windows or not."""
        folded = {name: _folded(lag[name], *window) for name, window in self.windows.items()}
        return sum(self._terms({**lag, **folded}))

    def profile(self, lag: Coordinates) -> Any:
        values: Any = sum(self._terms(lag))
        for name, (start, period) in self.windows.items():
            # A cell's corner lies on the window's edge, and rounding must not push it out.
            inside = np.abs(lag[name] - start - period / 2) <= period * (0.5 + 1e-13)
            values = np.where(inside, values, 0.0)
        return values

    def gain(self, s: float) -> float:
        """∫|wrapped|^s over ∫|g|^s. Both are taken on the same nodes, so their errors cancel."""
        integrands = Integrands.at(self, self.at_zero.space, self.at_zero.t)
        rule, _ = rule_over_space(integrands, s, bulk_reach(integrands, s), effort=2**10)
        together = apart = np.zeros(len(rule.weight))
        for values in self._terms(dict(zip(integrands.space, -rule.x, strict=True))):
            values = np.where(np.isinf(values), 0.0, values)
            together, apart = together + values, apart + np.abs(values) ** s
        return float(rule.integrate(np.abs(together) ** s) / (rule.integrate(apart) or 1.0))

    def _terms(self, lag: Coordinates) -> Iterator[Floats]:
        for image in self.images:
            x = [-line - shift for line, shift in zip(lag.values(), image, strict=True)]
            yield self.at_zero.values(0, x, poles=True)

    def extent(self, space: Names) -> tuple[Floats, Floats]:
        low, high = -self.at_zero.high[0], -self.at_zero.low[0]
        for name, (start, period) in self.windows.items():
            low[space.index(name)], high[space.index(name)] = start, start + period
        return low, high

    def scales(self, space: Names) -> Floats:
        return self.at_zero.kernel._methods.scales(space)

    def holder_constants(self, space: Names) -> Holder | None:
        holder = self.at_zero.kernel.holder_constants(space)
        return holder and (len(self.images) * holder[0], holder[1])


def _turns(low: float, high: float, start: float, period: float) -> range:
    """The m for which the window, moved by m periods, meets the lags from `low` to `high`."""
    return range(math.floor((low - start) / period), math.floor((high - start) / period) + 1)


def _folded(lag: Any, start: float, period: float) -> Any:
    return lag - period * np.floor((lag - start) / period)


def wrap(integrands: Integrands, periods: Mapping[str, float], reach: float) -> Integrands:
    """`integrands`, whose first point is 0, wrapped onto one period wherever they span more."""
    low, high = integrands.cut(reach)
    windows = {
        name: (-(low[0, axis] + high[0, axis] + periods[name]) / 2, periods[name])
        for axis, name in enumerate(integrands.space)
        if name in periods and high[:, axis].max() - low[:, axis].min() > periods[name]
    }
    if not windows:
        return integrands
    wrapped = Wrapped.of(integrands.kernel, integrands.space, windows)
    return Integrands.at(_OnePeriod(wrapped), integrands.space, integrands.t)


def wrap_together(
    rows: Sequence[Integrands], periods: Mapping[str, float], reaches: Sequence[float]
) -> list[Integrands]:
    """Several kernels on one period, around the narrowest. Only those that leave it are wrapped."""
    boxes = np.concatenate([row.cut(r) for row, r in zip(rows, reaches, strict=True)], axis=1)
    (low, high), space = boxes, rows[0].space
    middle = boxes[:, (high - low).prod(axis=1).argmin()].mean(axis=0)
    far, wrapped = np.abs(boxes - middle).max(axis=0), []
    for row, distances in zip(rows, far, strict=True):
        windows = {
            name: (-middle[axis] - periods[name] / 2, periods[name])
            for axis, name in enumerate(space)
            if name in periods and distances[axis] > periods[name] / 2
        }
        kernel = _OnePeriod(Wrapped.of(row.kernel, space, windows)) if windows else row.kernel
        wrapped.append(Integrands.at(kernel, space, row.t))
    return wrapped


@dataclass(frozen=True)
class _OnePeriod(Kernel):
    """Every point's kernel on the period of x around 0."""

    wrapped: Wrapped

    def values(self, t: Coordinates, x: Coordinates) -> Any:
        return self.wrapped.repeated({name: t[name] - x[name] for name in x})

    def bounds(self, t: Coordinates, space: Names) -> tuple[Floats, Floats]:
        periodic = self.wrapped.windows
        return self.wrapped.bounds({n: 0 * v if n in periodic else v for n, v in t.items()}, space)

    def scales(self, space: Names) -> Floats:
        return self.wrapped._methods.scales(space)
