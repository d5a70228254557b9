"""A kernel and a measure, before any domain or method."""

import math
from dataclasses import dataclass

import numpy as np

from dfield._arguments import require
from dfield._geometry.domains import Domain
from dfield._model.algebra import Term
from dfield._model.decay import on_domain
from dfield._model.distribution import span_of
from dfield._model.integrals import Integrals
from dfield._model.places import point_on
from dfield._model.random_variable import RandomVariable
from dfield.kernels._base import Kernel
from dfield.measures._base import Measure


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
    def basis(self) -> Measure:
        return self.measure

    def span(self, domain: Domain) -> float | None:
        if not (self.kernel.stationary and math.isfinite(self.measure.jump_rate)):
            return None
        (noise,) = self.random_variable(domain).noises.values()
        return span_of(noise.summand(point_on(domain, None)).law.components())

    def random_variable(self, domain: Domain) -> RandomVariable:
        kernel = on_domain(self.kernel, domain, domain.positions(np.zeros(1, np.int64)))
        return RandomVariable.of(Integrals(kernel, self.measure, domain), self, self.noise)
