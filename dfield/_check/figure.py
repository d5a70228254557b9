"""A check's comparisons as a picture."""

import textwrap
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from dfield._picture import Picture

_COLOURS = {"pass": "#1b7837", "fail": "#b2182b", "inconclusive": "#8c6d00", "not checked": "#555"}


def draw(report: Any) -> Figure:
    """One row for a field, or for each variable."""
    rows = {f"{name} · ": own for name, own in report.variables.items()} or {"": report}
    counts = [len(own._by_quantity()) for own in rows.values()]
    heights = [max(4.8, 2 + 0.3 * count) if count else 1 for count in counts]
    figure = Picture((11, sum(heights)), layout="constrained")
    parts: Any = [figure]
    if report.variables:
        parts = figure.subfigures(len(rows), squeeze=False, height_ratios=heights).ravel()
    for part, (name, own) in zip(parts, rows.items(), strict=True):
        heading = textwrap.fill(f"{name}{own.verdict.upper()}: {own.reason}", 115)
        part.suptitle(heading, color=_COLOURS[own.verdict], fontsize=11, parse_math=False)
        if own.comparisons:
            _compare(part, own._by_quantity(), own.chances)
    return figure


def _compare(figure: Figure, quantities: dict[str, Any], chances: bool) -> None:
    """Left, the model and the field; right, each deviation against its margin."""
    curves, deviations = figure.subplots(1, 2, width_ratios=(5, 4))
    for number, rows in enumerate(quantities.values()):
        colour = colormaps["tab10"](number % 10)
        u, measured = [row.u for row in rows], np.array([row.measured for row in rows])
        expected, margin = np.array([row.expected for row in rows]), [row.margin for row in rows]
        curves.plot(u, expected, color=colour, linewidth=1)
        curves.errorbar(u, measured.real, np.real(margin), fmt="o", color=colour, markersize=4)
        heights = number + np.linspace(-0.25, 0.25, len(rows))
        real, imaginary = (
            (measured.real - expected) / np.real(margin),
            measured.imag / np.imag(margin),
        )
        deviations.plot(real, heights, "o", color=colour, markersize=4)
        if not chances:
            deviations.plot(imaginary, heights, "x", color=colour, markersize=4)
    curves.set_title("model (lines) and field (dots, with margins)", fontsize=10)
    curves.grid(alpha=0.25)
    _frame(deviations, list(quantities))
    if chances:
        curves.set(xlabel="level of the model's quantile", ylabel="share below it")
        deviations.set_title("at each level", fontsize=10)
        return
    curves.set(xscale="log", xlabel="frequency u", ylabel="|E exp(iuY)|", ylim=(0, 1.02))
    curves.xaxis.set_minor_formatter(NullFormatter())
    if np.ptp(np.log10(curves.get_xlim())) < 2.5:
        curves.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    curves.xaxis.set_major_formatter("{x:g}")


def _frame(axes: Axes, names: list[str]) -> None:
    reach = 1.1 * max(1.5, *np.abs(axes.dataLim.intervalx))
    axes.axvspan(-1, 1, color=_COLOURS["pass"], alpha=0.1, linewidth=0)
    axes.axvline(0, color="grey", linewidth=0.6)
    axes.set(xlim=(-reach, reach), ylim=(len(names) - 0.5, -0.5), xlabel="deviation / margin")
    axes.set_title("real (dots) and imaginary (crosses) parts", fontsize=10)
    axes.set_yticks(range(len(names)), names, fontsize=9, parse_math=False)
    for number, label in enumerate(axes.get_yticklabels()):
        label.set_color(colormaps["tab10"](number % 10))
