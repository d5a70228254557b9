"""How well `dfield.fit` finds known models on a grid, and how often its intervals hold the truth.

python -m benchmarks.fit_grids accuracy             # one field of 1024² for each model
python -m benchmarks.fit_grids coverage             # 100 fields of 256² for each model
python -m benchmarks.fit_grids coverage --size 128 --count 40 --cases "stable 1.5" nig
python -m benchmarks.fit_grids large --size 60000   # the memory that a lazy array needs
"""

import argparse
import resource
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


def accuracy(case: Case, rows: dict[str, Any]) -> None:
    for key, (values, *_) in rows.items():
        truth = case.truth(key)
        worst = values[np.abs(values - truth).argmax()]
        print(f"  {key:18} truth {truth:<7g} worst {worst:.4g}")


def coverage(case: Case, rows: dict[str, Any]) -> None:
    """A parameter's share has a sampling error of 3 % at 100 fits."""
    shares = []
    for key, (values, low, high) in rows.items():
        truth = case.truth(key)
        shares.append(np.mean((low <= truth) & (truth <= high)))
        print(
            f"  {key:18} truth {truth:<7g} median {np.median(values):<10.4g} "
            f"deviation {values.std():<9.2g} covered {shares[-1]:.0%}"
        )
    print(f"  all parameters: covered {np.mean(shares):.0%}")


def large(case: Case, size: int, seed: int) -> None:
    """The field is lazy, so it is simulated anew in each of the fit's two passes."""
    grid = dfield.Grid(y=dfield.Axis(0, 1, size), x=dfield.Axis(0, 1, size))
    field = dfield.simulate(case.model(), grid, seed=seed).to_xarray()["field"]
    start = time.process_time()
    print(dfield.fit(field, **case.options()))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(
        f"{size}² values, {field.nbytes / 2**30:.1f} GiB: at most {peak:.2f} GiB in memory, "
        f"{time.process_time() - start:.0f} s of CPU"
    )


STUDIES = {"accuracy": (accuracy, 1024, 1), "coverage": (coverage, 256, 100)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=[*STUDIES, "large"])
    parser.add_argument("--size", type=int, help="points on each of the two axes")
    parser.add_argument("--count", type=int, help="fields for each model and method")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    methods = ["multiscale", "step"]
    parser.add_argument("--methods", nargs="+", choices=methods, default=methods)
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    if given.study == "large":
        return large(CASES["stable 1.5"], given.size or 2**14, given.seed)
    report, size, count = STUDIES[given.study]
    size, count = given.size or size, given.count or count
    for name in given.cases:
        for method in given.methods:
            case = CASES[name]
            rows, seconds = study(case, fields(case, method, size, count, given.seed))
            print(f"{name}, by {method}: {count} of {size}², {seconds:.2f} s of CPU a fit")
            report(case, rows)
            sys.stdout.flush()


if __name__ == "__main__":
    main()
