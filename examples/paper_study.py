"""The simulation study of Karcher, Scheffler and Spodarev (arXiv:0910.2625), run again.

Their ε = 1 was a limit on a loose bound, and here a tolerance limits the error itself; ε = 0.1 is
the starting point. Each method runs twice: with the kernel as a moving average, and as a
`General` kernel, for which every point has its own weights, as in the paper.
"""

import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from dfield import Axis, Grid, Model, Step, Wavelet, kernels, measures, simulate

KERNELS = {"Epanechnikov": kernels.Epanechnikov(1.0), "pyramid": kernels.Pyramid(1.0)}
ROUTES = [(Step, False), (Wavelet, False), (Step, True), (Wavelet, True)]


def label(method, general):
    return method.__name__ + (", general" if general else "")


def simulation(method, general, kernel=KERNELS["pyramid"], alpha=1.5, tol=0.1, m=50, **options):
    if general:
        profile = kernel.profile
        kernel = kernels.General(
            lambda t, x: profile({name: t[name] - x[name] for name in t}),
            lambda t: {name: (t[name] - 1, t[name] + 1) for name in t},
        )
    axis, count = Axis.linspace(-1, 1, m), options.pop("realizations", None)
    model, grid = Model(kernel, measures.Stable(alpha)), Grid(y=axis, x=axis)
    return simulate(model, grid, method=method(tol=tol, **options), seed=1, realizations=count)


def seconds(sim):
    start = time.perf_counter()
    sim.to_xarray().field.compute(scheduler="synchronous")
    return time.perf_counter() - start


def further(route, count, **options):
    """Milliseconds for each of many realisations, once the plan is made."""
    return 1e3 * seconds(simulation(*route, realizations=count, **options)) / count


def draw_fields(folder, m):
    figure, panels = plt.subplots(1, 4, figsize=(12, 2.5), layout="constrained")
    cases = [(name, method) for name in KERNELS for method in (Step, Wavelet)]
    for axes, (name, method) in zip(panels, cases, strict=True):
        field = simulation(method, False, KERNELS[name], m=m).to_xarray().field
        field.plot.imshow(ax=axes, cmap="viridis", center=False, cbar_kwargs={"label": ""})
        axes.set(xlabel="", ylabel="", aspect="equal")
        axes.set_title(f"{name}, {method.__name__}", fontsize=10)
    figure.savefig(folder / "study_fields.png", dpi=90)


def print_first_and_further(m, count):
    print("| Kernel | Method | First, ms | Further, ms |\n|---|---|---|---|")
    for name, kernel in KERNELS.items():
        for route in ROUTES:
            later = further(route, count, kernel=kernel, m=m)  # which also loads compiled code
            start = time.perf_counter()
            seconds(simulation(*route, kernel, m=m))
            first = 1e3 * (time.perf_counter() - start)
            print(f"| {name} | {label(*route)} | {first:.0f} | {later:.2g} |")


def draw_sweeps(folder, m, count, steps):
    few = max(m // 5, 2)
    sweeps = [  # the axis label, the option, its values from quick to slow, and what else is fixed
        ("α", "alpha", np.linspace(2, 0.8, steps), {"m": m}),
        ("ε", "tol", np.geomspace(0.3, 0.015, steps), {"m": m}),
        ("points per row", "m", np.linspace(m / 2, 1.5 * m, steps).astype(int), {}),
        (f"l ({few} × {few} points)", "extra_levels", range(steps), {"m": few}),
    ]
    figure, panels = plt.subplots(1, 4, figsize=(12, 3), layout="constrained", sharey=True)
    for axes, (name, option, values, fixed) in zip(panels, sweeps, strict=True):
        for colour, route in enumerate(ROUTES):
            if option != "extra_levels" or route[0] is Wavelet:
                times = [further(route, count, **fixed, **{option: value}) for value in values]
                axes.semilogy(values, times, "o-", color=f"C{colour}", label=label(*route))
        axes.set_xlabel(name)
    panels[1].set_xscale("log")
    panels[1].set_xticks([0.02, 0.05, 0.1, 0.2], ["0.02", "0.05", "0.1", "0.2"])
    panels[1].set_xticks([], minor=True)
    panels[0].set_ylabel("ms for a further realisation")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(folder / "study_sweeps.png", dpi=90)


def draw_terms(folder, steps):
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.3), layout="constrained", sharey=True)
    methods = {
        "Step": (Step, {}),
        "Wavelet": (Wavelet, {}),
        "Wavelet, l = 2": (Wavelet, {"extra_levels": 2}),
    }
    for axes, (name, kernel) in zip(panels, KERNELS.items(), strict=True):
        for title, (method, options) in methods.items():
            points = []
            for tol in np.geomspace(0.3, 0.01, steps):
                sim = simulation(method, False, kernel, tol=tol, m=3, **options)
                cells = np.count_nonzero(sim.weights(y=0, x=0))
                points.append((sim.plan.terms_kept or cells, sim.plan.error))
            axes.loglog(*zip(*points, strict=True), "o-", markersize=3, label=title)
        axes.set(title=name, xlabel="non-zero terms")
    panels[0].set_ylabel("error")
    panels[0].legend()
    figure.savefig(folder / "study_terms.png", dpi=90)


def main(folder, size=50):
    count, steps = 10 * size, max(size // 10, 1)
    draw_fields(folder, size)
    print_first_and_further(size, count)
    draw_sweeps(folder, size, count, steps)
    draw_terms(folder, size // 5)


if __name__ == "__main__":
    main(Path())
