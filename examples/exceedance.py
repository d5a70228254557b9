"""From a table of rain gauges to maps of the chance that a threshold was exceeded."""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import dfield
from dfield import Axis, Grid, Model, Observations, Points, kernels, measures, transforms

THRESHOLDS = [0.0, 10.0]  # mm


def write_gauges(path, count):
    """A day's rain at made-up stations, saved as a spreadsheet in Europe would save it."""
    weather = Model(kernels.Matern(1.5, 14.0), measures.Gaussian())
    north, east = np.random.default_rng(1).uniform(0, 100, (2, count)).round(1)
    rain = transforms.Positive(2 + 3 * weather, power=1.5)
    values = dfield.simulate(rain, Points(y=north, x=east), seed=3).to_xarray().field.values
    values[::25] = np.nan
    table = pd.DataFrame({"north_km": north, "east_km": east, "rain_mm": values.round(2)})
    table.to_csv(path, sep=";", decimal=",", index=False)


def main(folder, size=100):
    with tempfile.TemporaryDirectory() as inbox:
        write_gauges(path := Path(inbox, "gauges.csv"), 3 * size // 2)
        axes = {"y": "north_km", "x": "east_km"}
        gauges = Observations.from_table(path, value="rain_mm", axes=axes)
    found = dfield.fit(gauges)
    print(found)
    axis = Axis.linspace(0, 100, size + 1)
    sim = dfield.simulate(
        found.model, Grid(y=axis, x=axis), given=gauges, realizations=2 * size, seed=1
    )
    rain = sim.to_xarray().field.compute()

    figure, panels = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained", sharey=True)
    rain[0].plot.imshow(ax=panels[0], cmap="Blues", cbar_kwargs={"label": "mm"})
    panels[0].set_title("One realisation")
    for panel, threshold in zip(panels[1:], THRESHOLDS, strict=True):
        chance = (rain > threshold).mean("realization").rename("chance")
        chance.plot.imshow(ax=panel, cmap="viridis", vmin=0, vmax=1)
        colours = np.where(gauges.values > threshold, "white", "black")
        where = gauges.points.coordinates
        panel.scatter(where["x"], where["y"], 12, colours, edgecolors="grey", linewidths=0.5)
        panel.set(title=f"More than {threshold:g} mm (white gauges had it)", ylabel="")
    figure.savefig(folder / "exceedance.png", dpi=70)


if __name__ == "__main__":
    main(Path())
