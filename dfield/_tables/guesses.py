"""Which columns hold the coordinates and the value, where their names leave no doubt."""

import re
from collections.abc import Callable, Mapping, Sequence

from dfield._geometry.axis import is_storable
from dfield._geometry.roles import named_roles
from dfield._tables.headings import without_units

#: Columns that number things, or that a spreadsheet or pandas has added.
_LABEL = re.compile(
    r"|unnamed.*|(.*[ _.-]|station|site|well|sample|object|f)?(id|no|nr|num|number|index|code)\.?"
    r"|#|row|station|site|well|sample|name|realization",
    re.IGNORECASE,
)
_SURELY_HORIZONTAL = ("x", "y", "lon", "lat", "longitude", "latitude", "easting", "northing")
_ERROR = ("error", "err")
#: An elevation or a pressure is as often a value, or mere information on a station.
_SURELY_VERTICAL = ("z", "depth")


def short_name(heading: str) -> str:
    """For an axis or a variable, as in "wind_speed" for "Wind speed (m/s)"."""
    name = "_".join(re.findall(r"\w+", without_units(heading).lower()))
    return name if is_storable(name) else "field"


def guess_error(kinds: Mapping[str, str]) -> str | None:
    found = [
        name for name, kind in kinds.items() if kind == "numbers" and short_name(name) in _ERROR
    ]
    return found[0] if len(found) == 1 else None


def values_among(kinds: Mapping[str, str]) -> list[str]:
    """`kinds` says what each column holds."""
    numeric = [name for name, kind in kinds.items() if kind == "numbers"]
    return [name for name in numeric if not _LABEL.fullmatch(without_units(name))]


def guess_axes(
    kinds: Mapping[str, str], has_value: bool, distinct: Callable[[Sequence[str]], bool]
) -> list[str]:
    """In the order time, z, y, x; empty if it is not plain.

    `distinct(columns)` tells whether no two rows agree in them. Where places repeat, time is an
    axis; otherwise it only says when each was sampled. Unless `has_value`, one is left for it.
    """
    numeric = values_among(kinds)
    dated = [name for name, kind in kinds.items() if kind == "dates"]
    # A column called x that holds no numbers is a faulty axis, and must not be passed over.
    faulty = [name for name in kinds if short_name(name) in _SURELY_HORIZONTAL]
    names = {without_units(name): name for name in numeric + dated + faulty}
    roles = {role: names[name] for role, name in named_roles(list(names)).items()}
    time = roles.get("time") if len(dated) != 1 else dated[0]
    axes = [roles[role] for role in "yx" if role in roles]
    spare = len({*numeric} - {*axes}) + has_value
    if "z" in roles and short_name(roles["z"]) in _SURELY_VERTICAL and spare > 1:
        axes.insert(0, roles["z"])
    if time and not (axes and distinct(axes)):
        axes.insert(0, time)
    # In a table of x and y alone, y is the value.
    return axes[1:] if len(axes) == 2 and not spare and time not in axes else axes
