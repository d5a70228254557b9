"""The parts that axes play, where a model has a first, a second and a third direction."""

import re
from collections.abc import Sequence

_WORDS = {
    "x": "x lon lons long longitude longitudes rlon nlon xlong "
    "east easting eastings nx xc xt xu xh xq",
    "y": "y lat lats latitude latitudes rlat nlat xlat north northing northings ny yc yt yu yh yq",
    "z": "z depth depths height alt altitude elev elevation "
    "lev level plev pressure vertical top nz zc zt",
    "time": "t time times date dates datetime hour hours day days month months year years",
}
_ROLE_OF_WORD = {word: role for role, words in _WORDS.items() for word in words.split()}


def named_roles(names: Sequence[str]) -> dict[str, str]:
    """The axis that is x, y, z or time, for each of these that the names make plain."""
    claims: dict[str, list[str]] = {}
    for name in names:
        words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
        roles = {_ROLE_OF_WORD[word] for word in words if word in _ROLE_OF_WORD}
        if len(roles) == 1:
            claims.setdefault(roles.pop(), []).append(name)
    return {
        role: role if role in rivals else rivals[0]
        for role, rivals in claims.items()
        if role in rivals or len(rivals) == 1
    }


def in_role_order(names: Sequence[str], time: str | None = None) -> tuple[str, ...]:
    """The axes in the order x, y, z, time; `time` names an axis of dates, whatever it is called.

    An axis whose name says nothing goes by its place, counted from the last, as in an image.
    """
    roles = named_roles(names)
    time = time or roles.get("time")
    ranks = {roles[role]: float(rank) for rank, role in enumerate("xyz") if role in roles}
    earliest = 1 if {"x", "y"} <= roles.keys() else 0  # nothing comes between those two
    spatial = [name for name in reversed(names) if name != time]
    for place, name in enumerate(spatial):
        ranks.setdefault(name, max(place, earliest) + 0.5)
    return (*sorted(spatial, key=ranks.__getitem__), *([] if time is None else [time]))
