"""One stable field over four orders of magnitude: each grid zooms into the same realisation."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from dfield import Axis, Grid, Model, Multiscale, kernels, measures, simulate


def main(folder, size=320):
    model = Model(kernels.FractionalField(hurst=0.6, alpha=1.8), measures.Stable(1.8))
    method = Multiscale(rtol=0.1)
    centre = {"y": 2.0**21, "x": 3 * 2.0**20}
    steps = [2.0**k for k in (14, 11, 8, 6, 3, 0)]
    figure, panels = plt.subplots(2, 3, figsize=(12, 8.4), layout="constrained")
    for panel, step, finer in zip(panels.flat, steps, [*steps[1:], None], strict=True):
        axes = {name: Axis(at - size // 2 * step, step, size) for name, at in centre.items()}
        field = simulate(model, Grid(**axes), method=method, seed=4).to_xarray().field.values
        half, (low, high) = size * step / 2, np.quantile(field, [0.002, 0.998])
        extent = (-half, half, -half, half)
        panel.imshow(field, cmap="terrain", origin="lower", extent=extent, vmin=low, vmax=high)
        panel.set(title=f"{size * step:,.0f} units across", xticks=[], yticks=[])
        if finer:
            side = size * finer
            panel.add_patch(plt.Rectangle((-side / 2, -side / 2), side, side, fill=False))
    figure.savefig(folder / "zoom.png", dpi=80)


if __name__ == "__main__":
    main(Path())
