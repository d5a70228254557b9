"""Two rocks with one Matérn covariance: Gaussian, and NIG with its rare, sharp inclusions."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from dfield import Axis, Grid, Model, Step, kernels, measures, simulate


def main(folder, size=500):
    grid = Grid(z=Axis(0, -0.2, size), x=Axis(0, 0.2, size))  # metres
    bedding = kernels.Matern(nu=2.0, length={"x": 3.0, "z": 0.9}, angle=12)
    bases = {  # both have mean 0 and variance 1 on a unit of area
        "Gaussian": measures.Gaussian(),
        "NIG": measures.NormalInverseGaussian(alpha=0.05, beta=0.0, delta=0.05, mu=0.0),
    }
    figure, (*maps, law) = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
    for axes, (name, basis) in zip(maps, bases.items(), strict=True):
        sim = simulate(Model(bedding, basis), grid, method=Step(), seed=5)
        rock = sim.to_xarray().field.compute()
        print(f"{name}: variance {float(rock.var()):.2f}; theory gives {sim.theory.variance():.2f}")
        rock.plot.imshow(ax=axes, cmap="BrBG", vmin=-3, vmax=3, add_colorbar=name == "NIG")
        axes.set(title=name, aspect="equal")
        law.hist(
            rock.values.ravel(), np.linspace(-9, 9, 91), density=True, histtype="step", label=name
        )
    law.set(title="Marginal densities", xlabel="field", yscale="log")
    law.legend()
    figure.savefig(folder / "rock.png", dpi=90)


if __name__ == "__main__":
    main(Path())
