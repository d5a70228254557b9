"""What every measure provides. `Sum` is here too, since `+` and it need each other."""

import copy
import functools
import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from dfield._arguments import set_fields
from dfield._arrays import Coordinates, Floats, Integers
from dfield._description import Part, is_built_in, projections
from dfield._geometry.cells import Cells
from dfield._random.splits.halving import Halving, State
from dfield._random.stream import Stream
from dfield._random.variates import Variates
from dfield.measures._clocks import Mixture
from dfield.measures._inferred import TRIAL_CELLS, disagreement, mean_of, norm_of_tails, variance_of
from dfield.measures._inherited import inherited, make_conditional
from dfield.measures._profile import Profile
from dfield.measures._scatter import Scatter, cell_side

#: A cell's scale stays within 10 to the ± this, to leave room for the variate that it multiplies.
MAX_EXPONENT = 280


class StableLaw(NamedTuple):
    """Λ(dx) is S_α((control·dx)^(1/α), β, 0); `beta` and `control` may vary with position."""

    alpha: float
    beta: Any
    control: Any


def merged_norms(pairs: Iterable[tuple[float, Any]]) -> list[tuple[float, Any]]:
    """The norms of a sum of independent parts: where s is the same, the factors c add."""
    factors: dict[float, Any] = {}
    for s, c in pairs:
        factors[s] = factors.get(s, 0.0) + c
    return [(s, factors[s]) for s in sorted(factors)]


class Measure(Part, ABC):
    """The base of all Lévy bases Λ. Subclass it for a law that dfield lacks.

    Two methods are required, `sample` and `cumulant`. The mean, the variance and the norm of the
    error are worked out from the cumulant, unless you give `unit_mean`, `unit_variance` or `norms`.
    Planning draws some thousand cells, and refuses a sampler that disagrees with the cumulant.

    Make the subclass a frozen dataclass, or keep each argument of `__init__` under its own name.
    A store then records the arguments and a fingerprint of both methods, and a spec can name the
    class as `type = "module:Class"`. It can be added to other measures and be `Inhomogeneous`.

    A subclass of another measure keeps that one's sampler, unless it gives its own. It keeps the
    moments and the norm as far as its cumulant agrees with the parent's.

    Examples
    --------
    >>> @dataclass(frozen=True)
    ... class Skellam(measures.Measure):
    ...     intensity: float
    ...
    ...     def sample(self, random, volume):
    ...         mean = self.intensity * volume
    ...         return random.poisson(mean) - random.poisson(mean)
    ...
    ...     def cumulant(self, u):
    ...         return 2 * self.intensity * (np.cos(u) - 1)
    >>> round(Model(kernels.Ball(2.0), Skellam(3.0)).theory("x").variance(), 3)
    24.0
    """

    _hideable = ("points", "sample", "scatter")
    _signatures = MappingProxyType({"sample": ("random", "volume")})
    _formulas = ("sample",)
    _consequences = (
        *("draw", "draw_on", "draw_weighted", "check_volume", "validate_on", "approximation"),
        *("unit_mean", "unit_variance", "norms", "stable_law", "_components", "nonnegative"),
        *("point_intensity", "point_cell", "_jump_rate", "scatter", "fingerprint"),
        *("validate", "_branches"),
    )

    def __init_subclass__(cls, **options: Any) -> None:
        """Quantities are asked for at positions `x`, which a homogeneous measure need not take."""
        super().__init_subclass__(**options)
        for name, count in {"cumulant": 2, "unit_mean": 1, "unit_variance": 1, "norms": 1}.items():
            method = vars(cls).get(name)
            if method and len(inspect.signature(method).parameters) == count:
                setattr(cls, name, _ignoring_position(method, count))
        if not is_built_in(cls):
            make_conditional(cls, Measure)

    @functools.cached_property
    def _inherits(self) -> dict[type, frozenset[str]]:
        trusting = copy.copy(self)
        set_fields(trusting, _inherits={})
        return inherited(self, trusting, Measure)

    def sample(self, random: Variates, volume: Any) -> Any:
        """Λ on cells of this volume, which is a number or an array and may be 0.

        Take all randomness from `random`, and make the same calls in the same order every time.
        Each call gives an array with an independent number for each cell: `uniform()`,
        `normal(mean, variance)`, `gamma(shape, rate)`, `poisson(mean)`, `stable(alpha, beta)` or
        `inverse_gaussian(mean, precision)`.
        """
        raise TypeError(f"{type(self).__name__} needs a method sample(self, random, volume)")

    @abstractmethod
    def cumulant(self, u: Floats, x: Coordinates | None = None) -> Any:
        """ψ(u) = ln E exp(iuΛ) on a unit volume, for an array `u`.

        A measure that varies in space is asked at the positions `x`, here and below.
        """

    def unit_mean(self, x: Coordinates | None = None) -> Any:
        """E Λ on a unit volume, or None if it does not exist."""
        return mean_of(self.cumulant)

    def unit_variance(self, x: Coordinates | None = None) -> Any:
        """Var Λ on a unit volume, or None if it does not exist."""
        return variance_of(self.cumulant)

    @property
    def homogeneous(self) -> bool:
        """Whether the law is the same everywhere."""
        return True

    @property
    def nonnegative(self) -> bool:
        """Whether no increment is ever negative."""
        return False

    @property
    def _takes_density(self) -> bool:
        """Whether a cell's volume can be replaced by a density's integral."""
        return self.homogeneous

    def draw_on(self, stream: Stream, cells: Cells, volume: Any) -> Floats:
        """Like `draw`, with `volume` ≥ 0 a number or an array of shape `cells.shape`."""
        random = Variates(stream, cells.index)
        values = np.asarray(self._sampler()(random, volume))
        if values.shape != random.shape or values.dtype.kind not in "iuf":
            raise TypeError(
                f"{type(self).__name__}.sample must return real numbers in the shape of the arrays "
                f"that `random` gives, {random.shape}; got {values.dtype} in shape {values.shape}"
            )
        return np.ascontiguousarray(values, np.float64)

    def _sampler(self) -> Callable[[Variates, Any], Any]:
        """Where a class has no other, its `sample` may name the arguments as it likes."""
        sample = self._methods.sample
        lacking = getattr(sample, "__func__", None) is Measure.sample
        return self.sample if lacking and callable(self.sample) else sample

    def check_volume(self, volume: float) -> None:
        """Refuse a cell volume on which increments cannot be drawn."""

    def draw(self, stream: Stream, cells: Cells) -> Floats:
        """Λ(Δ_k), as a new C-ordered array of shape (realizations, *cells.shape)."""
        self.check_volume(cells.volume)
        return self.draw_on(stream, cells, cells.volume)

    @property
    def _splits(self) -> bool:
        """Whether an increment can be split between the halves of its cell, in every term."""
        return self._built_in and type(self)._halve is not Measure._halve

    def _mixture(self) -> Mixture | None:
        """For a built-in term, its form if it is Gaussian given a variance for each cell."""
        return None

    def _branches(self, stream: Stream) -> Iterator[tuple[Any, Stream]]:
        """The independent terms, each with its stream."""
        yield self, stream

    def _draw_roots(self, stream: Stream, cells: Cells, volume: Any) -> State:
        """Like `draw_on`, with whatever else `_halve` needs."""
        return (self.draw_on(stream, cells, volume),)

    def _halve(self, halving: Halving, state: State, volume: float) -> State:
        """For a term that `_splits`: the halves of these cells, each of this volume."""
        raise TypeError(f"{type(self).__name__} has no exact split")

    def validate(self, cells: Cells) -> None:
        """Refuse, before any work, cells that cannot be drawn. `cells` is all that a run needs."""
        self.validate_on(cells, cells.volume)

    def validate_on(self, cells: Cells, volume: float) -> None:
        """Like `validate`, for cells whose volume is taken to be `volume`."""
        self.check_volume(volume)
        self._require_agreement(volume)

    @property
    def _on_trial(self) -> bool:
        """Whether this is a user's law that is the same on any cells, so that a few can show it."""
        return not self._built_in and self.homogeneous

    def _require_agreement(self, volume: float) -> None:
        if self._on_trial and (fault := self._trial(volume)):
            raise ValueError(
                f"{type(self).__name__} draws other increments than its cumulant describes: on "
                f"cells of volume {volume:g}, {fault}. Correct `sample(self, random, volume)` or "
                "`cumulant`, and mind that `random.normal` takes a variance"
            )

    def _trial(self, volume: float) -> str | None:
        """A user's sampler against its cumulant, and against itself on a part of the cells."""
        draws = self._fixed_draws(range(TRIAL_CELLS), volume)
        if not np.allclose(self._fixed_draws(range(5, 9), volume), draws[5:9], rtol=1e-9, atol=0):
            return "a cell's value depends on something other than `random` and `volume`"
        return disagreement(self.cumulant, volume, draws)

    def _fixed_draws(self, indices: range, volume: float) -> Floats:
        return self.draw(Stream(0, range(1)), Cells(("x",), (volume,), (indices,)))[0]

    def draw_weighted(self, stream: Stream, cells: Cells, density: Profile) -> Floats:
        """Like `draw`, with each cell's volume replaced by the density's integral over it."""
        return self.draw_on(stream, cells, self._volumes(cells, density))

    def _volumes(self, cells: Cells, density: Profile) -> Any:
        averages = density.averages(cells)
        # Where a density fades away, increments may rightly underflow to 0.
        if (largest := np.max(averages, initial=0.0)) > 1:
            self.check_volume(float(largest) * cells.volume)
        return averages * cells.volume

    def _check_size(self, quantity: str, volume: float, *factors: float, power: float = 1) -> None:
        """Refuse a volume for which volume^power times the `factors` is out of float64's reach."""
        logarithms = [math.log10(f) if f else -math.inf for f in (volume, *map(abs, factors))]
        exponent = power * logarithms[0] + sum(logarithms[1:])
        if not abs(exponent) <= MAX_EXPONENT:
            way = "smaller" if exponent > 0 else "larger"
            raise ValueError(
                f"{type(self).__name__} on cells of volume {volume:g} has a {quantity} of "
                f"1e{exponent:.0f}, and float64 needs it between 1e-{MAX_EXPONENT} and "
                f"1e{MAX_EXPONENT}; use {way} cells, or rescale the measure"
            )

    def norms(self, x: Coordinates | None = None) -> list[tuple[float, Any]]:
        """The pairs (s, c) that measure the error as Σ (∫ c |f − f̃|^s)^(1/s), by rising s.

        There is one pair, except for a sum of measures that need different norms.
        """
        variance = self.unit_variance(x)
        return [norm_of_tails(self.cumulant) if variance is None else (2.0, variance)]

    def stable_law(self, x: Coordinates | None = None) -> StableLaw | None:
        """The parameters of a stable measure, or None for any other."""
        return None

    def _components(self, x: Coordinates | None = None) -> list[tuple["Measure", Any]]:
        """Independent homogeneous measures that add up to this one, and their densities at `x`."""
        return [(self, 1.0)]

    @property
    def _jump_rate(self) -> float:
        """The mean number of jumps in a unit volume, if Λ is 0 without any; else infinity."""
        return self.point_intensity()

    def _draw_time(self, volume: float) -> float:
        """About how many nanoseconds one increment takes, for the plan's estimate of the work."""
        return 30.0

    def _split_time(self, volume: float) -> float:
        """The same for one that is split from its parent."""
        return 1.3 * self._draw_time(volume)

    def approximation(self, volume: float) -> dict[str, float]:
        """Figures for the plan, if increments on cells of this volume are not drawn exactly."""
        return {}

    def fingerprint(self, cells: Cells) -> list[float]:
        """Numbers that tell one user's function or distribution from another, on these cells."""
        if not self._on_trial:
            return []
        psi = self.cumulant(np.geomspace(1e-3, 1e3, 25))
        parts = np.real(psi), np.imag(psi), np.arcsinh(self._fixed_draws(range(4096), cells.volume))
        return [number for part in parts for number in projections(part)]

    def point_intensity(self) -> float:
        """An upper bound on the mean number of points, or inf if the measure has none to list."""
        return math.inf

    def point_cell(self, dimensions: int) -> float | None:
        """The side of the cells that points are drawn in, or None if there are none to list."""
        return cell_side(self.point_intensity(), dimensions)

    def points(self, stream: Stream, cells: Cells) -> tuple[Integers, Floats, Floats]:
        """Each point's place in `stream.realizations`, its position (n, d) and its mark.

        Points come by realisation and then by cell, and their order in a cell is fixed. On cells
        of side `point_cell`, `draw` gives the sums of the marks.
        """
        scatter = self._methods.scatter(stream, cells, cells.volume)
        places = scatter.cell // max(1, math.prod(cells.shape))
        return places, scatter.positions(cells), scatter.marks

    def scatter(self, stream: Stream, cells: Cells, volume: float) -> Scatter:
        """The points of these cells, if each had this volume."""
        raise ValueError(
            f"{type(self).__name__} is not a sum over separate points, which Exact() needs; "
            "use Step() or Wavelet()"
        )

    def _holds_points(self, cells: Cells) -> bool:
        """Whether `draw` on these cells has to agree with `points`."""
        return set(cells.size) == {self.point_cell(len(cells.size))}

    def __add__(self, other: "Measure") -> "Measure":
        return Sum([self, other]) if isinstance(other, Measure) else NotImplemented


#: The name under which dfield 0.1 had the base of homogeneous measures.
Scalable = Measure


def _ignoring_position(method: Callable[..., Any], count: int) -> Callable[..., Any]:
    @functools.wraps(method, assigned=("__name__", "__doc__"))
    def anywhere(*arguments: Any) -> Any:
        return method(*arguments[:count])

    return anywhere


@dataclass(frozen=True)
class Sum(Measure):
    """The sum of independent measures, also written a + b.

    ψ(u) is the sum of the terms' ψ(u).

    Parameters
    ----------
    terms : list or tuple of Measure
        At least one. Equal terms are independent too. Their order is part of the realisation.

    Examples
    --------
    >>> measure = measures.Sum([measures.Poisson(1.0), measures.Gaussian(variance=0.5)])
    >>> theory = Model(kernels.Ball(2.0), measure).theory("x")
    >>> round(theory.mean(), 3), round(theory.variance(), 3)
    (4.0, 6.0)
    """

    terms: Sequence[Any]

    def __post_init__(self) -> None:
        if not isinstance(self.terms, list | tuple):
            raise TypeError(f"Sum takes a list of measures, as in Sum([a, b]), got {self.terms!r}")
        if not self.terms:
            raise ValueError("Sum needs at least one measure, got none")
        terms: list[Measure] = []
        for term in self.terms:
            if not isinstance(term, Measure):
                raise TypeError(f"each term of a Sum must be a measure, got {term!r}")
            terms += term.terms if isinstance(term, Sum) else [term]  # brackets change no bits
        set_fields(self, terms=tuple(terms))

    @property
    def homogeneous(self) -> bool:
        return all(term.homogeneous for term in self.terms)

    @property
    def nonnegative(self) -> bool:
        return all(term.nonnegative for term in self.terms)

    @property
    def _splits(self) -> bool:
        return self._built_in and all(term._splits for term in self.terms)

    def _branches(self, stream: Stream) -> Iterator[tuple[Any, Stream]]:
        return self._with_streams(stream)

    def _with_streams(self, stream: Stream) -> Iterator[tuple[Any, Stream]]:
        """A subclass of another law has no `_branches`, and may still draw the terms."""
        return ((term, stream.branch(number)) for number, term in enumerate(self.terms))

    def draw(self, stream: Stream, cells: Cells) -> Floats:
        if not self.homogeneous and self._holds_points(cells):
            return self._methods.scatter(stream, cells, cells.volume).sums(stream, cells)
        return _accumulate(term.draw(own, cells) for term, own in self._with_streams(stream))

    def draw_on(self, stream: Stream, cells: Cells, volume: Any) -> Floats:
        return _accumulate(
            term.draw_on(own, cells, volume) for term, own in self._with_streams(stream)
        )

    def check_volume(self, volume: float) -> None:
        for term in self.terms:
            term.check_volume(volume)

    def validate(self, cells: Cells) -> None:
        for term in self.terms:
            term.validate(cells)
        self._require_agreement(cells.volume)

    def validate_on(self, cells: Cells, volume: float) -> None:
        for term in self.terms:
            term.validate_on(cells, volume)
        self._require_agreement(volume)

    def approximation(self, volume: float) -> dict[str, float]:
        figures: dict[str, float] = {}
        for term in self.terms:
            for name, value in term.approximation(volume).items():
                known = figures.get(name, 0.0)
                figures[name] = max(known, value) if name == "jump_cut" else known + value
        return figures

    def fingerprint(self, cells: Cells) -> list[float]:
        prints = [value for term in self.terms for value in term.fingerprint(cells)]
        return prints + super().fingerprint(cells)

    def _draw_time(self, volume: float) -> float:
        return sum(term._draw_time(volume) for term in self.terms)

    def _split_time(self, volume: float) -> float:
        return sum(term._split_time(volume) for term in self.terms)

    def cumulant(self, u: Floats, x: Coordinates | None = None) -> Any:
        return sum(term.cumulant(u, x) for term in self.terms)

    def unit_mean(self, x: Coordinates | None = None) -> Any:
        return _total([term.unit_mean(x) for term in self.terms])

    def unit_variance(self, x: Coordinates | None = None) -> Any:
        return _total([term.unit_variance(x) for term in self.terms])

    def norms(self, x: Coordinates | None = None) -> list[tuple[float, Any]]:
        return merged_norms(pair for term in self.terms for pair in term.norms(x))

    def stable_law(self, x: Coordinates | None = None) -> StableLaw | None:
        laws = [term.stable_law(x) for term in self.terms]
        if not all(law and law.alpha == laws[0].alpha for law in laws):
            return None
        control = sum(law.control for law in laws)
        skew = sum(law.beta * law.control for law in laws)
        return StableLaw(laws[0].alpha, skew / np.where(control > 0, control, 1.0), control)

    def _components(self, x: Coordinates | None = None) -> list[tuple[Measure, Any]]:
        return [pair for term in self.terms for pair in term._components(x)]

    @property
    def _jump_rate(self) -> float:
        return sum(term._jump_rate for term in self.terms)

    def point_intensity(self) -> float:
        return sum(term.point_intensity() for term in self.terms)

    def point_cell(self, dimensions: int) -> float | None:
        side = super().point_cell(dimensions)
        return side and min(side, *(term.point_cell(dimensions) for term in self.terms))

    def scatter(self, stream: Stream, cells: Cells, volume: float) -> Scatter:
        parts = [
            term._methods.scatter(own, cells, volume) for term, own in self._with_streams(stream)
        ]
        return Scatter.union(parts)


def _accumulate(arrays: Iterable[Floats]) -> Floats:
    """Add into the first array, so that only two are held at a time."""
    rest = iter(arrays)
    total = next(rest)
    for array in rest:
        total += array
    return total


def _total(moments: list[Any]) -> Any:
    return None if any(moment is None for moment in moments) else sum(moments)
