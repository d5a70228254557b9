"""A model with another marginal law."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfield._arguments import set_fields
from dfield._geometry.domains import Domain
from dfield._model.algebra import Formula, Term
from dfield._model.integrals import reals
from dfield.transforms._monotone import Transform


@dataclass(frozen=True, eq=False, repr=False)
class Marginal(Transform):
    """Q(F(X)), where F is the model's own distribution function and Q the wanted quantiles."""

    distribution: Any

    def __post_init__(self) -> None:
        super().__post_init__()
        if not hasattr(self.distribution, "dist"):
            sample = np.sort(reals("a sample", self.distribution), axis=None)
            sample.flags.writeable = False
            set_fields(self, distribution=sample)

    def formula(self, domain: Domain, number: Callable[[Term], int]) -> Formula:
        raise NotImplementedError("the table of Marginal comes with the theory of sums")
