"""A model with another marginal law."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from dfield._arguments import set_fields
from dfield._arrays import Floats
from dfield._description import projections
from dfield._geometry.domains import Domain
from dfield._model.algebra import Sum, Term, check_noises
from dfield._model.formulas import Drawn, Formula, Positions
from dfield._model.noises import distribution
from dfield._model.places import Point, point_on
from dfield._model.preimages import Bounds, Undoing, widened
from dfield._model.random_variable import Probabilities, RandomVariable, Transformed
from dfield._model.spread import Spread
from dfield.transforms._monotone import Transform
from dfield.transforms._scores import score_table
from dfield.transforms._table import Table
from dfield.transforms._targets import Target, target

#: A law whose atoms have less mass than this is as good as continuous.
_FEW_ATOMS = 1e-3
#: The normal scores at which the computed law is compared with the model's.
_PROBES = np.linspace(-4.0, 4.0, 33)


@dataclass(frozen=True, eq=False, repr=False)
class Marginal(Transform):
    """Q(F(X)), where F is the model's own distribution function and Q gives the wanted quantiles.

    The result has the wanted law at every point, so a mean inside the transform has no effect. The
    model's law must be the same at all points, or else Gaussian with a variance in closed form.

    Parameters
    ----------
    model : Model, Nugget, or a sum of these
        X, on any measure. If it takes one value with a probability of its own, as shot noise takes
        0, the distribution needs as much mass at one value.
    distribution : frozen SciPy distribution, or array_like
        The wanted law, continuous or discrete, or a sample of it. A value that a sample repeats,
        such as 0, keeps its share. Others are interpolated, and the field stays in their range.

    Examples
    --------
    >>> stable = Model(kernels.Epanechnikov(10.0), measures.Stable(1.5))
    >>> transforms.Marginal(stable, stats.gamma(2.0)).theory("x").variance()
    2.0
    >>> rain = transforms.Marginal(stable, [0, 0, 0, 0, 0, 0, 0.4, 1.1, 2.5, 9.0])
    >>> round(rain.theory("x").cdf(0.0), 6)
    0.6
    """

    distribution: Any

    _on_lost_tail = "refuse"

    def __post_init__(self) -> None:
        super().__post_init__()
        found = target(self.distribution)
        set_fields(self, distribution=found.source, _target=found)
        if not self._ranked.parts:
            raise ValueError("Marginal needs a model that is random, but all its factors are 0")

    @property
    def _wanted(self) -> Target:
        return vars(self)["_target"]

    @property
    def _ranked(self) -> Sum:
        if (ranking := self.model._ranking()) is None:
            raise ValueError(
                "Marginal needs a sum of models, or the Exp of one, since it must know their law; "
                f"got {self.model!r:.200}. Apply Marginal first, and other transforms after it"
            )
        return ranking

    def _formula(self, domain: Domain, number: Callable[[Term], int]) -> Formula:
        self.model._formula(domain, number)  # a mean drops out, but a wrong one is still refused
        return _Converted(self._conversion(domain), self._ranked._formula(domain, number))

    def _transformed(self, inner: RandomVariable) -> Transformed:
        self._conversion(inner.domain)
        return _Prescribed("Marginal", [inner], self._wanted)

    def _undoing(self, domain: Domain) -> Undoing:
        z, values = self._wanted.table
        atoms = np.diff(special.ndtr(z))[np.diff(values) == 0].sum()
        return Undoing(self._ranked, self._conversion(domain).preimage, atoms > _FEW_ATOMS)

    def _probes(self) -> Floats:
        return self._wanted.table(_PROBES)

    def _fingerprint(self, domain: Domain) -> list[float]:
        quantiles = self._wanted.quantile(special.ndtr(np.linspace(-3.5, 3.5, 71) + 0.01234))
        return projections(quantiles) + super()._fingerprint(domain)

    def _trial(self, spread: Floats) -> Any:
        return self._wanted.table(spread)

    def _conversion(self, domain: Domain) -> "_FromNormal | _FromTable":
        """That for the last domain is kept, since a table takes up to seconds."""
        if (last := vars(self).get("_last")) is None or last[0] is not domain:
            set_fields(self, _last=(last := (domain, self._new_conversion(domain))))
        return last[1]

    def _new_conversion(self, domain: Domain) -> "_FromNormal | _FromTable":
        check_noises([self])
        variable = self._ranked._random_variable(domain)
        noises = variable.noises.values()
        if variable.gaussian(point_on(domain, None)):
            spreads = [found for noise in noises if (found := noise.spread())]
            if len(spreads) == len(noises):
                return _FromNormal(self._wanted.table, spreads)
        elif len(twins := [twin for noise in noises if (twin := noise.steady())]) == len(noises):
            law = distribution(twins, dict.fromkeys(domain.names, 0.0))
            table = score_table(law, self._wanted.table).then(self._wanted.table)
            return _FromTable(table, 0 if law.atom or law.lattice else law.sign)
        raise ValueError(
            f"Marginal cannot follow how the law of {self._ranked!r:.200} varies with position. "
            "It takes stationary models; and on a homogeneous Gaussian measure also Varying, Lévy "
            "and fractional kernels, each with a noise of its own. Otherwise use Pointwise"
        )


@dataclass(frozen=True)
class _FromNormal:
    table: Table
    spreads: Sequence[Spread]

    def __call__(self, values: Floats, t: Positions) -> Floats:
        mean, variance = self._moments(t)
        # Where a process begins, nothing is random, and the value is the median.
        scores = values - mean
        scores *= np.where(variance > 0, variance, math.inf) ** -0.5
        return self.table(scores)

    def preimage(self, low: Floats, high: Floats, t: Positions) -> Bounds:
        mean, variance = self._moments(t)
        low, high = self.table.preimage(*widened(low, high))
        deviation = np.sqrt(np.maximum(variance, 1e-300))
        return mean + deviation * low, mean + deviation * high

    def _moments(self, t: Positions) -> Any:
        return map(sum, zip(*(spread(t) for spread in self.spreads), strict=True))


@dataclass(frozen=True)
class _FromTable:
    table: Table
    #: The only sign that the model's values have, if they are never 0; or else 0.
    sign: int

    def __call__(self, values: Floats, t: Positions) -> Floats:
        # An error of ε can take a value across 0. It then lay within about ε of 0, and not at the
        # very end of the tail, where the table would put it.
        return self.table(np.copysign(values, self.sign) if self.sign else values)

    def preimage(self, low: Floats, high: Floats, t: Positions) -> Bounds:
        return self.table.preimage(*widened(low, high))


@dataclass(frozen=True)
class _Converted:
    conversion: _FromNormal | _FromTable
    inner: Formula

    def __call__(self, terms: Drawn, t: Positions) -> Floats:
        return self.conversion(self.inner(terms, t), t)


@dataclass(frozen=True, eq=False)
class _Prescribed(Transformed):
    law: Any

    def mean(self, at: Point) -> float:
        return self._moment("mean", 0)

    def variance(self, at: Point) -> float:
        return self._moment("variance", 1)

    def distribution(self, at: Point) -> Probabilities:
        return self.law

    def _moment(self, name: str, order: int) -> float:
        if not math.isfinite(value := self.law.moments()[order]):
            raise ValueError(f"the {name} does not exist: Marginal's distribution has none")
        return value
