"""What a transform makes of a small error.

The stated errors are norms of the kernel's error. They do not see a light tail that is lost, nor
how much chance moves where a law piles up. A transform can magnify both.
"""

import contextlib
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from dfield._arrays import Floats
from dfield._geometry.domains import Domain
from dfield._methods.base import Approximation
from dfield._methods.sums import ComputedSum
from dfield._model.algebra import Expression, Term
from dfield._model.distribution import Distribution
from dfield._model.integrands import Integrands
from dfield._model.law import Law
from dfield._model.noises import distribution
from dfield._model.peeling import Unknown, probed
from dfield._model.sides import heavy_side, kernel_sign

#: A law is smooth if |φ| is below the first number at so many times the frequency of its bulk.
_SMOOTH, _FAR = 1e-6, 30.0
_BLUR = 1e-5


def distortions(
    variables: Mapping[str, Expression], found: Mapping[Term, Approximation], domain: Domain
) -> Iterator[str]:
    """Warnings of transforms whose law will not be the model's. Spikes are refused."""
    for name, variable in variables.items():
        for part in dict.fromkeys(variable._expressions()):
            own = [found[term] for term in part.terms() if term in found]
            what = f"transforms.{type(part).__name__}"
            what += f" in the variable {name!r}" * (len(variables) > 1)
            if part._on_lost_tail != "accept" and any(map(_loses_tail, own)):
                text = (
                    f"{what} would show spikes that the model cannot have: the measure's large "
                    "jumps all have one sign, and so has the kernel, but this method gives some "
                    "cells a weight of the other sign. Use the method Step(rtol=0.05)"
                )
                if part._on_lost_tail == "refuse":
                    raise ValueError(text)
                yield text
            elif part._probes().size and any(map(_may_move_chance, own)):
                with contextlib.suppress(Unknown, ValueError):  # a law that cannot be computed
                    if fault := _moved_chance(part, found, domain):
                        yield f"{what} will not have the model's law: {fault}. {_remedy(own)}"


def _loses_tail(found: Approximation) -> bool:
    problem = found.problem
    if not heavy_side(problem.measure, problem.inside([0])) or found.keeps_sign:
        return False
    kernels = Integrands.at(problem.kernel, problem.space, problem.at(problem.even_points(2)))
    return any(
        kernel_sign(kernels.take([k]), problem.exponents[0]) for k in range(len(kernels.low))
    )


def _may_move_chance(found: Approximation) -> bool:
    """Whether there is an error, and so few small jumps that the field can lie very near to 0."""
    measure = found.problem.measure
    if not found.errors.accuracy.error:
        return False
    if measure.nonnegative or math.isfinite(measure._jump_rate):
        return True
    if not measure.homogeneous:
        return False
    with np.errstate(all="ignore"):
        near, far = -np.real(measure.cumulant(np.array([1e8, 1e16])))
    return bool(far < 3 * near)


def _moved_chance(
    part: Expression, found: Mapping[Term, Approximation], domain: Domain
) -> str | None:
    """The computed law against the model's at one point, where the transform tells values apart."""
    flat = math.prod(domain.shape) // 2
    t = domain.positions(np.array([flat]))
    terms, x = probed(part, domain, t)
    at = {name: float(line[0]) for name, line in t.items()}
    model = distribution(list(terms._random_variable(domain).noises.values()), at)
    smooth = model.logarithm(np.array([_FAR * model.frequency])).real[0] < math.log(_SMOOTH)
    if smooth or model.lattice or not x.size:  # values are rounded to a lattice
        return None
    computed = Distribution([*map(_blurred, ComputedSum(terms, found, domain).values(flat).parts)])
    (wanted, doubt), (chances, more) = _chances(model, x), _chances(computed, x)
    tail = np.minimum(wanted, 1 - wanted)
    allowed = np.minimum(0.005 + 0.05 * tail, 2e-4 + 4 * tail) + doubt + more
    moved = np.abs(chances - wanted)
    if not (wrong := moved > allowed).any():
        return None
    worst = np.argmax(np.where(wrong, moved, 0.0))
    return (
        f"its sum of terms is at most {x[worst]:.3g} at {100 * chances[worst]:.3g} % of the "
        f"points, and in the model at {100 * wanted[worst]:.3g} %. The law piles up near 0, where "
        "the cut of an endless kernel, or the cells at a kernel's edge, move much of it"
    )


def _blurred(law: Law) -> Law:
    """Jumps of one size on a few weights make atoms that no inversion resolves."""
    x = law.x and {name: np.tile(line, 2) for name, line in law.x.items()}
    weights = np.outer([1 - _BLUR, 1 + _BLUR], law.weights).ravel()
    return replace(law, weights=weights, volumes=np.tile(law.volumes / 2, 2), x=x)


def _chances(law: Distribution, x: Floats) -> tuple[Floats, Floats]:
    return (law.cdf(x), np.zeros(len(x))) if law.lattice else law.estimate(x)


def _remedy(terms: list[Approximation]) -> str:
    problems = [one.problem for one in terms]
    if not all(problem.bounded for problem in problems):
        return "Use a kernel with a bounded support or a denser measure, or add a small Nugget"
    shots = all(problem.measure.point_cell(len(problem.space)) for problem in problems)
    return "Use the method Exact()" if shots else "Lower rtol, or add a small Nugget"
