"""Why the grid that `dfield fit` lays around stations may be of no use."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dfield._fitting.result import Fit
from dfield._fitting.stations.covariances import own_axes
from dfield._fitting.unknowns import stretch
from dfield._geometry.domains import Domain
from dfield._geometry.points import Points

#: An axis is mostly empty if nearly all stations, or all but one gap, take this share of it.
_USED = 0.25
#: Fewer coordinates than this are levels, which may lie as they like.
_FEWEST = 8


def cautions(found: Fit, points: Points, grid: Domain) -> Iterator[str]:
    names = [name for name in points.names if name not in points.dated]
    causes = dict.fromkeys(cause for name in names if (cause := _emptiness(points, name)))
    for cause in causes:
        yield f"most of the spec's grid is empty: {cause}"
    term: Any = next(iter(found.model.terms()))
    sizes = np.linalg.norm(own_axes(term.kernel, found.axes), axis=1) * stretch(found.parameters)
    coarse = [
        f"{step:g} against {size:.3g} along {name}"
        for name, size in zip(found.axes, sizes, strict=True)
        if name in names and grid.axes[name].size > 2 and (step := grid.axes[name].step) > size
    ]
    if coarse:
        yield (
            f"the spec's grid has steps that are wider than the kernel ({', '.join(coarse)}), so "
            "its fields will look like noise; give [grid] a smaller step or region"
        )


def _emptiness(points: Points, name: str) -> str | None:
    line = points.coordinates[name]
    distinct = np.unique(line)
    if len(distinct) < _FEWEST:
        return None
    span, few, at = np.ptp(distinct), max(len(distinct) // 20, 1), np.diff(distinct).argmax()
    low, high = distinct[at : at + 2]
    if name.lower().startswith("lon") and 180 < high - low < span <= 360:
        return (
            f"the stations lie on both sides of where {name} wraps around; add 360 to those up to "
            f"{low:g} and fit again"
        )
    if distinct[-1 - few] - distinct[few] < _USED * span:
        farthest = int(np.abs(line - np.median(line)).argmax())
        return (
            f"a few stations lie far from the rest, above all that at {points.label(farthest)}; "
            "check their coordinates"
        )
    if high - low > (1 - _USED) * span:
        return f"no station has {name} between {low:.7g} and {high:.7g}; fit each group by itself"
    return None
