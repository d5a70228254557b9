"""What there is to fit in each class of kernel and of measure, and where a search may start."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dfield import kernels, measures
from dfield._arrays import Names
from dfield._geometry.roles import named_roles
from dfield.kernels._frame import FramedKernel

Values: TypeAlias = Mapping[str, float]


class Sampling(NamedTuple):
    """Where there are data: on each axis, the usual distance between points, and the whole span."""

    axes: Names
    steps: tuple[float, ...]
    spans: tuple[float, ...]
    #: The axis that holds dates.
    dated: str | None = None
    #: The axis of time, with dates or not, if the data differ both in time and in space.
    time: str | None = None

    def without(self, axis: str) -> "Sampling":
        rows = zip(self.axes, self.steps, self.spans, strict=True)
        axes, steps, spans = zip(*(row for row in rows if row[0] != axis), strict=True)
        return Sampling(axes, steps, spans)


def time_among(axes: Names, dated: str | None) -> str | None:
    """The axis of time, if there are others."""
    return (dated or named_roles(axes).get("time")) if len(axes) > 1 else None


@dataclass(frozen=True)
class Unknown:
    """value = floor + unit·g(number), where g is exp or nothing, for a number in [low, high].

    The floor and the unit may depend on the unknowns before this one.
    """

    key: str
    low: float = -math.inf
    high: float = math.inf
    log: bool = False
    floor: Callable[[Values], float] = lambda _: 0.0
    unit: Callable[[Values], float] = lambda _: 1.0
    #: For a size, the step and the span that the data have along it.
    between: tuple[float, float] | None = None

    def value(self, number: float, known: Values) -> float:
        number = min(max(float(number), self.low), self.high)
        return self.floor(known) + self.unit(known) * (math.exp(number) if self.log else number)

    def number(self, values: Values) -> float:
        number = (values[self.key] - self.floor(values)) / self.unit(values)
        number = math.log(max(number, 1e-300)) if self.log else number
        return min(max(number, self.low), self.high)


def above_zero(key: str, low: float = 1e-100, high: float = 1e100, **options: Any) -> Unknown:
    return Unknown(key, math.log(low), math.log(high), log=True, **options)


class MeasureClass(NamedTuple):
    unknowns: tuple[Unknown, ...]
    #: The key that is held at 1 where the data say nothing of the scale.
    scale: str
    #: Arguments for which Λ on a `volume` has about this variance and this excess kurtosis.
    start: Callable[[float, float, float], dict[str, float]]
    #: c·Λ has each of these arguments multiplied by c to this power.
    powers: Mapping[str, int]


def _stable(volume: float, variance: float, excess: float) -> dict[str, float]:
    alpha = 1 + 1 / (1 + excess / 4)
    return {"alpha": alpha, "beta": 0.0, "scale": math.sqrt(variance / 2) / volume ** (1 / alpha)}


def _gamma(volume: float, variance: float, excess: float) -> dict[str, float]:
    return {"shape": 6 / (excess * volume), "rate": math.sqrt(6 / (excess * variance))}


def _inverse_gaussian_mixture(volume: float, variance: float, excess: float) -> dict[str, float]:
    alpha = math.sqrt(3 / (excess * variance))
    return {"alpha": alpha, "beta": 0.0, "delta": alpha * variance / volume}


def _gamma_mixture(volume: float, variance: float, excess: float) -> dict[str, float]:
    return {"sigma": math.sqrt(variance / volume), "nu": excess * volume / 3, "theta": 0.0}


MEASURES: Mapping[type, MeasureClass] = {
    measures.Gaussian: MeasureClass(
        (above_zero("measure.variance"),),
        "measure.variance",
        lambda volume, variance, _: {"variance": variance / volume},
        {"measure.variance": 2},
    ),
    measures.Stable: MeasureClass(
        (
            Unknown("measure.alpha", 0.3, 2.0),
            Unknown("measure.beta", -1.0, 1.0),
            above_zero("measure.scale"),
        ),
        "measure.scale",
        _stable,
        {"measure.scale": 1},
    ),
    measures.NormalInverseGaussian: MeasureClass(
        (
            above_zero("measure.alpha", floor=lambda known: abs(known.get("measure.beta", 0.0))),
            Unknown("measure.beta", -0.995, 0.995, unit=lambda known: known["measure.alpha"]),
            above_zero("measure.delta"),
        ),
        "measure.alpha",
        _inverse_gaussian_mixture,
        {"measure.alpha": -1, "measure.beta": -1, "measure.delta": 1},
    ),
    measures.VarianceGamma: MeasureClass(
        (
            above_zero("measure.sigma"),
            above_zero("measure.nu"),
            Unknown(
                "measure.theta",
                -30.0,
                30.0,
                unit=lambda known: known["measure.sigma"] / math.sqrt(known["measure.nu"]),
            ),
        ),
        "measure.sigma",
        _gamma_mixture,
        {"measure.sigma": 1, "measure.theta": 1},
    ),
    measures.Gamma: MeasureClass(
        (above_zero("measure.shape"), above_zero("measure.rate")),
        "measure.rate",
        _gamma,
        {"measure.rate": -1},
    ),
}


def arguments(cls: type) -> dict[str, bool]:
    """A class's arguments, and whether each is required."""
    found = inspect.signature(cls).parameters
    return {name: one.default is inspect.Parameter.empty for name, one in found.items()}


def is_numeric(kernel: Any) -> bool:
    """Whether a class is a moving average with numbers for arguments."""
    concrete = dataclasses.is_dataclass(kernel) and not inspect.isabstract(kernel)
    return concrete and kernel._stationary and kernel not in (kernels.Stationary, kernels.Sampled)


def check_kernel(cls: type) -> None:
    if not is_numeric(cls):
        raise ValueError(
            f"fit cannot take kernels of the class {cls.__name__}: it needs a stationary kernel "
            "whose arguments are numbers, such as kernels.Matern, Epanechnikov, Gaussian or "
            "Exponential, or a frozen dataclass of your own"
        )


def is_framed(kernel: type) -> bool:
    """Whether a class has sizes along axes of its own, which may be turned."""
    return issubclass(kernel, FramedKernel)


def is_even(kernel: Any) -> bool:
    """Whether g(−u) = g(u). A user's own `profile` may be anything."""
    return is_framed(kernel) and kernel.profile.__module__.startswith("dfield.")


def is_radial(kernel: Any) -> bool:
    """Whether a class's `shape` tells all of it."""
    return kernel.profile is kernels.RadialKernel.profile


def size_argument(kernel: type) -> str | None:
    """The argument that may be given by axis."""
    return "speed" if issubclass(kernel, kernels.AmbitCone) else getattr(kernel, "size_field", None)


def stretch(values: Values) -> float:
    """About how many times its size a kernel reaches: a smooth Matérn one goes far past it."""
    return math.sqrt(max(2 * values.get("kernel.nu", 0.0), 1.0))


def kernel_unknowns(
    kernel: type, measure: type, sampling: Sampling, anisotropic: bool, time: str = "time"
) -> list[Unknown]:
    """The arguments without a default, and with anisotropy the angle."""
    whole = min(sampling.steps), max(sampling.spans)
    by_axis = dict(
        zip(sampling.axes, zip(sampling.steps, sampling.spans, strict=True), strict=True)
    )
    if issubclass(kernel, kernels.AmbitCone):
        moving = [f".{axis}" for axis in by_axis if axis != time] if anisotropic else [""]
        duration = _size("kernel.duration", by_axis.get(time, whole))
        fading = Unknown("kernel.rate", 0.0, 20.0, unit=lambda known: 1 / known["kernel.duration"])
        return [*(above_zero(f"kernel.speed{axis}") for axis in moving), duration, fading]
    found = []
    for name in (name for name, required in arguments(kernel).items() if required):
        if name != size_argument(kernel):
            found.append(_shape(kernel, name, measure, sampling))
        elif anisotropic:
            found += [_size(f"kernel.{name}.{axis}", its) for axis, its in by_axis.items()]
        else:
            found.append(_size(f"kernel.{name}", whole))
    if anisotropic and "angle" in arguments(kernel) and len(by_axis) > 1:
        found.append(Unknown("kernel.angle", unit=lambda _: math.degrees(1)))
    return found


def _size(key: str, between: tuple[float, float]) -> Unknown:
    return above_zero(key, between[0] / 20, between[1] * 5, between=between)


def _shape(kernel: type, name: str, measure: type, sampling: Sampling) -> Unknown:
    d, gaussian = len(sampling.axes), measure is measures.Gaussian
    if issubclass(kernel, kernels.Matern) and name == "nu":
        # At d/2 and below the kernel has a pole, which each jump would copy.
        return above_zero("kernel.nu", 0.2 if gaussian else d / 2 + 0.1, 10.0)
    if issubclass(kernel, kernels.PowerLaw) and name == "exponent":

        def integrable(known: Values) -> float:
            if measure is measures.Stable:
                return d / known["measure.alpha"]
            return d / 2 if gaussian else d

        return above_zero("kernel.exponent", 0.25, 30.0, floor=integrable)
    if issubclass(kernel, kernels.OrnsteinUhlenbeck) and name == "rate":
        return above_zero("kernel.rate", 0.2 / sampling.spans[0], 20 / sampling.steps[0])
    return above_zero(f"kernel.{name}")


def kernel_start(kernel: type, key: str, sizes: Mapping[str, float], time: str) -> float:
    """A value for which the kernel is about as wide as `sizes` on each axis."""
    _, name, *axis = key.split(".", 2)
    size = sizes[axis[0]] if axis else float(np.exp(np.log(list(sizes.values())).mean()))
    if issubclass(kernel, kernels.AmbitCone):
        duration = sizes.get(time, size)
        return {"speed": size / duration, "duration": duration, "rate": 0.5 / duration}[name]
    shapes = {"nu": len(sizes) / 2 + 1, "exponent": len(sizes) + 3, "rate": 1 / size, "angle": 0}
    return float(shapes.get(name, size))
