"""A family of models: named parameters, the numbers that a search moves, and the model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from dfield import transforms
from dfield._arguments import real
from dfield._arrays import Floats, Names
from dfield._fitting.unknowns import (
    MEASURES,
    Sampling,
    Unknown,
    Values,
    above_zero,
    arguments,
    is_framed,
    kernel_start,
    kernel_unknowns,
    size_argument,
)
from dfield._geometry.roles import in_role_order
from dfield._model.algebra import Expression
from dfield._model.model import Model
from dfield._model.nugget import Nugget
from dfield.kernels._base import StationaryKernel
from dfield.measures._base import Measure


@dataclass(frozen=True)
class Family:
    """transform(mean + Model(kernel, measure) + Nugget), with classes in place of the parts.

    `values` map keys such as "kernel.radius" or "kernel.radius.x" to numbers, the fixed ones too.
    `numbers` hold the free ones alone, each on a scale where a step of 0.1 is a modest change.
    Any vector of numbers gives a valid model, since it is clipped to `bounds`.
    """

    kernel: type
    measure: type
    sampling: Sampling
    transform: type | None = None
    nugget: bool = False
    anisotropic: bool = False
    fixed: Mapping[str, Any] = field(default_factory=dict)
    #: About the deviation of the values before the transform: the unit of the mean and the nugget.
    spread: float = 1.0

    @cached_property
    def unknowns(self) -> list[Unknown]:
        """The fixed ones too."""
        return self._unknowns()

    def _unknowns(self) -> list[Unknown]:
        found = [
            *MEASURES[self.measure].unknowns,
            *self._kernel_unknowns(),
            Unknown("mean", unit=lambda _: self.spread),
        ]
        if self.nugget:
            found.append(above_zero("nugget.variance", 1e-8, 1e4, unit=lambda _: self.spread**2))
        if self.transform is transforms.Positive:
            found.append(above_zero("transform.power", 0.2, 8.0))
        return found

    def _kernel_unknowns(self) -> list[Unknown]:
        def listed(sampling: Sampling, by_axis: bool) -> list[Unknown]:
            return kernel_unknowns(self.kernel, self.measure, sampling, by_axis, self._time)

        found = listed(self.sampling, self.anisotropic)
        if self.apart:
            sizes = [
                *listed(self.sampling, True),
                *listed(self.sampling.without(self.apart), False),
            ]
            by_key = {unknown.key: unknown for unknown in sizes}
            at = [unknown.key for unknown in found].index(self.size_key)
            found[at : at + 1] = by_key[self.size_key], by_key[f"{self.size_key}.{self.apart}"]
        return found

    @property
    def size_key(self) -> str:
        return f"kernel.{size_argument(self.kernel)}"

    @property
    def _one_size(self) -> bool:
        framed = is_framed(self.kernel) and size_argument(self.kernel)
        return bool(framed) and not self.anisotropic

    @property
    def apart(self) -> str | None:
        """Time is never counted in the unit of space, so it has a size of its own."""
        return self.sampling.time if self._one_size else None

    @property
    def sharing(self) -> Names:
        """The axes that share a size, and would each have one with anisotropy."""
        axes = tuple(axis for axis in self.sampling.axes if axis != self.apart)
        return axes if self._one_size and len(axes) > 1 else ()

    @cached_property
    def held(self) -> dict[str, Any]:
        """What is fixed, and what `Marginal` wipes out: the mean and the scale."""
        wiped = {"mean": 0.0, MEASURES[self.measure].scale: 1.0}
        return (wiped if self.transform is transforms.Marginal else {}) | dict(self.fixed)

    @cached_property
    def free(self) -> list[Unknown]:
        return [unknown for unknown in self.unknowns if unknown.key not in self.held]

    @property
    def keys(self) -> list[str]:
        """All that may be fixed: the unknowns, and arguments that otherwise keep their default."""
        parts = {"kernel": self.kernel, "measure": self.measure}
        others = [f"{part}.{name}" for part, cls in parts.items() for name in arguments(cls)]
        return list(dict.fromkeys([*(unknown.key for unknown in self.unknowns), *others]))

    @property
    def name(self) -> str:
        """As in a row of the comparison."""
        inner = f"{self.kernel.__name__}, {self.measure.__name__}" + ", nugget" * self.nugget
        return f"{self.transform.__name__}({inner})" if self.transform else inner

    @property
    def _time(self) -> str:
        return self.fixed.get("kernel.time", "time")

    def __getstate__(self) -> dict[str, Any]:
        """Without the cached unknowns, whose functions cannot be pickled."""
        return {one.name: getattr(self, one.name) for one in fields(self)}

    def fixing(self, values: Values) -> Self:
        """With these fixed too, unless they are already."""
        return replace(self, fixed={**values, **self.fixed})

    def bounds(self) -> tuple[Floats, Floats]:
        return np.array([u.low for u in self.free]), np.array([u.high for u in self.free])

    def steps(self, values: Values) -> Floats:
        """For finite differences. A rule's nodes cross the edge of a kernel one by one, so the
        steps of such a kernel's numbers must be wide."""
        edged = self.kernel_of(values).holder_constants(self.sampling.axes) is None
        wide = [edged and unknown.key.startswith("kernel.") for unknown in self.free]
        return np.where(wide, 0.02, 1e-3)

    def values(self, numbers: Floats) -> dict[str, float]:
        known = dict(self.held)
        for unknown, number in zip(self.free, numbers, strict=True):
            known[unknown.key] = unknown.value(number, known)
        return known

    def numbers(self, values: Values) -> Floats:
        known, numbers = dict(self.held), []
        for unknown in self.free:
            numbers.append(unknown.number(known | {unknown.key: values[unknown.key]}))
            known[unknown.key] = unknown.value(numbers[-1], known)
        return np.array(numbers)

    def start(self, sizes: Mapping[str, float] | float, excess: float = 1.0) -> dict[str, float]:
        """Values for a field of about the deviation `spread` and this excess kurtosis.

        `sizes` are the kernel's, by axis. The "mean" is 0, and the nugget a tenth of the variance.
        """
        axes = self.sampling.axes
        sizes = sizes if isinstance(sizes, Mapping) else dict.fromkeys(axes, sizes)
        own = [unknown.key for unknown in self.unknowns if unknown.key.startswith("kernel.")]
        values = {key: kernel_start(self.kernel, key, sizes, self._time) for key in own}
        if self.apart:
            values[self.size_key] = max(v for axis, v in sizes.items() if axis != self.apart)
        kernel = self.kernel_of(values | self.held)
        origin: Any = dict.fromkeys(axes, 0.0)
        kernel.space(origin)  # refuses axes that it cannot work on
        volume = math.prod(2 * size for size in sizes.values())
        square = kernel._methods.autocorrelation(origin)
        variance = self.spread**2 * (1.0 if square is None else volume / float(square))
        measure = MEASURES[self.measure].start(volume, variance, excess)
        values |= {f"measure.{name}": value for name, value in measure.items()}
        values |= {"mean": 0.0, "nugget.variance": self.spread**2 / 10, "transform.power": 1.0}
        return self.values(self.numbers(values))

    def scaled(self, values: Values, factor: float) -> dict[str, float]:
        """With the measure multiplied by a factor."""
        powers = MEASURES[self.measure].powers
        return {**values, **{key: values[key] * factor**power for key, power in powers.items()}}

    def kernel_of(self, values: Values) -> StationaryKernel:
        if self.apart:
            size = self.size_key
            shared = {f"{size}.{axis}": values[size] for axis in self.sampling.axes}
            values = shared | {key: value for key, value in values.items() if key != size}
        return self.kernel(**_arguments_of("kernel", values))

    def measure_of(self, values: Values) -> Measure:
        return self.measure(**_arguments_of("measure", values))

    def latent(self, values: Values) -> Expression:
        """The model before the transform."""
        total: Expression = Model(self.kernel_of(values), self.measure_of(values))
        if mean := real("mean", values["mean"]):
            total = mean + total
        variance = values.get("nugget.variance", 0.0)
        return total + Nugget(variance) if variance else total

    def model(self, values: Values, sample: Any = None) -> Expression:
        """`sample` is the distribution of `Marginal`."""
        if self.transform is None:
            return self.latent(values)
        extra = [sample] if self.transform is transforms.Marginal else []
        return self.transform(self.latent(values), *extra, **_arguments_of("transform", values))

    def quarter_turns(self, values: Values) -> int:
        """Those that bring the angle within ±45°, where the sizes can swap, or else ±90°."""
        free = {unknown.key for unknown in self.free}
        if "kernel.angle" not in free:
            return 0
        each = 1 if set(self._turning) <= free else 2
        return each * round(values["kernel.angle"] / 90 / each)

    def turned(self, values: Values, turns: int) -> dict[str, float]:
        """The same kernel, with so many quarter turns taken off its angle."""
        found = dict(values)
        if turns:
            found["kernel.angle"] -= 90 * turns
        if turns % 2:
            x, y = self._turning
            found[x], found[y] = found[y], found[x]
        return found

    @property
    def _turning(self) -> list[str]:
        plane = in_role_order(self.sampling.axes, self.sampling.dated)[:2]
        return [f"{self.size_key}.{axis}" for axis in plane]


def _arguments_of(part: str, values: Values) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in values.items():
        owner, *path = key.split(".", 2)
        if owner == part and len(path) == 1:
            found[path[0]] = value
        elif owner == part:
            found.setdefault(path[0], {})[path[1]] = value
    return found
