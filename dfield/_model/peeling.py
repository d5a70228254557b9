"""A variable's means and transforms, taken off until a sum of terms is left."""

import numpy as np

from dfield._arrays import Coordinates, Floats
from dfield._geometry.domains import Domain
from dfield._model.algebra import Expression, Sum, Term
from dfield._model.preimages import Undoing


class Unknown(Exception):
    """The law of a variable is not known."""


def peeled(expression: Expression, domain: Domain) -> tuple[list[Undoing], Sum]:
    """The steps from the outside in, and the sum of terms at which they end."""
    steps: list[Undoing] = []
    while True:
        total = Sum.of(expression)
        if not total.constant and all(f and isinstance(p, Term) for f, p in total.parts):
            return steps, total
        if (step := expression._undoing(domain)) is None:
            raise Unknown(
                "its law is not known, since it has a Pointwise function, or adds a transform to "
                "other random parts"
            )
        steps.append(step)
        expression = step.inner


def probed(transform: Expression, domain: Domain, t: Coordinates) -> tuple[Sum, Floats]:
    """A transform's sum of terms, and the values of that which bound its `_probes` at one point."""
    steps, terms = peeled(transform, domain)
    low = high = transform._probes()
    with np.errstate(all="ignore"):
        for step in steps:
            low, high = step.preimage(low, high, lambda: t)
    ends = np.concatenate([low, high])
    return terms, np.unique(ends[np.isfinite(ends)])
