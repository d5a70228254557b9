"""Paths, maps and scattered points on a Matplotlib figure."""

import math
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from matplotlib import colormaps, dates
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from dfield._arguments import choice
from dfield._arrays import Floats
from dfield._cli.picture.colours import colour_classes, colour_values
from dfield._cli.picture.marks import mark_observations
from dfield._cli.picture.meshes import corners, is_folded, is_torn
from dfield._cli.picture.scale import Scale
from dfield._cli.picture.selection import CLASSES, MAX_SCATTERED, View
from dfield._cli.picture.words import (
    axis_label,
    date_label,
    holds_dates,
    model_title,
    plain,
    stored_calendar,
)
from dfield._geometry.dates import from_ticks, ticks_per
from dfield._graph.job import REALIZATION
from dfield._storage.reading import UNFINISHED_ADVICE

_PIXELS = 1024
_PATH_BINS = 3000
#: The side, in points, of the close-up beside a map that has far more points than pixels.
_DETAIL = 512
#: A path's axis is compressed once its range is this many times that of its middle half.
_PATH_RANGE = 200.0
_FAINT = "#555555"


def draw(
    *views: View, title: str | None = None, cmap: str | None = None, linear: bool = False
) -> Figure:
    """The picture of one view of each variable, headed by the model and by what was left out."""
    if cmap is not None and cmap not in colormaps:
        choice("--cmap", cmap, ["viridis", "magma", "cividis", "gray", "RdBu_r", "coolwarm"])
    figure = Figure(layout="compressed")
    view, count = views[0], len(views)
    columns = 1 if _is_path(view) else count if count <= 3 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    parts: Any = [figure] if count == 1 else figure.subfigures(rows, columns, squeeze=False).flat
    drawn = [_variable(part, one, cmap, linear) for part, one in zip(parts, views, strict=False)]
    if count > 1:
        # Each part has asked for the size that it would have alone.
        figure.set_size_inches(figure.get_size_inches() * (columns, rows) * 0.7)
        figure.set_layout_engine("constrained")
    notes = list(dict.fromkeys(note for own, _ in drawn for note in own))
    field, whole = view.field, all(written for _, written in drawn)
    sizes = [size for dim, size in view.dataset[field.name].sizes.items() if dim != REALIZATION]
    notes = [f"{' × '.join(f'{size:,}' for size in sizes)} points", *view.notes, *notes]
    if REALIZATION in view.dataset.dims and field.sizes[REALIZATION] == 1:
        notes.append(f"realisation {field[REALIZATION].item()}")
    notes.append(f"seed {view.dataset.attrs.get('seed')}")
    names = [str(one.field.name) for one in views]
    heading = plain(model_title(view.dataset, names) if title is None else title)
    if flaw := view.flaw or (None if whole else UNFINISHED_ADVICE):
        warnings.warn(flaw, stacklevel=2)
        heading = f"{'UNFINISHED' if flaw == UNFINISHED_ADVICE else 'DAMAGED'} STORE · {heading}"
    figure.suptitle(heading, fontsize=12, fontweight="bold")
    figure.supxlabel(plain(" · ".join(notes), 160), fontsize=9, color=_FAINT)
    return figure


def _is_path(view: View) -> bool:
    return view.field.ndim == 2 and len(view.places) < 2


def _variable(figure: Figure, view: View, cmap: str | None, linear: bool) -> tuple[list[str], bool]:
    """Draws it; gives notes, and whether all that it shows has been written."""
    field, places = view.field, view.places
    if _is_path(view):
        notes, written = _paths(figure, field, places, linear)
        return notes + mark_observations(figure, view, path=True), written
    if len(places) < 2:
        values, notes = _maps(figure, field)
    else:
        values, notes = (_scattered if field.ndim == 2 else _cells)(figure, field, places)
    if CLASSES in field.encoding:
        count = max(field.encoding[CLASSES], int(np.nanmax(values, initial=0)) + 1)
        colour_classes(figure, field, count, cmap)
    else:
        colour_values(figure, field, values, cmap, linear)
    return notes + mark_observations(figure, view, path=False), not np.isnan(values).any()


def _paths(
    figure: Figure, field: xr.DataArray, scattered: list[str], linear: bool
) -> tuple[list[str], bool]:
    figure.figure.set_size_inches(10, 4.2)
    axes = figure.subplots()
    along = field[scattered[0] if scattered else field.dims[1]]
    # Each bin keeps its least and its greatest value, so that no spike is lost.
    count = 1 if scattered else math.ceil(along.size / _PATH_BINS)
    ends = dask.compute(*(_pooled(field, pool, [count]) for pool in (np.min, np.max)))
    values = np.stack(ends, axis=-1).reshape(field.shape[0], -1)
    places = np.repeat(_numbers(along[count // 2 :: count][: ends[0].shape[1]]), 2)
    style: dict[str, Any] = {"linewidth": 0.9 if count == 1 else 0.5, "alpha": 0.9}
    # An uneven axis is still a path, if its labels are in order.
    ordered = along.name in field.dims and abs(np.sign(np.diff(places)).sum()) == along.size - 1
    if (scattered and not ordered) or along.size == 1:
        style = {"linestyle": "", "marker": ".", "markersize": 4}
    for number, path in zip(field[REALIZATION].values, values, strict=True):
        axes.plot(places, path, label=str(number), **style)
    if len(values) > 1:
        axes.legend(title="realisation", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    if places[0] != places[-1] and not scattered:
        axes.set_xlim(places.min(), places.max())
    notes = [f"the range of every {count:,} points"] if count > 1 else []
    if not linear and _compress(axes, values[np.isfinite(values)]):
        notes.append("asinh scale")
    _label(axes.xaxis, along)
    axes.set_ylabel(axis_label(field))
    if CLASSES in field.encoding:
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
    return notes, not np.isnan(values).any()


def _compress(axes: Axes, values: Floats) -> bool:
    if not values.size:
        return False
    low, lower, centre, upper, high = np.quantile(values, [0, 0.25, 0.5, 0.75, 1]).astype(float)
    if not 1e-12 * (high - low) < upper - lower < (high - low) / _PATH_RANGE:
        return False
    scale = Scale(low, centre, high, upper - lower)
    axes.set_yscale("function", functions=(scale.forward, scale.inverse))
    axes.set_ylim(*scale.inverse(1.05 * scale.forward([low, high])))
    axes.set_yticks(scale.ticks(), scale.tick_labels())
    return True


def _maps(figure: Figure, field: xr.DataArray) -> tuple[Floats, list[str]]:
    count, *shape = field.shape
    pixels = _PIXELS if count == 1 else _PIXELS // 2
    factors = [math.ceil(size / pixels) for size in shape]
    values, pooled = _coarse(field, factors)
    left, right, bottom, top = extent = _extent(field, factors)
    ratio = abs((top - bottom) / (right - left))
    true_shape = _keeps_shape(field, field.dims, ratio)
    close_up = count == 1 and true_shape and 0.5 < ratio < 2 and min(shape) >= 4 * _DETAIL
    panels = _panels(figure, field, ratio if true_shape else 0.6, close_up)
    for axes, image in zip(panels, values, strict=False):
        _image(axes, image, extent, field, true_shape)
    if close_up:
        middle = [slice((size - _DETAIL) // 2, (size + _DETAIL) // 2) for size in shape]
        detail = field[(slice(None), *middle)]
        _image(panels[1], detail.values[0], _extent(detail, [1, 1]), detail, true_shape)
        panels[1].set_ylabel("")
        (left, right), (bottom, top) = panels[1].get_xlim(), panels[1].get_ylim()
        frame = [left, right, right, left, left], [bottom, bottom, top, top, bottom]
        panels[0].plot(*frame, color="black", linewidth=1.2)
        return values, [f"left: {pooled}", "right: the marked square in full"]
    return values, [pooled] if max(factors) > 1 else []


def _cells(figure: Figure, field: xr.DataArray, places: list[str]) -> tuple[Floats, list[str]]:
    """A map of two dimensions in which each point has its own place."""
    for name in places:
        if field[name].ndim == 1:
            field = field.sortby(name) if (np.diff(_numbers(field[name])) < 0).any() else field
    factors = [math.ceil(size / (_PIXELS // 2)) for size in field.shape[1:]]
    y, x = (_spread(field, name) for name in places)
    sample = tuple(slice(None, None, factor) for factor in factors)
    torn = any(is_torn(_numbers(field[name])) for name in places if field[name].ndim == 2)
    if torn or is_folded(x[sample], y[sample]):
        stride = math.ceil(math.sqrt(field.size / MAX_SCATTERED))
        values, notes = _scattered(figure, field[:, ::stride, ::stride], places)
        return values, notes + [f"one point in {stride} × {stride}"] * (stride > 1)
    values, pooled = _coarse(field, factors)
    y, x = (corners(_block_means(centres, factors)) for centres in (y, x))
    ratio = np.ptp(y) / np.ptp(x)
    true_shape = _keeps_shape(field, places, ratio)
    for axes, image in zip(
        _panels(figure, field, ratio if true_shape else 0.6), values, strict=True
    ):
        axes.pcolormesh(x, y, image, rasterized=True)
        axes.set_aspect("equal" if true_shape else "auto")
        _label(axes.yaxis, field[places[0]])
        _label(axes.xaxis, field[places[1]])
    return values, [pooled] if max(factors) > 1 else []


def _keeps_shape(field: xr.DataArray, axes: Iterable[Any], ratio: float) -> bool:
    """Whether a map that is `ratio` times as high as wide is drawn to one scale."""
    return 1 / 8 <= ratio <= 4 and not any(holds_dates(field[name]) for name in axes)


def _spread(field: xr.DataArray, name: str) -> Floats:
    """A coordinate at every point of one realisation, as a view that takes no memory."""
    sizes = {dim: field.sizes[dim] for dim in field.dims[1:]}
    return xr.Variable(field[name].dims, _numbers(field[name])).set_dims(sizes).values


def _block_means(values: Floats, factors: list[int]) -> Floats:
    return da.chunk.coarsen(_mean, values, dict(enumerate(factors)), trim_excess=True)


def _scattered(figure: Figure, field: xr.DataArray, places: list[str]) -> tuple[Floats, list[str]]:
    *others, vertical, horizontal = places
    values = field.values.reshape(len(field), -1)
    size = float(np.clip(60_000 / field.size, 1, 40))
    for axes, marks in zip(_panels(figure, field, 0.85), values, strict=True):
        # The extremes go on top, where the crowd cannot hide them.
        order = np.argsort(np.nan_to_num(np.abs(marks - np.median(marks))))
        x, y = (_spread(field, name).ravel()[order] for name in (horizontal, vertical))
        axes.scatter(x, y, size, marks[order], linewidths=0, plotnonfinite=True, rasterized=True)
        axes.set_facecolor("#dcdcdc")
        _label(axes.xaxis, field[horizontal])
        _label(axes.yaxis, field[vertical])
    return values, [f"seen along {', '.join(others)}"] if others else []


def _panels(figure: Figure, field: xr.DataArray, ratio: float, extra: bool = False) -> list[Axes]:
    """One for each realisation, each `ratio` times as high as wide."""
    count = field.sizes[REALIZATION] + extra
    columns = min(count, math.ceil(math.sqrt(count * 1.5 * ratio) - 0.5) or 1)
    rows = math.ceil(count / columns)
    width = min(6.5 if ratio > 0.5 else 10, 10.4 / columns, 9 / rows / ratio)
    figure.figure.set_size_inches(columns * width + 1.9, rows * (width * ratio + 0.5) + 0.7)
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    if field.sizes[REALIZATION] > 1:
        for axes, number in zip(panels, field[REALIZATION].values, strict=True):
            axes.set_title(f"realisation {number}", fontsize=10)
    return panels


def _image(axes: Axes, image: Floats, extent: Any, field: xr.DataArray, true_shape: bool) -> None:
    aspect: Any = "equal" if true_shape else "auto"
    axes.imshow(image, origin="lower", extent=extent, aspect=aspect, interpolation_stage="rgba")
    # Coordinates rise to the right and upwards, whichever way the store runs.
    axes.set(xlim=sorted(extent[:2]), ylim=sorted(extent[2:]))
    _label(axes.yaxis, field[field.dims[1]])
    _label(axes.xaxis, field[field.dims[2]])


def _coarse(field: xr.DataArray, factors: list[int]) -> tuple[Floats, str]:
    """One value for each block, and in words which. Classes have no mean."""
    pool, words = (_first, "one point in") if CLASSES in field.encoding else (_mean, "means of")
    return _pooled(field, pool, factors).compute(), f"{words} {factors[0]} × {factors[1]}"


def _first(blocks: Any, axis: Any = ()) -> Any:
    return blocks[tuple(0 if k in axis else slice(None) for k in range(blocks.ndim))]


def _pooled(field: xr.DataArray, pool: Any, factors: list[int]) -> da.Array:
    """Blocks of points reduced chunk by chunk; less than one block is lost at the far edge."""
    return da.coarsen(pool, field.data, dict(enumerate(factors, start=1)), trim_excess=True)


def _mean(blocks: Any, axis: Any = None) -> Any:
    return np.mean(blocks, axis=axis, dtype=np.float64)  # float32 could overflow in the sum


def _extent(field: xr.DataArray, factors: list[int]) -> tuple[float, ...]:
    """The outer edges of the pooled image: left, right, bottom, top."""
    edges: list[float] = []
    for dim, factor in zip(field.dims[:0:-1], factors[::-1], strict=True):
        size = field.sizes[dim]
        first, last = _numbers(field[dim][[0, -1]])
        step = (last - first) / (size - 1)
        edges += [first - step / 2, first + (size - size % factor - 0.5) * step]
    return tuple(edges)


def _numbers(coordinate: xr.DataArray) -> Floats:
    values = coordinate.values
    if calendar := stored_calendar(coordinate):
        return values / ticks_per("days", calendar)
    return dates.date2num(values) if values.dtype.kind == "M" else values.astype(float)


def _label(axis: Axis, coordinate: xr.DataArray) -> None:
    axis.set_label_text(axis_label(coordinate))
    axis.set_tick_params(labelsize=9)
    if coordinate.dtype.kind == "M":
        axis.set_major_locator(locator := dates.AutoDateLocator())
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif calendar := stored_calendar(coordinate):
        # Matplotlib knows one calendar, so ticks go on round numbers of days.
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2.5, 5, 10]))
        axis.set_major_formatter(FuncFormatter(lambda days, _: _day_label(days, calendar)))


def _day_label(days: float, calendar: str) -> str:
    date = from_ticks(round(days * 86_400) * ticks_per("seconds", calendar), calendar)[()]
    return date_label(date).removesuffix(" 00:00").replace(" ", "\n")


def check_target(path: Path) -> None:
    """Refuse a file that cannot be written before a large store is read for it."""
    formats = [f".{name}" for name in FigureCanvasBase.get_supported_filetypes()]
    choice(f"the ending of {path}", path.suffix.lower(), formats)
    path.parent.mkdir(parents=True, exist_ok=True)


def save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=150, bbox_inches="tight", pad_inches=0.15)
