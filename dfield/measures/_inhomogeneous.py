"""A control measure whose density varies in space."""

import math
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from dfield._arguments import positive, set_fields
from dfield._arrays import Coordinates, Floats
from dfield._geometry.cells import Cells
from dfield._random.stream import Stream
from dfield.measures._base import Measure, StableLaw
from dfield.measures._clocks import Mixture
from dfield.measures._profile import Profile, Quantity, profile
from dfield.measures._scatter import Scatter, power_of_two

#: Point cells must lie inside a DataArray, so at least this many of them fit along it.
_POINT_CELLS_ACROSS = 64
#: No measure numbers a branch below 0, so this one is free whatever is wrapped.
_UPPER_LAYER = -1


@dataclass(frozen=True)
class Inhomogeneous(Measure):
    """`measure` with the volume of a set A replaced by ∫_A density(x) dx.

    At the position x, ψ(u) is density(x) times that of `measure`.

    Parameters
    ----------
    measure : Measure
        The law where the density is 1. It must not have a density already.
    density : DataArray or callable
        Finite and at least 0. A function takes a mapping from axis names to arrays. A DataArray is
        constant on pixels around its coordinates, and must reach as far as the kernel does.
    maximum : float, optional
        A number that the density never exceeds. `Exact()` needs it for a function.

    Examples
    --------
    >>> measure = measures.Inhomogeneous(measures.Poisson(3.0), lambda x: x["x"] ** 2)
    >>> theory = Model(kernels.Ball(2.0), measure).theory("x")
    >>> round(theory.mean(), 2), round(theory.mean({"x": 1.0}), 2)
    (16.0, 28.0)
    """

    measure: Measure
    density: Any = field(compare=False)
    _: KW_ONLY
    maximum: float | None = None
    _density: Profile = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.measure, Measure):
            raise TypeError(f"Inhomogeneous needs a measure such as Gamma(1), got {self.measure!r}")
        inner = type(self.measure).__name__
        if not self.measure._takes_density:
            raise ValueError(
                f"this {inner} already varies in space, so it cannot take a density; give each "
                "term one Inhomogeneous, with the product of the densities"
            )
        advice, high = "clip it at 0 and fill its gaps", math.inf
        if self.maximum is not None:
            high = positive("maximum", self.maximum)
            advice += ", or raise maximum="
            set_fields(self, maximum=high)
        quantity = Quantity("density", f"Inhomogeneous({inner})", 0.0, high, advice)
        density = profile(self.density, quantity)
        set_fields(self, density=density.source, _density=density)

    @property
    def homogeneous(self) -> bool:
        return False

    @property
    def nonnegative(self) -> bool:
        return self.measure.nonnegative

    def draw(self, stream: Stream, cells: Cells) -> Floats:
        if self._holds_points(cells):
            return self._methods.scatter(stream, cells, cells.volume).sums(stream, cells)
        return self.measure.draw_weighted(stream, cells, self._density)

    def _mixture(self) -> Mixture | None:
        law = self.measure._mixture() if self.measure._built_in else None
        return law._replace(density=self._density.averages) if law and not law.clock else None

    def validate(self, cells: Cells) -> None:
        self.measure.validate_on(cells, (self._density.check(cells) or 1.0) * cells.volume)

    def approximation(self, volume: float) -> dict[str, float]:
        bound = self._density.bound()
        return self.measure.approximation(volume * (bound if 0 < bound < math.inf else 1.0))

    def fingerprint(self, cells: Cells) -> list[float]:
        return self.measure.fingerprint(cells) + self._density.fingerprint(cells)

    def _draw_time(self, volume: float) -> float:
        bound = self._density.bound()
        return 25.0 + self.measure._draw_time(volume * (bound if 0 < bound < math.inf else 1.0))

    def cumulant(self, u: Floats, x: Coordinates | None = None) -> Any:
        return self._weighted(self.measure.cumulant(u, x), x)

    def unit_mean(self, x: Coordinates | None = None) -> Any:
        return self._weighted(self.measure.unit_mean(x), x)

    def unit_variance(self, x: Coordinates | None = None) -> Any:
        return self._weighted(self.measure.unit_variance(x), x)

    def norms(self, x: Coordinates | None = None) -> list[tuple[float, Any]]:
        density = self._density.at(x)
        return [(s, c * density) for s, c in self.measure.norms(x)]

    def stable_law(self, x: Coordinates | None = None) -> StableLaw | None:
        law = self.measure.stable_law(x)
        return law and law._replace(control=self._weighted(law.control, x))

    def _components(self, x: Coordinates | None = None) -> list[tuple[Measure, Any]]:
        return [(part, self._weighted(share, x)) for part, share in self.measure._components(x)]

    def _weighted(self, value: Any, x: Coordinates | None) -> Any:
        return None if value is None else value * self._density.at(x)

    def point_intensity(self) -> float:
        intensity = self.measure.point_intensity()
        return intensity if intensity == math.inf else intensity * self._density.bound()

    def point_cell(self, dimensions: int) -> float | None:
        side = super().point_cell(dimensions)
        return side and power_of_two(min(side, self._density.extent() / _POINT_CELLS_ACROSS))

    def scatter(self, stream: Stream, cells: Cells, volume: float) -> Scatter:
        """Give points a uniform height up to the bound, and keep those below the density.

        Heights up to 1 come from the plain measure's stream, so density 1 gives its very points.
        """
        bound = self._density.bound()
        if bound == math.inf:
            raise ValueError(
                "Exact() needs an upper bound on the density function of Inhomogeneous; "
                "give it maximum=, or use Step()"
            )
        if 0 not in cells.shape:  # a bad value must not pass because no point fell on it
            self._density.check(cells)
        layers = [self._layer(stream, cells, volume, 0.0, min(bound, 1.0))]
        if bound > 1:
            layers.append(self._layer(stream.branch(_UPPER_LAYER), cells, volume, 1.0, bound - 1))
        return Scatter.union(layers)

    def _layer(
        self, stream: Stream, cells: Cells, volume: float, floor: float, height: float
    ) -> Scatter:
        points = self.measure._methods.scatter(stream, cells, volume * height)
        x = dict(zip(cells.names, points.positions(cells).T, strict=True))
        return points.select(floor + height * points.uniforms[-1] < self._density.at(x))
