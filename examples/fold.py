"""Layers that follow a fold, and break off at a fault."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from dfield import Axis, Grid, Model, kernels, measures, simulate


def slope(t):
    """That of the beds, which lie on waves that fade with depth and are shifted past a fault."""
    shift = np.where(t["x"] > 680 + 0.35 * t["z"], 200, 0)
    return np.exp(t["z"] / 700) * np.cos((t["x"] + shift) / 90)


def main(folder, size=400):
    grid = Grid(z=Axis(0, -1, size), x=Axis(0, 1, 5 * size // 2))  # metres
    flat = kernels.Gaussian({"x": 24.0, "z": 4.0})
    beds = kernels.Varying(flat, angle=lambda t: np.degrees(np.arctan(slope(t))))
    sim = simulate(Model(beds, measures.Gaussian()), grid, seed=4)
    print(sim.plan)
    rock = sim.to_xarray().field / np.sqrt(sim.theory.variance())
    figure, axes = plt.subplots(figsize=(10, 4), layout="constrained")
    rock.plot.imshow(ax=axes, cmap="BrBG", vmin=-3, vmax=3)
    axes.set(aspect="equal")
    figure.savefig(folder / "fold.png", dpi=90)


if __name__ == "__main__":
    main(Path())
