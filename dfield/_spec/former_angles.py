"""Stores of dfield 0.1, where an angle went by the axes' places unless they were x, y and z."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dfield._arguments import per_axis
from dfield._spec.catalogue import catalogue
from dfield._version import is_first_release
from dfield.kernels._frame import Frame


def former_angle(attrs: Mapping[str, Any], model: Mapping[str, Any]) -> str | None:
    """What the stored kernel's angle was, if the same number now gives another kernel."""
    if not is_first_release(attrs.get("dfield_version")):
        return None
    try:
        return _difference(model["kernel"], model.get("grid") or model["points"])
    except (LookupError, TypeError, ValueError, AttributeError):
        return None  # no angle; or damage, which the spec's reader will name


def _difference(kernel: Mapping[str, Any], axes: Mapping[str, Any]) -> str | None:
    cls: Any = catalogue("kernel")[kernel["type"]]
    space, angle = tuple(axes), kernel["angle"]
    angle = tuple(angle) if isinstance(angle, list) else angle
    roles = "xyz" if isinstance(angle, tuple) else "xy"
    if set(roles) <= set(space):
        return None
    parts = dict(zip(space[::-1], roles, strict=False))
    dated = next(
        (n for n, axis in axes.items() if isinstance(axis, dict) and axis.get("unit")), None
    )
    sizes = per_axis("size", kernel[cls.size_field], space)
    now = Frame.of(sizes, angle, space, dated)
    then = Frame.of(sizes, angle, tuple(parts.get(n, "_" * k) for k, n in enumerate(space)), None)
    change = np.linalg.solve(now.turn * sizes, then.turn * sizes)
    # A pyramid has corners; the other kernels have only a distance.
    change = np.abs(change) if kernel["type"] == "pyramid" else change
    if np.allclose(change @ change.T, np.eye(len(space)), rtol=0, atol=1e-12):
        return None
    played = ", ".join(f"{name!r} for {role}" for name, role in parts.items())
    return f"{angle} in dfield 0.1, which took {played}; an angle now goes by the axes' names"
