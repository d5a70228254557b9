"""The plan of a whole model: its variables' errors, from those of its terms."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from dfield._display import Printed, in_bytes, one_line
from dfield._effort import in_seconds, other_seconds
from dfield._graph.chunking import task_memory
from dfield._graph.job import Job
from dfield._methods.base import Approximation
from dfield._model.algebra import Expression, Sum, Term
from dfield._plan import Plan, chunks_text, sizes_text

#: The lines of a term's own plan that are the same for all terms, or add up over them.
_COMMON = ("kernel", "measure", "field", "chunks", "memory")
_MEANING = (
    "each is a limit at the worst point, worked out from the errors of the terms below. Means and "
    "nuggets have none"
)


class SumError(NamedTuple):
    """A limit on the error of a sum of terms: by the norms' exponents, and over its own norm."""

    parts: Mapping[tuple[float, ...], float]
    #: None where terms share their noise, since their kernels may cancel.
    relative: float | None

    @property
    def error(self) -> float:
        return math.fsum(self.parts.values())

    def __str__(self) -> str:
        if not self.error:
            return "no error"
        norms = (
            f"{size:.4g} in {' + '.join(f'L^{s:g}' for s in exponents)}"
            for exponents, size in self.parts.items()
        )
        share = "" if self.relative is None else f", relative error {100 * self.relative:.3g} %"
        return f"error at most {' and '.join(norms)}{share}"


def sum_error(total: Sum, found: Mapping[Any, Approximation]) -> SumError:
    """`found` has the terms that are approximated; the others are exact."""
    noises: dict[Any, list[tuple[float, Approximation]]] = defaultdict(list)
    for factor, term in total.parts:
        if factor and term in found:
            noises[next(term.terms()).noise or term].append((abs(factor), found[term]))
    norms: dict[tuple[float, ...], list[float]] = defaultdict(list)
    for terms in noises.values():
        exponents = tuple(terms[0][1].problem.exponents)
        sizes = [factor * one.errors.accuracy.error for factor, one in terms]
        norms[exponents].append(_added(sizes, min(1.0, *exponents)))
    # Independent noises lie on disjoint copies of space, over which ∫ c|f − f̃|^s adds up.
    parts = {exponents: _added(sizes, min(exponents)) for exponents, sizes in norms.items()}
    relative = max(
        (one.errors.accuracy.relative for own in noises.values() for _, one in own), default=0.0
    )
    return SumError(parts, relative if all(len(own) == 1 for own in noises.values()) else None)


def _added(sizes: Sequence[float], power: float) -> float:
    unit = max(sizes)
    return unit and unit * math.fsum((size / unit) ** power for size in sizes) ** (1 / power)


@dataclass(frozen=True, repr=False)
class JointPlan(Printed):
    """What the simulation of a whole model will do, and how far its variables are from the truth.

    Attributes
    ----------
    errors : mapping
        By variable, a limit on Err_s of its sum of terms before any transform, which follows from
        the terms' own errors. Errors in different norms are added. Of a function of several sums,
        it is the largest.
    relative_errors : mapping
        The same over that sum's own norm. None if terms in the sum share their noise, since their
        kernels may then cancel.
    terms : mapping
        By `Model`, the plan of that term.
    chunks : mapping
        The chunk size by dimension.
    nbytes, memory : int
        The bytes in all variables, and those that computing one chunk of them all needs.
    work : float
        About how many core-seconds computing all variables takes, from a fixed cost model.

    Examples
    --------
    >>> rock = Model(kernels.Epanechnikov(32.0), measures.Stable(1.5))
    >>> plan = simulate({"a": 1 + 2 * rock}, Grid(x=Axis(0, 1, 1000)), method=Step()).plan
    >>> plan.errors["a"] / plan.terms[rock].error
    2.0
    """

    errors: Mapping[str, float]
    relative_errors: Mapping[str, float | None]
    terms: Mapping[Term, Plan]
    chunks: Mapping[str, int]
    nbytes: int
    memory: int
    _known: tuple[tuple[str, str], ...] = field(compare=False)
    #: The seconds for all but the `terms`.
    _other_work: float = field(compare=False)

    @property
    def work(self) -> float:
        return self._other_work + sum(plan.work for plan in self.terms.values())

    @property
    def _lines(self) -> list[tuple[str, str]]:
        return [*self._known, ("work", f"about {in_seconds(self.work)}")]

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if not name.startswith("_") and (name in Plan.__annotations__ or hasattr(Plan, name)):
                raise AttributeError(
                    f"the plan of a whole model has no single {name}; see plan.errors for each "
                    f"variable, or plan.terms[model].{name} for one of its terms"
                )
            raise AttributeError(f"a JointPlan has no attribute {name!r}")


def joint_plan(
    job: Job,
    terms: Sequence[Term],
    plans: Mapping[Term, Plan],
    errors: Mapping[str, Sequence[SumError]],
    variables: Mapping[str, Expression],
) -> JointPlan:
    """`errors` has one for each sum of terms that a variable is a function of."""
    points, memory = math.prod(job.shape), task_memory(job)
    nbytes = points * sum(variable.dtype.itemsize for variable in job.variables.values())
    lines = [("fields", f"{len(variables)} of {sizes_text(job)}, {in_bytes(nbytes)} in all")]
    lines += [
        (name, _variable_text(job, name, variables[name], errors[name])) for name in variables
    ]
    lines.append(("errors", _MEANING))
    for number, term in enumerate(terms, start=1):
        lines.append((f"term {number}", one_line(term)))
        own = plans[term]._known if term in plans else ()
        lines += [(f"  {label}", text) for label, text in own if label not in _COMMON]
    lines.append(("chunks", chunks_text(job)))
    lines.append(("memory", f"about {in_bytes(memory)} for each chunk in progress"))
    exact = [job.terms[n].operator for n, term in enumerate(terms) if term not in plans]
    return JointPlan(
        errors={name: largest_error(own) for name, own in errors.items()},
        relative_errors={name: largest_share(own) for name, own in errors.items()},
        terms=dict(plans),
        chunks=dict(zip(job.dims, job.chunks, strict=True)),
        nbytes=nbytes,
        memory=memory,
        _known=tuple(lines),
        _other_work=other_seconds(job, exact),
    )


def largest_error(errors: Iterable[SumError]) -> float:
    return max((one.error for one in errors), default=0.0)


def largest_share(errors: Sequence[SumError]) -> float | None:
    shares = [one.relative for one in errors if one.relative is not None]
    return max(shares, default=0.0) if len(shares) == len(errors) else None


def _variable_text(job: Job, name: str, expression: Expression, errors: Sequence[SumError]) -> str:
    variable = job.variables[name]
    numbers = ", ".join(str(number + 1) for number in variable.terms)
    origin = f"from term{'s' * (len(variable.terms) > 1)} {numbers}" if numbers else "not random"
    parts = Sum.of(expression).parts
    linear = all(isinstance(part, Term) or not part._random for _, part in parts)
    stated = "; then ".join(map(str, errors)) or "no error"
    return f"{variable.dtype}, {origin}: {'' if linear else 'before its transform, '}{stated}"
