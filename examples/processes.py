"""A Lévy process from its triplet, and fractional stable motions on one noise."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from dfield import Axis, Grid, Model, Step, kernels, measures, simulate


def main(folder, size=2000):
    grid = Grid(t=Axis(0, 1 / size, size + 1))
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")

    jumps = measures.Triplet(0.5, 0.05, lambda r: 0.5 * np.exp(-2 * np.abs(r)) / np.abs(r) ** 1.8)
    process = Model(kernels.LevyProcess(), jumps)
    paths = simulate(process, grid, method=Step(), seed=2, realizations=4).to_xarray()
    paths.field.plot.line(x="t", ax=left, lw=0.8, add_legend=False)
    left.set(title="Lévy process", ylabel="X(t)")

    for hurst in (0.5, 0.65, 0.75):
        motion = Model(kernels.FractionalMotion(hurst, alpha=1.7), measures.Stable(1.7))
        sim = simulate(motion, grid, seed=4)
        sim.to_xarray().field.plot(ax=right, lw=0.8, label=f"H = {hurst}")
    right.set(title="Linear fractional stable motion, α = 1.7", ylabel="X(t)")
    right.legend()
    figure.savefig(folder / "processes.png", dpi=90)


if __name__ == "__main__":
    main(Path())
