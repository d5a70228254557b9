"""The time that three variables take, beside that of the two terms that they share.

python -m benchmarks.variables [--side 4096] [--rounds 5]
"""

import argparse
import statistics
import time

from benchmarks.ours import cube
from benchmarks.tables import table
from dfield import Model, Simulation, kernels, measures, simulate, transforms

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
    grid = cube(2, side)
    terms = {"rock": rock, "layers": layers}
    return simulate(terms, grid, seed=1), simulate(variables, grid, seed=1)


def seconds(sim: Simulation) -> float:
    start = time.process_time()
    sim.to_xarray().compute(scheduler="synchronous")
    return time.process_time() - start


def row(noise: str, side: int, rounds: int) -> list[object]:
    sims = pair(NOISES[noise], side)
    # The first round loads the compiled code.
    times = [[seconds(sim) for sim in sims] for _ in range(rounds + 1)][1:]
    ratios = [after / before for before, after in times]
    medians = (f"{statistics.median(each):.2f}" for each in (*zip(*times, strict=True), ratios))
    return [noise, *medians, f"{min(ratios):.2f}–{max(ratios):.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--side", type=int, default=4096)
    parser.add_argument("--rounds", type=int, default=5)
    args = parser.parse_args()
    header = ["Noise", "Two terms, s", "Three variables, s", "Ratio", "Range"]
    table("Three variables", header, (row(name, args.side, args.rounds) for name in NOISES))


if __name__ == "__main__":
    main()
