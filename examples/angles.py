"""The convention for `angle`: degrees from x towards y, with sizes along the turned axes."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Arc

from dfield import Axis, Grid, Model, Step, kernels, measures, simulate


def weights(radius, angle, size):
    grid = Grid(**dict.fromkeys(sorted(radius, reverse=True), Axis(0, 1, 1)))
    kernel = kernels.Epanechnikov(radius, angle=angle)
    sim = simulate(Model(kernel, measures.Gaussian()), grid, method=Step(cell=6 / size))
    return sim.weights(**dict.fromkeys(radius, 0))


def main(folder, size=120):
    flat, solid = {"x": 3, "y": 1}, {"x": 3, "y": 1.6, "z": 0.7}
    views = [  # the angle, the plane shown, and the turn that is seen in it
        (flat, 30, "xy", 30, "2-D: from x towards y"),
        (solid, (30, 0, 0), "xy", 30, "about z: from x towards y"),
        (solid, (0, 30, 0), "xz", -30, "about y: from z towards x"),
        (solid, (0, 0, 30), "yz", 30, "about x: from y towards z"),
    ]
    figure, panels = plt.subplots(1, 4, figsize=(11, 3.3), layout="constrained")
    for axes, (radius, angle, plane, turn, words) in zip(panels, views, strict=True):
        seen = weights(radius, angle, size).max(set(radius) - set(plane))
        seen.where(seen > 0).plot.imshow(
            x=plane[0], y=plane[1], ax=axes, cmap="Blues", vmax=1.5, add_colorbar=False
        )
        axes.plot([3, 0, 3 * np.cos(np.radians(turn))], [0, 0, 3 * np.sin(np.radians(turn))], "k")
        axes.add_patch(Arc((0, 0), 4, 4, theta1=min(turn, 0), theta2=max(turn, 0)))
        axes.set(xlim=(-3.2, 3.2), ylim=(-3.2, 3.2), aspect="equal")
        axes.set_title(f"angle={angle}\n{words}", fontsize=10)
    figure.savefig(folder / "angles.png", dpi=90)


if __name__ == "__main__":
    main(Path())
