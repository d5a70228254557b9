"""A value at each output point: a number, a function of t, or a DataArray."""

import contextlib
import math
import numbers
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dfield._arguments import positive, real
from dfield._arrays import Coordinates, Floats
from dfield._description import projections
from dfield._geometry.alignment import aligned, indices_of, own_dimensions
from dfield._geometry.dates import as_dates, calendar_of, date_text, is_dated, since_epoch
from dfield._geometry.domains import Domain, clock_of
from dfield._geometry.pixels import Pixels
from dfield._quadrature.rules import low_discrepancy

_TRIAL_POINTS = 1024


class Meaning(NamedTuple):
    """What a parameter stands for: its name, whose it is, and the values that it may have."""

    name: str
    owner: str
    positive: bool = False
    #: An angle in degrees, which is interpolated the short way round.
    angular: bool = False
    #: Whether the owner puts the parameter `on` a domain, which gives dates their unit.
    dated: bool = False

    def __str__(self) -> str:
        return f"the {self.name} of {self.owner}"

    def checked(self, values: Floats, t: Coordinates) -> Floats:
        lowest = 0.0 if self.positive else -math.inf
        if lowest < values.min(initial=1.0) and values.max(initial=1.0) < math.inf:
            return values
        values, *lines = np.broadcast_arrays(values, *t.values())
        first = np.argmin((values > lowest) & (values < math.inf))
        where = ", ".join(f"{n}={line.flat[first]:g}" for n, line in zip(t, lines, strict=True))
        allowed = "positive and finite" if self.positive else "finite"
        raise ValueError(f"{self} is {values.flat[first]:g} at {where}; it must be {allowed}")

    def unknown_axis(self, name: Any, names: Collection[str]) -> ValueError:
        return ValueError(
            f"{self} uses the axis {name!r}, but the field has {', '.join(map(repr, names))}; "
            "rename that axis or drop it"
        )


@dataclass(frozen=True)
class Parameter:
    """A number. Its subclasses vary, and check every value that they hand out."""

    #: What the user gave, cleaned.
    source: Any
    meaning: Meaning

    varies = False

    def at(self, t: Coordinates) -> Any:
        """The values at these points, in a shape that broadcasts against them."""
        return self.source

    def require_axes(self, names: Collection[str]) -> None:
        """Refuse a field that lacks an axis which is known to be needed."""

    def extremes(self, corners: Coordinates) -> Floats:
        """Values around those in the box with these corners, where a sample might miss some."""
        return np.zeros(0)

    def on(self, domain: Domain) -> "Parameter":
        """This parameter for the domain's positions, in which dates have a unit."""
        return self

    def try_on(self, domain: Domain) -> None:
        """Refuse a domain that is not covered, and values that would depend on the chunks."""
        t = trial_points(domain)
        values = np.broadcast_to(self.at(t), t[domain.names[0]].shape)
        for k in (0, -1, -2):
            alone = self.at({name: line[[k]] for name, line in t.items()})
            if np.abs(alone - values[k]).max() > 1e-6 * np.abs(values).max():
                raise ValueError(
                    f"{self.meaning} gives a value that depends on other points or on chance, as "
                    "with t['x'].max(); each must follow from its own position alone"
                )

    def fingerprint(self, domain: Domain) -> list[float]:
        """Numbers that tell one user's function from another."""
        return []


def trial_points(domain: Domain) -> Coordinates:
    """A domain's outermost points, and some that are spread over it."""
    shares = low_discrepancy(_TRIAL_POINTS, len(domain.shape))
    index = (shares * np.array(domain.shape)[:, None]).astype(np.int64)
    return domain.positions(np.r_[domain.extremes(), np.ravel_multi_index(index, domain.shape)])


def parameter(source: Any, meaning: Meaning) -> Parameter:
    """The parameter for what a user gave."""
    if isinstance(source, numbers.Real):
        return Parameter((positive if meaning.positive else real)(meaning.name, source), meaning)
    if hasattr(source, "dims") and hasattr(source, "dtype"):
        return _Interpolated.of(source, meaning)
    if callable(source):
        return _Computed(source, meaning)
    raise TypeError(
        f"{meaning.name} must be a number, a function of t or a DataArray, got {source!r:.80}"
    )


@dataclass(frozen=True)
class _Computed(Parameter):
    source: Callable[[Coordinates], Any]

    varies = True

    def at(self, t: Coordinates) -> Floats:
        values = evaluated(self.source, t, self.meaning, self.meaning.unknown_axis)
        return self.meaning.checked(values, t)

    def fingerprint(self, domain: Domain) -> list[float]:
        t = trial_points(domain)
        return projections(np.broadcast_to(self.at(t), t[domain.names[0]].shape))


@dataclass(frozen=True, eq=False)
class _Interpolated(Parameter):
    """Linear between a DataArray's coordinates, and level for half a step past its ends.

    On a domain, it wraps around periodic axes, and a dimension of the points themselves gives
    each of them its own entry.
    """

    #: The dimensions that are interpolated along.
    axes: dict[str, Pixels]
    #: By axis: the unit and the calendar of dates, and the length of a period.
    clocks: Mapping[str, Any] = field(default_factory=dict)
    periods: Mapping[str, float] = field(default_factory=dict)
    domain: Domain | None = None

    varies = True

    @classmethod
    def of(cls, array: Any, meaning: Meaning) -> "_Interpolated":
        if array.dtype.kind not in "biuf" or not array.dims:
            raise TypeError(
                f"{meaning} must be a DataArray of real numbers with at least one dimension, "
                f"got {array.dtype} with the dimensions {array.dims}"
            )
        # Until a domain gives the unit, days will do to put dates in order.
        axes = {}
        for name in array.dims:
            labels = array[name].values
            clock = ("days", calendar_of(labels)) if meaning.dated and is_dated(labels) else None
            # Only a domain tells whether a dimension is an axis, which needs such coordinates.
            with contextlib.suppress(*(TypeError, ValueError) * meaning.dated):
                axes[name] = _pixels(array, name, meaning, clock)
        rising = {name: slice(None, None, axis.direction) for name, axis in axes.items()}
        # A copy, so that a later change to the user's array changes nothing here.
        source = array.isel(rising).compute().astype(np.float64, order="C")
        lines = (axes[n].centres if n in axes else np.arange(k) for n, k in source.sizes.items())
        meaning.checked(source.values, dict(zip(source.dims, np.ix_(*lines), strict=True)))
        return cls(source, meaning, axes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Interpolated) and self.source.equals(other.source)

    def __hash__(self) -> int:
        return hash(self.source.shape)

    def require_axes(self, names: Collection[str]) -> None:
        for name in self.axes:
            if name not in names:
                raise self.meaning.unknown_axis(name, names)

    def on(self, domain: Domain) -> Parameter:
        own = own_dimensions(self.source, domain)
        names, clocks = [name for name in self.source.dims if name not in own], {}
        for name in names:
            if name not in domain.names:
                raise self.meaning.unknown_axis(name, dict.fromkeys(domain.names + domain.dims))
            if is_dated(self.source[name].values):
                if name not in domain.dated:
                    raise ValueError(
                        f"{self.meaning} has dates along {name!r}, but that axis of the field has "
                        "numbers; give a domain with dates, or numbers for the coordinate"
                    )
                clocks[name] = clock_of(domain, name)
        axes = {n: _pixels(self.source, n, self.meaning, clocks.get(n)) for n in names}
        periods = {
            name: period
            for name, period in domain.periods.items()
            if name in axes and _goes_round(axes[name], period, abs(domain.axes[name].step))
        }
        source = aligned(self.source, own, domain, str(self.meaning))
        return _Interpolated(source, self.meaning, axes, clocks, periods, domain if own else None)

    def try_on(self, domain: Domain) -> None:
        for name, line in trial_points(domain).items():
            if name in self.axes:
                self._place(name, line)

    def at(self, t: Coordinates) -> Floats:
        self.require_axes(t)
        dims, values = self.source.dims, self.source.values
        own = [name for name in dims if name not in self.axes]
        indices = indices_of(t, own, self.domain, str(self.meaning)) if self.domain else {}
        places = [(indices[n], np.zeros(())) if n in own else self._place(n, t[n]) for n in dims]

        def between(index: tuple[Any, ...]) -> Any:
            if len(index) == len(places):
                return values[index]
            below, share = places[len(index)]
            low = between((*index, below))
            if not share.any():
                return low
            rise = between((*index, (below + (share > 0)) % values.shape[len(index)])) - low
            return low + share * (short_turn(rise, 360.0) if self.meaning.angular else rise)

        return np.asarray(between(()))

    def extremes(self, corners: Coordinates) -> Floats:
        places = (self._place(name, corners[name]) for name in self.axes)
        under = self.source.values[*(slice(k.min(), (k + (u > 0)).max() + 1) for k, u in places)]
        return np.array([under.min(), under.max()])

    def _place(self, name: str, positions: Any) -> tuple[Any, Floats]:
        """The coordinate at or before each position, and the share of the way to the next."""
        axis = self.axes[name]
        if period := self.periods.get(name):
            return _place_around(axis.centres, period, positions)
        first, last = axis.edges[[0, -1]]
        for end in (np.min(positions, initial=last), np.max(positions, initial=first)):
            if not first - axis.margin <= end <= last + axis.margin:
                clock = self.clocks.get(name)
                texts = [date_text(x, *clock) if clock else f"{x:.10g}" for x in (first, last, end)]
                raise ValueError(
                    f"{self.meaning} covers {name} from {texts[0]} to {texts[1]}, but is needed "
                    f"at {name}={texts[2]}; extend the DataArray, or shrink the domain"
                )
        place = np.interp(positions, axis.centres, np.arange(len(axis.centres)))
        return np.floor(place).astype(np.int64), np.asarray(place % 1)


def _goes_round(axis: Pixels, period: float, step: float) -> bool:
    """Whether the gap at the seam is no wider than the others, but for one `step` of the grid."""
    return bool(period - np.ptp(axis.centres) <= np.diff(axis.centres).max() + step + axis.margin)


def _place_around(centres: Floats, period: float, positions: Any) -> tuple[Any, Floats]:
    """Past the last coordinate comes the first again."""
    first, count = centres[0], len(centres)
    centres = np.append(centres, first + period) if centres[-1] < first + period else centres
    outside = (positions < first) | (positions > centres[-1])
    positions = np.where(outside, first + (positions - first) % period, positions)
    place = np.interp(positions, centres, np.arange(len(centres)))
    return np.floor(place).astype(np.int64) % count, np.asarray(place % 1)


def _pixels(array: Any, name: str, meaning: Meaning, clock: Any) -> Pixels:
    """One of an array's axes. `clock` holds the unit and the calendar, if it has dates."""
    if clock:
        unit, calendar = clock
        try:
            dates = as_dates(array[name].values, calendar)
        except ValueError as error:
            raise ValueError(f"{meaning}, along {name!r}: {error}") from None
        array = array.assign_coords({name: since_epoch(dates, unit)})
    return Pixels.along(array, name, str(meaning))


def short_turn(turn: Any, period: float) -> Any:
    """The same turn, by at most half a period."""
    return turn - period * np.rint(turn / period)


def evaluated(
    function: Callable[[Coordinates], Any],
    t: Coordinates,
    subject: object,
    unknown_axis: Callable[[Any, Coordinates], ValueError],
) -> Floats:
    """A user's function of position, with its failures told as those of the `subject`."""
    shape = np.broadcast_shapes(*map(np.shape, t.values()))
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(function(dict(t)))
            values = values.astype(np.float64, casting="same_kind", copy=False)
        np.broadcast_to(values, shape)
    except KeyError as error:
        raise unknown_axis(error.args[0], t) from error
    except (TypeError, ValueError, AttributeError) as error:
        raise ValueError(
            f"{subject} must take a mapping from {', '.join(map(repr, t))} to arrays and "
            f"return real numbers of their shape, as NumPy's functions do; it failed: {error}"
        ) from error
    return values
