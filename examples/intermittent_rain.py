"""Rain with a given wet fraction and distribution, from a Gaussian and from a gamma field."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm
from scipy import stats

from dfield import Axis, Grid, Model, kernels, measures, simulate, transforms

WET, RATE = 0.3, stats.gamma(0.7, scale=4)  # the rate where it rains, in mm/h


def main(folder, size=400):
    # A gauge's record would serve as well: the zeros in a sample keep their share.
    count = round(20_000 * WET)
    gauge = np.r_[np.zeros(20_000 - count), RATE.ppf((np.arange(count) + 0.5) / count)]
    bands = kernels.Matern(nu=2.0, length={"x": 9.0, "y": 4.0}, angle=30)
    bases = {"Gaussian": measures.Gaussian(), "gamma": measures.Gamma(0.02)}
    rains = {name: transforms.Marginal(Model(bands, basis), gauge) for name, basis in bases.items()}
    grid = Grid(y=Axis(0, 1, size), x=Axis(0, 1, size))  # kilometres
    fields = simulate(rains, grid, seed=2).to_xarray().compute()

    figure, (*maps, law) = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
    rates = np.linspace(0, 20, 21)
    law.semilogy(rates, WET * RATE.sf(rates), color="black", label="wanted")
    for axes, (name, rain) in zip(maps, fields.items(), strict=True):
        image = rain.where(rain > 0).plot.imshow(
            ax=axes, cmap="YlGnBu", norm=LogNorm(0.05, 30), add_colorbar=False
        )
        axes.set(title=f"{name} noise: {float((rain > 0).mean()):.0%} wet", aspect="equal")
        law.plot(rates, [float((rain > rate).mean()) for rate in rates], ".", label=name)
    figure.colorbar(image, label="mm/h", extend="both")
    law.set(title="Chance of a higher rate", xlabel="mm/h")
    law.legend()
    figure.savefig(folder / "intermittent_rain.png", dpi=80)


if __name__ == "__main__":
    main(Path())
