"""A universal multifractal: the exponential of a stable field with β = −1, and its moments."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from dfield import Axis, Grid, Model, Step, kernels, measures, simulate, transforms

ALPHA, C1 = 1.6, 0.1
OUTER = 4096  # the largest scale, in cells


def scaling(q):
    """K(q): the mean of the q-th power grows as λ^K(q), for λ the outer scale over the inner."""
    return C1 * (q**ALPHA - q) / (ALPHA - 1)


def main(folder, size=1024):
    # The kernel is |2r|^(−1/α), so every octave of distance adds the same noise. Moments feel
    # its pole through the power α − 1, so that is what each cell averages.
    edges = np.arange(-OUTER, OUTER + 1)
    integral = ALPHA / 2 * np.sign(edges) * np.abs(2 * edges) ** (1 / ALPHA)
    weights = np.diff(integral) ** (1 / (ALPHA - 1))
    # With β = −1, ln E exp(qΛ) = (q·scale)^α / |cos(πα/2)| on a unit of length.
    scale = (C1 / (ALPHA - 1) * abs(np.cos(np.pi * ALPHA / 2))) ** (1 / ALPHA)
    generator = Model(kernels.Sampled(weights, 1.0), measures.Stable(ALPHA, -1.0, scale))
    flux = transforms.Exp(generator - C1 / (ALPHA - 1) * np.sum(weights**ALPHA))  # of mean 1
    grid = Grid(x=Axis(0, 1, size * OUTER))
    field = simulate(flux, grid, method=Step(cell=1.0), seed=1).to_xarray().field.values

    lengths, orders = 2 ** np.arange(3, 10), np.arange(0.25, 2.6, 0.25)
    means = [field.reshape(-1, length).mean(axis=1) for length in lengths]
    moments = np.array([[np.mean(mean**q) for q in orders] for mean in means])
    ratios = OUTER / lengths
    exponents = np.polyfit(np.log(ratios), np.log(moments), 1)[0]
    print(
        f"The mean is {field.mean():.2f}. K(2) is {exponents[7]:.3f}; theory gives {scaling(2):.3f}"
    )

    figure, (path, growth, law) = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
    path.plot(field[: 2 * OUTER], linewidth=0.5)
    path.set(title=f"α = {ALPHA}, C₁ = {C1}", xlabel="x")
    for q, moment in zip(orders[1::2], moments.T[1::2], strict=True):
        (dots,) = growth.loglog(ratios, moment, "o", markersize=4, label=f"q = {q:g}")
        growth.plot(ratios, moment[3] * (ratios / ratios[3]) ** scaling(q), color=dots.get_color())
    growth.set(title="Moments, and theory's slopes", xlabel="outer scale / length of the mean")
    growth.legend(ncols=3, fontsize=8)
    growth.margins(y=0.25)
    q = np.linspace(0, orders[-1])
    law.plot(q, scaling(q), color="black", label="theory")
    law.plot(orders, exponents, "o", label="measured")
    law.set(title="Moment scaling K(q)", xlabel="q")
    law.legend()
    figure.savefig(folder / "multifractal.png", dpi=80)


if __name__ == "__main__":
    main(Path())
