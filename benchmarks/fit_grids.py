"""How well `dfield.fit` finds known models on a grid, and how often its intervals hold the truth.

python -m benchmarks.fit_grids accuracy             # one field of 1024² for each model
python -m benchmarks.fit_grids coverage             # 100 fields of 256² for each model
python -m benchmarks.fit_grids coverage --size 128 --count 40 --cases "stable 1.5" nig
"""

import argparse
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import dfield
from dfield import Model, Nugget, kernels, measures, transforms

BUMP = kernels.Epanechnikov(8.0)
LEVEL = 0.9


class Case(NamedTuple):
    kernel: Any
    measure: Any
    mean: float = 0.0
    nugget: float = 0.0
    power: float | None = None

    def model(self) -> Any:
        total = self.mean + Model(self.kernel, self.measure)
        total = total + Nugget(self.nugget) if self.nugget else total
        return transforms.Positive(total, self.power) if self.power else total

    def options(self) -> dict[str, Any]:
        return {
            "kernel": type(self.kernel),
            "measure": type(self.measure),
            "transform": transforms.Positive if self.power else None,
            "anisotropic": self.kernel.angle is not None,
            "nugget": bool(self.nugget),
        }

    def truth(self, key: str) -> float:
        own = {"mean": self.mean, "nugget.variance": self.nugget, "transform.power": self.power}
        if key in own:
            return own[key]
        part, name, *axis = key.split(".")
        value = getattr(getattr(self, part), name)
        return value[axis[0]] if axis else value


CASES = {
    **{f"stable {a}": Case(BUMP, measures.Stable(a)) for a in (0.7, 1.0, 1.2, 1.5, 1.9)},
    "skewed": Case(BUMP, measures.Stable(1.5, 0.5)),
    "gaussian": Case(BUMP, measures.Gaussian()),
    "gamma": Case(BUMP, measures.Gamma(0.02)),
    "nig": Case(BUMP, measures.NormalInverseGaussian(0.2, 0.05, 0.1)),
    "variance gamma": Case(BUMP, measures.VarianceGamma(1.0, 50.0, 0.05)),
    "turned": Case(kernels.Epanechnikov({"y": 5.0, "x": 12.0}, angle=30.0), measures.Stable(1.5)),
    "nugget": Case(kernels.Matern(1.5, 3.0), measures.Gaussian(), mean=2.0, nugget=0.1),
    "rain": Case(BUMP, measures.Stable(1.7), mean=-5.0, power=1.5),
}


def fields(case: Case, method: str, size: int, count: int, seed: int) -> Iterator[Any]:
    """By `simulate`, which averages the kernel over cells, or by `Step`, which takes centres."""
    grid = dfield.Grid(y=dfield.Axis(0, 1, size), x=dfield.Axis(0, 1, size))
    chosen = dfield.Step() if method == "step" else dfield.Multiscale()
    with warnings.catch_warnings(action="ignore"):
        sim = dfield.simulate(case.model(), grid, method=chosen, realizations=count, seed=seed)
    lazy, batch = sim.to_xarray()["field"], max(2**22 // size**2, 1)
    for first in range(0, count, batch):
        yield from lazy.isel(realization=slice(first, first + batch)).compute()


def study(case: Case, data: Iterator[Any]) -> tuple[dict[str, Any], float]:
    """By key, rows of (estimate, low, high); and the median CPU time of a fit."""
    rows, times = {}, []
    for field in data:
        start = time.process_time()
        found = dfield.fit(field, **case.options())
        times.append(time.process_time() - start)
        for key, interval in found.intervals(LEVEL).items():
            rows.setdefault(key, []).append((found.parameters[key], *interval))
    return {key: np.array(values).T for key, values in rows.items()}, float(np.median(times))


def accuracy(case: Case, rows: dict[str, Any]) -> bool:
    """Stable α must be within 0.05 where there is no transform, and sizes within 5 %."""
    met = True
    for key, (values, *_) in rows.items():
        truth = case.truth(key)
        worst = values[np.abs(values - truth).argmax()]
        limit = np.inf
        if key == "measure.alpha" and isinstance(case.measure, measures.Stable) and not case.power:
            limit = 0.05
        elif key.startswith(f"kernel.{case.kernel.size_field}"):
            limit = 0.05 * truth
        met &= (within := abs(worst - truth) <= limit)
        print(f"  {key:18} truth {truth:<7g} worst {worst:<10.4g}{'' if within else ' MISSED'}")
    return met


def coverage(case: Case, rows: dict[str, Any]) -> bool:
    """A parameter's share has a sampling error of 3 % at 100 fits, so their mean is judged."""
    shares = []
    for key, (values, low, high) in rows.items():
        truth = case.truth(key)
        shares.append(np.mean((low <= truth) & (truth <= high)))
        print(
            f"  {key:18} truth {truth:<7g} median {np.median(values):<10.4g} "
            f"deviation {values.std():<9.2g} covered {shares[-1]:.0%}"
        )
    met = 0.82 <= np.mean(shares) <= 0.96
    print(f"  all parameters: covered {np.mean(shares):.0%}{'' if met else ' MISSED'}")
    return met


STUDIES = {"accuracy": (accuracy, 1024, 1), "coverage": (coverage, 256, 100)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=STUDIES)
    parser.add_argument("--size", type=int, help="points on each of the two axes")
    parser.add_argument("--count", type=int, help="fields for each model and method")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    methods = ["multiscale", "step"]
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    judge, size, count = STUDIES[given.study]
    size, count, met = given.size or size, given.count or count, True
    for name in given.cases:
        for method in given.methods:
            case = CASES[name]
            rows, seconds = study(case, fields(case, method, size, count, given.seed))
            print(f"{name}, by {method}: {count} of {size}², {seconds:.2f} s of CPU a fit")
            met &= judge(case, rows)
            sys.stdout.flush()
    return 0 if met else 1


if __name__ == "__main__":
    raise SystemExit(main())
