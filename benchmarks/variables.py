"""What three variables cost in memory, beside the two terms that they share.

python -m benchmarks.variables [--side 4096] [--rounds 5]
"""

import argparse
import statistics
import time

from dfield import Axis, Grid, Model, Simulation, kernels, measures, simulate, transforms

#: The most that the variables may cost, as a multiple of their terms.
TARGET = 1.3
NOISES = {"Gaussian": measures.Gaussian(), "NIG": measures.NormalInverseGaussian(1.0)}


def pair(measure: measures.Measure, side: int) -> tuple[Simulation, Simulation]:
    """The terms alone, and porosity, permeability and facies from them."""
    rock = Model(kernels.Matern(1.5, 30.0), measure)
    layers = Model(kernels.Gaussian(100.0), measure)
    variables = {
        "porosity": 0.2 + 0.03 * rock + 0.01 * layers,
        "permeability": transforms.Exp(-30 + 0.8 * rock),
        "facies": transforms.Classes(layers, [-0.5, 0.5]),
    }
    grid = Grid(y=Axis(0.0, 1.0, side), x=Axis(0.0, 1.0, side))
    terms = {"rock": rock, "layers": layers}
    return simulate(terms, grid, seed=1), simulate(variables, grid, seed=1)


def seconds(sim: Simulation) -> float:
    start = time.process_time()
    sim.to_xarray().compute(scheduler="synchronous")
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--side", type=int, default=4096)
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    print(f"| Noise | Two terms (s) | Three variables (s) | Ratio (target {TARGET}) | Range |")
    print("|---|---|---|---|---|")
    for name, measure in NOISES.items():
        sims = pair(measure, args.side)
        # The first round loads the compiled code.
        times = [[seconds(sim) for sim in sims] for _ in range(args.rounds + 1)][1:]
        terms, variables = map(statistics.median, zip(*times, strict=True))
        ratios = [after / before for before, after in times]
        ratio = f"{statistics.median(ratios):.2f} | {min(ratios):.2f}–{max(ratios):.2f}"
        print(f"| {name} | {terms:.2f} | {variables:.2f} | {ratio} |")


if __name__ == "__main__":
    main()
