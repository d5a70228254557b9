"""Noise without any dependence."""

import math
from dataclasses import dataclass

from dfield._arguments import positive, set_fields
from dfield._geometry.domains import Domain
from dfield._model.algebra import Term
from dfield._model.noises import White
from dfield._model.random_variable import RandomVariable


@dataclass(frozen=True, eq=False, repr=False)
class Nugget(Term):
    """An independent Gaussian value of mean 0 at each distinct location.

    Parameters
    ----------
    variance : float
        Above 0.
    noise : str, optional
        Nuggets with the same name are multiples of one field. Equal nuggets are the same field, so
        two variables need different names for independent nuggets of one variance.

    Examples
    --------
    >>> rough = Model(kernels.Matern(0.5, 5.0), measures.Gaussian()) + Nugget(0.25)
    >>> rough.theory("x").covariance([0.0, 0.001]).round(3).tolist()
    [1.25, 1.0]
    """

    variance: float
    noise: str | None = None

    def __post_init__(self) -> None:
        set_fields(self, variance=positive("variance", self.variance))
        super().__post_init__()

    @property
    def _basis(self) -> None:
        return None

    def _random_variable(self, domain: Domain) -> RandomVariable:
        return RandomVariable(domain, {self.noise or self: White(math.sqrt(self.variance))})
