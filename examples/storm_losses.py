"""Yearly storm losses over a portfolio: each storm is a point of a compound Poisson measure."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy import stats

from dfield import Exact, Model, Points, kernels, measures, simulate


def main(folder, size=2000):
    rng = np.random.default_rng(1)
    towns = rng.uniform(0, [500, 300], (12, 2))  # km
    x, y = (towns[rng.integers(12, size=size)] + rng.normal(0, 14, (size, 2))).T
    insured = xr.DataArray(rng.lognormal(0, 0.6, size), dims="point")

    # A storm damages a swath; its mark is the share of value lost at its centre.
    swath = kernels.Epanechnikov({"x": 120, "y": 30}, angle=20)
    storms = measures.CompoundPoisson(2e-5, stats.lognorm(1.1, scale=0.004))  # a km² and year
    houses = Points(y=y, x=x)
    sim = simulate(Model(swath, storms), houses, method=Exact(), seed=7, realizations=5 * size)

    damage = sim.to_xarray().field.rename(realization="year")
    loss = (100 * (damage * insured).sum("point") / insured.sum()).compute()
    print(loss.quantile([0.9, 0.99, 0.995]).to_series().rename("loss, % of the portfolio"))

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    worst = 100 * damage.isel(year=int(loss.argmax("year")))
    dots = left.scatter(x, y, c=worst, s=6, cmap="plasma")
    figure.colorbar(dots, label="damage, %")
    left.set(title="The worst year", xlabel="x, km", ylabel="y, km", aspect="equal")
    periods = np.geomspace(2, loss.size / 5)
    right.semilogx(periods, loss.quantile(1 - 1 / periods))
    right.set(title="Tail quantiles", xlabel="return period, years", ylabel="loss, % of portfolio")
    figure.savefig(folder / "storm_losses.png", dpi=90)


if __name__ == "__main__":
    main(Path())
