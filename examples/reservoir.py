"""Porosity, the permeability that follows it, and facies: three variables on two shared terms."""

from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.colors import ListedColormap, LogNorm

from dfield import Axis, Grid, Model, Nugget, kernels, measures, simulate, transforms

FACIES = {"shale": "#4d4d4d", "silt": "#b5835a", "sand": "#f2d479"}


def main(folder, size=150):
    grid = Grid(z=Axis(0, -0.2, size), x=Axis(0, 0.3, 2 * size))  # metres
    beds = Model(kernels.Matern(2.0, {"x": 8.0, "z": 0.8}, angle=4), measures.Gaussian())
    grain = Model(kernels.Matern(2.0, {"x": 1.5, "z": 0.6}), measures.Gaussian())
    porosity = 0.22 + 0.035 * beds + Nugget(2e-5) + (lambda t: 0.001 * t["z"])
    variables = {
        "porosity": porosity,
        "permeability": transforms.Exp(40 * porosity - 4 + 0.5 * grain),
        "facies": transforms.Classes(beds, beds.theory(grid).quantile([0.25, 0.6])),
    }
    sim = simulate(variables, grid, seed=4, attrs={"permeability": {"units": "mD"}})
    rock = sim.to_xarray().compute()

    figure, panels = plt.subplots(2, 2, figsize=(11, 4.8), layout="constrained")
    pores, flow, kinds, cross = panels.flat
    colours = ListedColormap(list(FACIES.values()))
    rock.porosity.plot.imshow(ax=pores, cmap="cividis")
    rock.permeability.plot.imshow(ax=flow, cmap="magma", norm=LogNorm())
    image = rock.facies.plot.imshow(ax=kinds, cmap=colours, vmin=-0.5, vmax=2.5)
    image.colorbar.set_ticks(range(3), labels=FACIES)
    some = rock.thin(4)
    cross.scatter(some.porosity, some.permeability, 3, some.facies, cmap=colours, vmin=0, vmax=2)
    cross.set(xlabel="porosity", ylabel="permeability [mD]", yscale="log")
    figure.savefig(folder / "reservoir.png", dpi=70)


if __name__ == "__main__":
    main(Path())
