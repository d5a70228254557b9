"""Which part of a store a picture shows. The part is bounded, whatever the store's size."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import xarray as xr

from dfield._arguments import choice
from dfield._cli.picture.meshes import seen_by
from dfield._cli.picture.words import class_count, date_label
from dfield._geometry.dates import decoded, is_dated
from dfield._graph.job import FIELD, REALIZATION
from dfield._storage.reading import advice, chunk_sizes, coordinate_fault, flaw, template_axes

MAX_READ_VALUES = 2**29
MAX_READ_CHUNKS = 2048
MAX_SCATTERED = 200_000
MAX_PANELS = 12
_PATHS = 5
#: In the encoding of a view of classes, how many there are.
CLASSES = "classes"


@dataclass(frozen=True)
class View:
    """`field` is lazy, with realisations first and then one or two dimensions."""

    field: xr.DataArray
    dataset: xr.Dataset
    #: What was left out, in words.
    notes: list[str]
    #: What is known to be wrong with the store before any of the field is read.
    flaw: str | None
    #: The coordinates that place points which are on no grid, the horizontal one last.
    places: list[str]


def choose_views(
    dataset: xr.Dataset, at: Mapping[str, int | slice], variables: Sequence[str] = ()
) -> list[View]:
    """The same part of each of these variables; by default, of all."""
    stored = [str(name) for name in dataset.data_vars]
    names = [choice("--variable", name, stored) for name in dict.fromkeys(variables)] or stored
    if len(names) > MAX_PANELS:
        raise ValueError(
            f"a picture holds at most {MAX_PANELS} variables; choose among {stored} with --variable"
        )
    return [choose_view(dataset, at, name) for name in names]


def choose_view(dataset: xr.Dataset, at: Mapping[str, int | slice], variable: str = FIELD) -> View:
    """The last two axes that `at` leaves free, through the middle of the others."""
    field = dataset[variable]
    # Auxiliary coordinates are not drawn, and may lack values without any damage.
    sources = template_axes(dataset)
    places = list(sources.values()) or _point_coordinates(field)
    drawn = {*field.dims, *places}
    field = field.drop_vars([name for name in field.coords if name not in drawn])
    sizes = {REALIZATION: 1} | {str(dim): size for dim, size in field.sizes.items()}
    dims = list(sizes)
    chosen = {}
    for given, selection in at.items():
        name = choice(
            "--at", REALIZATION if given == "realisation" else given, map(str, field.dims)
        )
        chosen[name] = _indices(field, name, selection)
    window = {dim: chosen.get(dim, range(sizes[dim])) for dim in dims}
    shown = [dim for dim in dims[1:] if len(window[dim]) > 1][-2:]
    if sources:
        shown, places = seen_by(field, sources, {dim: window[dim] for dim in dims[1:]})
    shown = shown or dims[-1:]
    sliced = {dim: window[dim][len(window[dim]) // 2] for dim in dims[1:] if dim not in shown}
    if REALIZATION not in chosen:
        paths = len(shown) == 1 and len(places) < 2
        window[REALIZATION] = window[REALIZATION][: _PATHS if paths else 1]
    if len(window[REALIZATION]) > MAX_PANELS:
        raise ValueError(f"a picture holds at most {MAX_PANELS} realisations; choose fewer")

    notes = [f"{dim} = {_label(field[dim][index])}" for dim, index in sliced.items()]
    wanted = {dim: window[dim] for dim in (REALIZATION, *shown)}
    window = _affordable(field, wanted, scattered=len(shown) == 1 and bool(places))
    if cut := [f"{d}={k.start}:{k.stop}" for d, k in window.items() if k != wanted[d]]:
        notes.append(f"only indices {', '.join(cut)}")
        warnings.warn(f"a large store: showing {notes[-1]}; --at picks another part", stacklevel=2)
    slices = {dim: slice(indices.start, indices.stop) for dim, indices in window.items()}
    part = field.isel({**sliced, **slices}, missing_dims="ignore")
    # A run may have stopped before it wrote a coordinate; then indices stand in for it.
    gaps = [name for name, labels in part.coords.items() if labels.isnull().any()]
    places = [name for name in places if name not in gaps]
    # So they do for a template's labels, which may be uneven or text, if those place no point.
    unused = [dim for dim in shown if sources and (dim not in places or len(places) < len(shown))]
    part = part.drop_vars([*gaps, *unused], errors="ignore")
    part = part.chunk({dim: size for dim, size in chunk_sizes(field).items() if dim in part.dims})
    part = part if REALIZATION in part.dims else part.expand_dims(REALIZATION)
    if field.dtype.kind == "i":
        part = part.astype("float32").where(part >= 0)  # −1 is "not written"
        part.encoding[CLASSES] = class_count(dataset, variable)
    wrong = flaw(dataset) or (advice(coordinate_fault(gaps[0])) if gaps else None)
    return View(part, dataset, notes, wrong, places if len(places) >= len(shown) else [])


def _point_coordinates(field: xr.DataArray) -> list[str]:
    return [str(name) for name, values in field.coords.items() if values.dims == ("point",)]


def _indices(field: xr.DataArray, dim: str, selection: int | slice) -> range:
    size = field.sizes[dim]
    if dim == REALIZATION:
        numbers = field.get_index(dim)
        one = slice(selection, selection + 1) if isinstance(selection, int) else selection
        start = 0 if one.start is None else numbers.searchsorted(one.start)
        indices = range(start, size if one.stop is None else numbers.searchsorted(one.stop))
        allowed = f"the store has the numbers {numbers[0]} to {numbers[-1]}"
    else:
        one = slice(selection, selection + 1 or None) if isinstance(selection, int) else selection
        indices, allowed = range(size)[one], f"indices run from 0 to {size - 1}"
    if _reversed(one):
        raise ValueError(
            f"the range in --at {dim}={one.start}:{one.stop} is reversed; "
            f"write {dim}={one.stop}:{one.start}"
        )
    if not indices:
        raise ValueError(f"--at selects nothing along {dim!r}: {allowed}")
    return indices


def _reversed(part: slice) -> bool:
    """Ends of unlike sign count from different sides, and cannot be compared."""
    if part.start is None or part.stop is None:
        return False
    return bool(part.start > part.stop and (part.start < 0) == (part.stop < 0))


def _affordable(
    field: xr.DataArray, window: dict[str, range], *, scattered: bool
) -> dict[str, range]:
    """Halve the window until the chunks that it touches can be read in seconds."""
    chunk = {REALIZATION: 1} | chunk_sizes(field)
    most = min(MAX_READ_CHUNKS, MAX_READ_VALUES // math.prod(chunk.values()))
    window = {d: k[:MAX_SCATTERED] if scattered else k for d, k in window.items()}
    while True:
        touched = {d: k[-1] // chunk[d] - k[0] // chunk[d] + 1 for d, k in window.items()}
        divisible = [d for d in list(window)[1:] if touched[d] > 1 and len(window[d]) > 3]
        if math.prod(touched.values()) <= most or not divisible:
            return window
        longest = max(divisible, key=lambda dim: len(window[dim]))
        window[longest] = window[longest][: len(window[longest]) // 2]


def _label(coordinate: xr.DataArray) -> str:
    value = decoded(coordinate.values, coordinate.attrs)
    if is_dated(value):
        return date_label(value[()])
    return f"{value:.10g}" if value.dtype.kind in "iuf" else str(value)
