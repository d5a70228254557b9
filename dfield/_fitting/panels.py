"""Data against a fitted model, as a picture."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from dfield._fitting.diagnostics import Curve, Diagnostics
from dfield._picture import Picture


def draw(title: str, diagnostics: Diagnostics) -> Figure:
    figure = Picture((11, 4.6), layout="constrained")
    figure.suptitle(f"{title}: model (lines) and data (dots)", fontsize=11, parse_math=False)
    tails, lags = figure.subplots(1, 2)
    _tails(tails, diagnostics.quantiles)
    for number, curve in enumerate(diagnostics.dependence):
        _compare(lags, curve, number)
    lags.set(title="dependence", xlabel="lag", ylabel=diagnostics.measured)
    lags.set(xlim=(0, None), ylim=(0, None))
    if len(diagnostics.dependence) > 1:
        for text in lags.legend().get_texts():
            text.set_parse_math(False)
    return figure


def _compare(axes: Axes, curve: Curve, number: int) -> None:
    colour = colormaps["tab10"](number % 10)
    axes.plot(curve.x, curve.model, color=colour, linewidth=1, label=curve.label)
    axes.plot(curve.x, curve.data, "o", color=colour, markersize=4)
    axes.grid(alpha=0.25)


def _tails(axes: Axes, quantiles: Curve) -> None:
    _compare(axes, quantiles, 0)
    axes.set(title="marginal law", xscale="logit", xlabel="probability", ylabel="quantile")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(NullFormatter())
    sizes = np.abs(quantiles.data[quantiles.data != 0])
    if sizes.size and sizes.max() > 30 * (usual := float(np.quantile(sizes, 0.25))):
        axes.set_yscale("asinh", linear_width=usual)
