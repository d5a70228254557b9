"""Rain in space and time: cells on a gamma basis that drift with the wind, grow and fade."""

from pathlib import Path

import numpy as np
from matplotlib.colors import PowerNorm

from dfield import Axis, Grid, Model, Step, kernels, measures, simulate


def shower(lag):
    age = np.clip(lag["time"], 0, 2)  # hours
    distance = np.hypot(lag["x"] - 12 * age, lag["y"] - 5 * age)  # km
    return np.sin(np.pi * age / 2) ** 2 * np.maximum(1 - (distance / 10) ** 2, 0) ** 2


def main(folder, size=150):
    time = Axis("2024-06-01T12:00", np.timedelta64(10, "m"), 19, unit="hours")
    space = Axis(0, 1, size, attrs={"units": "km"})
    model = Model(
        kernels.Stationary(shower, radius={"time": 2, "y": 20, "x": 34}),
        measures.Gamma(shape=0.0012, rate=0.1),
    )
    sim = simulate(model, Grid(time=time, y=space, x=space), method=Step(rtol=0.15), seed=3)
    rain = sim.to_xarray().field.compute().rename("rain, mm/h")
    print(f"mean {float(rain.mean()):.2f} mm/h; theory gives {sim.theory.mean():.2f}")

    panels = rain[:12:3].plot.imshow(col="time", cmap="Blues", norm=PowerNorm(0.7, 0, 14), size=2.7)
    for axes, moment in zip(panels.axs.flat, rain.time[::3].dt.strftime("%H:%M"), strict=False):
        axes.set(title=moment.item(), aspect="equal")
    panels.fig.savefig(folder / "rain.png", dpi=90, bbox_inches="tight")


if __name__ == "__main__":
    main(Path())
