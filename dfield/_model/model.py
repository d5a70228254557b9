"""A kernel and a measure, before any domain or method."""

from dataclasses import dataclass, replace

import numpy as np

from dfield._arguments import require
from dfield._geometry.domains import Domain
from dfield._model.algebra import Term
from dfield._model.components import lattice_span
from dfield._model.decay import on_domain
from dfield._model.distribution import span_of
from dfield._model.integrals import Integrals
from dfield._model.moments import Moments
from dfield._model.noises import Integrated
from dfield._model.places import point_on
from dfield._model.random_variable import RandomVariable
from dfield._model.theory import Theory
from dfield.kernels._base import Kernel
from dfield.measures._base import Measure, Sum


@dataclass(frozen=True, eq=False, repr=False)
class Model(Term):
    """The random field X(t) = ∫ f_t(x) Λ(dx).

    A model is an immutable value. It says what the field is; `simulate` computes it on a domain.
    Models can be added, multiplied by numbers and given a mean, as in `0.2 + 0.03 * rock`. Equal
    models are the same field, and different ones are independent unless they share their noise.

    Parameters
    ----------
    kernel : kernels.Kernel
        The functions f_t, which shape the field's dependence.
    measure : measures.Measure
        The noise Λ, which shapes its marginal law and its tails.
    noise : str, optional
        A name for Λ. Models with the same name integrate one Λ, so their measures must be equal.
        Equal kernels and measures under different names give independent copies of a field.

    Examples
    --------
    >>> rock = Model(kernels.Matern(1.5, 30.0), measures.NormalInverseGaussian(1.0))
    >>> round(rock.theory(["y", "x"]).variance(), 3)
    1.0
    """

    kernel: Kernel
    measure: Measure
    noise: str | None = None

    def __post_init__(self) -> None:
        require(
            self.kernel, Kernel, "kernel must come from dfield.kernels, as in Epanechnikov(1.0)"
        )
        require(self.measure, Measure, "measure must come from dfield.measures, as in Stable(1.5)")
        super().__post_init__()

    @property
    def _basis(self) -> Measure:
        return self.measure

    def _span(self, domain: Domain) -> float | None:
        integrals, at = self._integrals(domain), point_on(domain, None)
        parts = integrals.plain_measures(at)
        if not all(lattice_span(part.cumulant, 1.0) for part in parts):
            return None
        # A density changes the chances of the values, and not the values.
        plain = self._variable(replace(integrals, measure=Sum(parts)))
        (noise,) = plain.noises.values()
        twin = noise.steady()
        return span_of(twin.summand(at).law.components()) if twin else None

    def _random_variable(self, domain: Domain) -> RandomVariable:
        return self._variable(self._integrals(domain))

    def _theory_of(self, integrals: Integrals) -> Theory:
        """The theory from a plan's integrals, which know the cells in use."""
        return Theory(self._variable(integrals), self)

    def _variable(self, integrals: Integrals) -> RandomVariable:
        noise = Integrated({self: (1.0, Moments(integrals))})
        return RandomVariable(integrals.domain, {self.noise or self: noise})

    def _integrals(self, domain: Domain) -> Integrals:
        kernel = on_domain(self.kernel, domain, domain.positions(np.zeros(1, np.int64)))
        return Integrals(kernel, self.measure, domain)
