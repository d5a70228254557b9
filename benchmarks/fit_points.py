"""How well `fit` recovers a model from scattered points, and how often its intervals hold it.

    python -m benchmarks.fit_points [--fits 100] [--cases NAME ...]
    python -m benchmarks.fit_points --large 100000

Each case is simulated at random points of a square of side 100, and fitted with its own classes.
"""

import argparse
import time
import warnings
from typing import NamedTuple

import numpy as np

from dfield import (
    Model,
    Multiscale,
    Nugget,
    Observations,
    Points,
    fit,
    kernels,
    measures,
    simulate,
    transforms,
)


class Case(NamedTuple):
    kernel: object
    measure: object
    mean: float
    nugget: float
    points: int
    #: The true values of the kernel's, the measure's and the transform's parameters.
    truth: dict
    transform: type | None = None

    def model(self):
        inner = self.mean + Model(self.kernel, self.measure) + Nugget(self.nugget)
        power = [value for key, value in self.truth.items() if key == "transform.power"]
        return self.transform(inner, *power) if self.transform else inner


def _case(kernel, measure, mean, nugget, points, transform=None, **outer):
    """`kernel` and `measure` are each a class and the arguments that are to be fitted."""
    truth = {f"transform.{name}": value for name, value in outer.items()}
    for part, (_, arguments) in {"kernel": kernel, "measure": measure}.items():
        for name, value in arguments.items():
            by_axis = value if isinstance(value, dict) else {"": value}
            truth |= {f"{part}.{name}.{axis}".rstrip("."): v for axis, v in by_axis.items()}
    truth |= {"mean": mean, "nugget.variance": nugget}
    parts = (cls(**arguments) for cls, arguments in (kernel, measure))
    return Case(*parts, mean, nugget, points, truth, transform)


MATERN = kernels.Matern, {"nu": 1.0, "length": 5.0}
BELL = kernels.Gaussian, {"sigma": 3.0}
BUMP = kernels.Epanechnikov, {"radius": 6.0}
TURNED = kernels.Gaussian, {"sigma": {"y": 2.0, "x": 5.0}, "angle": 30.0}
NORMAL = measures.Gaussian, {"variance": 1.0}
FAINT = measures.Gaussian, {"variance": 0.03}
NIG = measures.NormalInverseGaussian, {"alpha": 0.6, "beta": 0.2, "delta": 0.02}
MIXED = measures.VarianceGamma, {"sigma": 0.15, "nu": 50.0, "theta": 0.005}
CASES = {
    "matern": _case(MATERN, NORMAL, 3.0, 0.1, 500),
    "turned": _case(TURNED, FAINT, 0.0, 0.1, 500),
    "lognormal": _case(BELL, FAINT, 1.0, 0.1, 500, transforms.Exp),
    "zeros": _case(BELL, FAINT, 0.0, 0.1, 500, transforms.Positive, power=2.0),
    "stable": _case(BUMP, (measures.Stable, {"alpha": 1.5, "scale": 0.1}), 0.0, 0.1, 1000),
    "nig": _case(BELL, NIG, 0.0, 0.05, 1000),
    "variance_gamma": _case(BELL, MIXED, 0.0, 0.05, 1000),
    "gamma": _case(BELL, (measures.Gamma, {"shape": 0.03, "rate": 1.0}), 0.0, 0.05, 1000),
}


def samples(case, count, points=None):
    """Independent sets of observations, at the same points."""
    rng, size = np.random.default_rng(1), points or case.points
    places = Points(y=rng.uniform(0, 100, size), x=rng.uniform(0, 100, size))
    with warnings.catch_warnings(action="ignore"):  # of close pairs, which the nugget covers
        sim = simulate(
            case.model(), places, method=Multiscale(rtol=0.03), seed=1, realizations=count
        )
    return [Observations(values, places) for values in sim.to_xarray().field.values]


def fitted(case, observations):
    return fit(
        observations,
        kernel=type(case.kernel),
        measure=type(case.measure),
        transform=case.transform,
        anisotropic="kernel.angle" in case.truth,
    )


def study(name, count):
    case = CASES[name]
    data, start = samples(case, count), time.process_time()
    fits = [fitted(case, observations) for observations in data]
    seconds = (time.process_time() - start) / count
    print(f"{name}: {count} fits to {case.points} points, {seconds:.2f} s each")
    print(f"  {'':<18}{'true':>8}{'median':>9}{'quartiles':>20}{'in the 90 % interval':>23}")
    for key, true in case.truth.items():
        low, median, high = np.quantile([f.parameters[key] for f in fits], [0.25, 0.5, 0.75])
        ends = np.array([found.intervals(0.9)[key] for found in fits])
        held = np.mean((ends[:, 0] <= true) & (true <= ends[:, 1]))
        quartiles = f"{low:.3g} to {high:.3g}"
        print(f"  {key:<18}{true:>8.3g}{median:>9.3g}{quartiles:>20}{held:>23.0%}", flush=True)


def large(points):
    (observations,) = samples(CASES["matern"], 1, points)
    start = time.process_time()
    print(fit(observations))
    print(f"{points:,} points, with the choice of a model: {time.process_time() - start:.0f} s")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fits", type=int, default=100)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--large", type=int, help="time one fit to this many points instead")
    options = parser.parse_args(arguments)
    if options.large:
        return large(options.large)
    for name in options.cases:
        study(name, options.fits)


if __name__ == "__main__":
    main()
