"""What the kernel and the measure each do: three of one, against four of the other."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from dfield import Axis, Grid, Model, kernels, measures, simulate

KERNELS = {
    "Gaussian(3)": kernels.Gaussian(3.0),
    "Exponential(4)": kernels.Exponential(4.0),
    'Pyramid({"y": 4, "x": 16},\nangle=30)': kernels.Pyramid({"y": 4.0, "x": 16.0}, angle=30),
}
MEASURES = {
    "Gaussian()": measures.Gaussian(),
    "Stable(1.5)": measures.Stable(1.5),
    "Gamma(0.01)": measures.Gamma(0.01),
    "Poisson(0.002)": measures.Poisson(0.002),
}


def main(folder, size=200):
    axis = Axis(0.0, 0.5, size)
    figure, panels = plt.subplots(3, 4, figsize=(10, 7.7), layout="constrained")
    for row, (kernel_name, kernel) in zip(panels, KERNELS.items(), strict=True):
        for panel, (measure_name, measure) in zip(row, MEASURES.items(), strict=True):
            sim = simulate(Model(kernel, measure), Grid(y=axis, x=axis), seed=4)
            field = sim.to_xarray().field.values
            # Each panel has its own scale, on which white is 0.
            limit = np.quantile(abs(field), 0.998)
            panel.imshow(field, origin="lower", cmap="RdBu_r", vmin=-limit, vmax=limit)
            panel.set(xticks=[], yticks=[], title=measure_name if panel in panels[0] else "")
        row[0].set_ylabel(kernel_name, size="large")
    figure.suptitle("measures")
    figure.supylabel("kernels")
    figure.savefig(folder / "ingredients.png", dpi=80)


if __name__ == "__main__":
    main(Path())
