"""The positions, lags and numbers that a user hands to a theory."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from dfield._arguments import choice, real, require
from dfield._arrays import Coordinates, Floats, Names
from dfield._geometry.axis import Axis, check_names
from dfield._geometry.domains import Domain, Grid

#: What is left of a lag that should be 0, as a share of the numbers that it was computed from.
ROUNDING = 1e-13

#: Values by axis name, or on one axis a bare value.
Place = Mapping[str, Any] | float
#: A number for every axis.
Point = Mapping[str, float]


def as_domain(axes: Sequence[str] | str | Domain) -> Domain:
    """Names stand for a grid that holds only the origin."""
    if isinstance(axes, Domain):
        return axes
    names = [axes] if isinstance(axes, str) else axes
    require(names, Iterable, 'axes must be names, as in ["y", "x"], or a domain')
    check_names(names := list(names), "a theory")
    if len(set(names)) < len(names):
        raise ValueError(f"each axis needs a name of its own, got {names}")
    return Grid(**dict.fromkeys(names, Axis(0.0, 1.0, 1)))


def moved(at: Point, lag: Coordinates) -> dict[str, Any]:
    return {name: at[name] + lag[name] for name in at}


def shape_of(lags: Coordinates) -> tuple[int, ...]:
    return np.shape(next(iter(lags.values())))


def each_lag(lags: Coordinates) -> list[Point]:
    """The lags one by one, in C order."""
    rows = zip(*(np.ravel(line).tolist() for line in lags.values()), strict=True)
    return [dict(zip(lags, row, strict=True)) for row in rows]


def lags_on(domain: Domain, lag: Any) -> Coordinates:
    """A user's lags as an array of one shape for every axis."""
    given = _by_axis("lag", lag, domain.names)
    lines = {name: reals(f"lag[{name!r}]", value) for name, value in given.items()}
    shape = common_shape({f"lag[{name!r}]": line for name, line in lines.items()})
    for name, period in domain.periods.items():
        if name in lines:
            rest = lines[name] - period * np.rint(lines[name] / period)
            lines[name] = np.where(np.abs(rest) < ROUNDING * np.abs(lines[name]), 0.0, rest)
    return {name: np.broadcast_to(lines.get(name, 0.0), shape) for name in domain.names}


def point_on(domain: Domain, at: Place | None) -> dict[str, float]:
    """A user's position as a number for every axis."""
    point = {name: float(v[0]) for name, v in domain.positions(np.zeros(1, np.int64)).items()}
    for name, value in _by_axis("at", at, domain.names).items():
        point[name] = domain.position_of(name, value)
    return point


def reals(name: str, given: Any, *, infinite: bool = False) -> Floats:
    """A number or an array of numbers, as an array."""
    values = np.asarray(given)
    if values.dtype.kind not in "iuf":
        if values.ndim:
            raise TypeError(f"{name} must be a number or an array of numbers, got {given!r}")
        values = np.asarray(real(name, given))
    if (bad := np.isnan(values) if infinite else ~np.isfinite(values)).any():
        raise ValueError(
            f"{name} must be {'a number' if infinite else 'finite'}, got {values[bad][0]}"
        )
    return values.astype(np.float64)


def common_shape(arrays: Mapping[str, Floats]) -> tuple[int, ...]:
    """The shape to which the named arrays broadcast."""
    try:
        return np.broadcast_shapes(*(values.shape for values in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{values.shape} for {name}" for name, values in arrays.items())
        raise ValueError(f"the arrays must broadcast together, got the shapes {shapes}") from None


def _by_axis(role: str, given: Any, names: Names) -> Mapping[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        if len(names) > 1:
            raise TypeError(f"{role} must map axis names to numbers, as in {{{names[-1]!r}: 1.0}}")
        return {names[0]: given}
    return {choice(f"an axis name in {role}", name, names): value for name, value in given.items()}
