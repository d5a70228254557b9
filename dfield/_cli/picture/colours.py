"""The colours of a variable's panels, and the bar that explains them."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Colormap, FuncNorm, ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from dfield._arrays import Floats
from dfield._cli.picture.scale import Scale, fit_scale
from dfield._cli.picture.words import axis_label, plain

_MISSING = "#9a9a9a"
#: A field without negative values shows its zeros in white if they are this share of it.
_MANY_ZEROS = 0.1
#: Colours of Matplotlib's tab10 that come before its grey, which would look like a missing chunk.
_DISTINCT = 7
_NAMED = 20


def colour_values(
    figure: Figure, field: xr.DataArray, values: Floats, name: str | None, linear: bool
) -> None:
    finite = values[np.isfinite(values)]
    zeros = finite.any() and finite.min() == 0 and finite.size * _MANY_ZEROS <= (finite == 0).sum()
    scale = fit_scale(finite[finite > 0] if zeros else finite, linear=linear)
    cmap = colormaps[name or ("RdBu_r" if scale.two_sided else "magma")]
    extend = "both" if scale.two_sided else "max" if scale.high > scale.centre else "min"
    notes = ["asinh scale"] * (scale.width is not None)
    if zeros:
        # The scale starts just above 0, and far enough from it that rounding keeps the two apart.
        scale = Scale(1e-12 * scale.high, 0.0, scale.high, scale.width)
        cmap = colormaps[name or "viridis_r"].with_extremes(under="white")
        extend, notes = "both", [*notes, "0 is white"]
    norm = Normalize(scale.low, scale.high)
    if scale.width is not None:
        norm = FuncNorm((scale.forward, scale.inverse), scale.low, scale.high)
    bar = _paint(figure, cmap, norm, extend)
    bar.set_label(axis_label(field) + f" ({', '.join(notes)})" * bool(notes))
    if scale.width is not None:
        bar.set_ticks(scale.ticks(), labels=scale.tick_labels())
        bar.ax.yaxis.set_minor_locator(NullLocator())


def colour_classes(figure: Figure, field: xr.DataArray, count: int, name: str | None) -> None:
    """One colour for each class, which the CF attribute `flag_meanings` may name."""
    given = colormaps[name or ("tab10" if count <= _DISTINCT else "viridis")]
    listed = given.N <= _NAMED and count <= given.N
    colours = given(np.arange(count) if listed else np.linspace(0, 1, count))
    bar = _paint(figure, ListedColormap(colours), Normalize(-0.5, count - 0.5), "neither")
    bar.set_label(axis_label(field))
    meanings = field.attrs.get("flag_meanings", "")
    words = meanings if isinstance(meanings, list) else str(meanings).split()
    if len(words) == count <= _NAMED:
        bar.set_ticks(range(count), labels=[plain(word, 24) for word in words])
    else:
        bar.set_ticks(MaxNLocator(integer=True))


def _paint(figure: Figure, cmap: Colormap, norm: Normalize, extend: str) -> Colorbar:
    """Give all panels one colour scale, and show it."""
    cmap = cmap.with_extremes(bad=_MISSING)
    for axes in figure.axes:
        for artist in [*axes.images, *axes.collections]:
            artist.set(cmap=cmap, norm=norm)
    return figure.colorbar(ScalarMappable(norm, cmap), ax=figure.axes, extend=extend, pad=0.02)
