"""How often `check` fails right fields and wrong ones: `python -m tests.check.rates [SEEDS]`."""

import sys
from collections import Counter
from dataclasses import replace

import dask
from scipy import stats

from dfield import Axis, Grid, Simulation, Step, check, kernels, measures

STABLE = measures.Stable(1.5)


def grid(*sizes):
    names = "tzyx"[-len(sizes) :]
    return Grid(**{name: Axis(0, 1, size) for name, size in zip(names, sizes, strict=True)})


#: Kernel, measure, domain and realisations, each with little more data than a pass needs.
CASES = {
    "stable 1.5, 1-D": (kernels.Epanechnikov(6.0), STABLE, grid(2**17), None),
    "stable 1.5, 2-D": (kernels.Epanechnikov(3.0), STABLE, grid(448, 448), None),
    "stable 1.5, 3-D": (kernels.Epanechnikov(2.0), STABLE, grid(56, 56, 56), None),
    "skewed stable 0.7, 2-D": (kernels.Pyramid(3.0), measures.Stable(0.7, 1), grid(448, 448), None),
    "Gaussian, 2-D": (kernels.Epanechnikov(3.0), measures.Gaussian(), grid(32, 32), 160),
    "sparse gamma, 1-D": (kernels.Epanechnikov(6.0), measures.Gamma(0.02), grid(2**18), None),
    "Poisson, 2-D": (kernels.Epanechnikov(3.0), measures.Poisson(0.1), grid(448, 448), None),
    "compound Poisson, Exact, 1-D": (
        kernels.Pyramid(4.0),
        measures.CompoundPoisson(0.3, stats.expon()),
        grid(2**17),
        None,
    ),
    "Lévy process": (kernels.LevyProcess(), STABLE, grid(32), 8000),
}


def simulation(kernel, measure, domain, realizations, seed=0):
    exact = isinstance(measure, measures.CompoundPoisson)
    method = None if exact else Step(cell=1.0)
    return Simulation(kernel, measure, domain, method=method, seed=seed, realizations=realizations)


def variants(case):
    """The case itself, and those with one parameter 10 % off."""
    kernel, measure, *rest = case
    found = {"right": [case]}
    if hasattr(measure, "alpha"):
        found["alpha"] = [
            (kernel, replace(measure, alpha=f * measure.alpha), *rest) for f in (0.9, 1.1)
        ]
    if hasattr(kernel, "radius"):
        found["radius"] = [
            (replace(kernel, radius=f * kernel.radius), measure, *rest) for f in (0.9, 1.1)
        ]
    return found


def verdicts(model, drawn, seeds, **options):
    """Fields from each of the `drawn` cases in turn, judged against the case `model`."""
    claimed = simulation(*model)
    fields = (simulation(*drawn[seed % len(drawn)], seed).to_xarray() for seed in seeds)
    return Counter(check(field, model=claimed, **options).verdict for field in fields)


def main(count):
    print("| Field | right: pass, inconclusive, fail | α off: fail | radius off: fail |")
    for name, case in CASES.items():
        counts = {
            kind: verdicts(case, drawn, range(count if kind == "right" else count // 4))
            for kind, drawn in variants(case).items()
        }
        right = ", ".join(str(counts["right"][word]) for word in ("pass", "inconclusive", "fail"))
        wrong = [
            f"{counts[kind]['fail']} of {count // 4}" if kind in counts else ""
            for kind in ("alpha", "radius")
        ]
        print(f"| {name} | {right} | {' | '.join(wrong)} |", flush=True)


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"):
        main(int(sys.argv[1]) if sys.argv[1:] else 100)
