"""What a dataset says of its model, its method and its error."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dfield._conditioning.posterior import Posterior
from dfield._description import describe, former_description, projections
from dfield._geometry.domains import Domain
from dfield._joint_plan import SumError, largest_error, largest_share
from dfield._methods.base import Approximation, Method
from dfield._model.algebra import Expression, Term
from dfield._model.integrands import Integrands
from dfield._quadrature.rules import low_discrepancy

_PAIRS = 2**16


def lone_record(approximation: Approximation, method: Method) -> dict[str, Any]:
    """For one kernel and one measure."""
    problem = approximation.problem
    attributes = {
        "cell": approximation.cell,
        "model": {"kernel": problem.given, "measure": problem.measure, **describe(problem.domain)},
        "method": method,
        "fingerprint": _fingerprints(approximation),
    }
    return describe(attributes | figures(approximation))


def former_parts(approximation: Approximation, method: Method) -> dict[str, Any]:
    """Those parts of a lone model that dfield 0.1 described in other words, in its words."""
    problem = approximation.problem
    parts = {"kernel": problem.given, "measure": problem.measure, "method": method}
    former = former_description(parts)
    return {name: former[name] for name, part in parts.items() if former[name] != describe(part)}


def whole_record(
    variables: Mapping[str, Expression],
    numbers: Mapping[Term, int],
    found: Mapping[Term, Approximation],
    errors: Mapping[str, Sequence[SumError]],
    domain: Domain,
    method: Method,
) -> dict[str, Any]:
    """Terms count from 1, as in the plan. Their numbers tell apart those that look alike."""
    described = {
        name: {"model": one, "terms": [numbers[term] + 1 for term in one.terms()]}
        for name, one in variables.items()
    }
    labels = {term: f"term {number + 1}" for term, number in numbers.items()}
    prints = {f"variable {name!r}": one._fingerprint(domain) for name, one in variables.items()}
    for term, one in found.items():
        prints |= {f"{labels[term]} {part}": own for part, own in _fingerprints(one).items()}
    stated = {
        name: {"error": largest_error(own), "relative_error": largest_share(own)}
        for name, own in errors.items()
    }
    attributes = {
        "cell": {label: _cells(found.get(term), domain) for term, label in labels.items()},
        "model": {"variables": described, **describe(domain)},
        "method": method,
        "fingerprint": {name: values for name, values in prints.items() if values},
        "errors": {"variables": stated, "terms": {labels[t]: figures(a) for t, a in found.items()}},
    }
    return describe(attributes)


def given_record(posterior: Posterior) -> dict[str, Any]:
    """The observations, and what else decides the course of chains."""
    given = posterior.observations.items()
    own = {name: {"count": len(one), "digest": one.digest} for name, one in given}
    chains = {"sweeps": posterior.sweeps, "levels": posterior.sampled_levels}
    return {"given": {"observations": own} | {k: value for k, value in chains.items() if value}}


def figures(approximation: Approximation) -> dict[str, float]:
    errors = approximation.errors
    stated = {
        "norm": approximation.problem.exponents[0],
        "error": errors.accuracy.error,
        "relative_error": errors.accuracy.relative,
        "difference_error": errors.difference,
        "error_bound": errors.accuracy.bound,
        "bias": errors.moments.bias,
        "rms_error": errors.moments.rms,
    }
    return {name: value for name, value in stated.items() if value is not None}


def _cells(approximation: Approximation | None, domain: Domain) -> dict[str, Any]:
    """A nugget has none. Without a split, the finest cells of a shared noise decide its values."""
    if approximation is None:
        return {"size": dict.fromkeys(domain.names, 0.0)}
    summed = approximation.problem.shared and not approximation.problem.measure._splits
    return {"size": approximation.cell} | ({"drawn": approximation.drawn_cell} if summed else {})


def _fingerprints(approximation: Approximation) -> dict[str, list[float]]:
    prints = {
        "kernel": _kernel_fingerprint(approximation),
        "measure": approximation.problem.measure.fingerprint(approximation.cells),
    }
    return {name: values for name, values in prints.items() if values}


def _kernel_fingerprint(approximation: Approximation) -> list[float]:
    """Numbers that change with a user's function, even where its name and its code do not."""
    problem, lattice = approximation.problem, approximation.lattice
    if not problem.kernel._custom:
        return []
    flats = np.zeros(1, np.int64) if problem.stationary else problem.even_points(_PAIRS // 4)
    t = {name: np.zeros(1) for name in problem.space} if problem.stationary else problem.at(flats)
    integrands = Integrands.at(problem.kernel, problem.space, t)
    rows = np.arange(_PAIRS) % len(flats)
    low, high = (corner[rows].T for corner in integrands.cut(lattice.reach))
    # Strides that differ from those of the points t, so that the pairs fill their joint space.
    unit = low_discrepancy(_PAIRS, len(low) + 5)[: len(low)]
    values = integrands.off_poles(rows, low + (high - low) * unit)
    prints = projections(values) + projections((high - low).ravel())
    if problem.convolves(lattice.cell) and approximation.operator.halo:
        prints += projections(approximation.row(0).weights.ravel())
    return prints
