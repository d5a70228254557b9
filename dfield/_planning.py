"""Where planning starts: variables → terms → approximations → chunks → the job for workers."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dfield._arrays import Floats
from dfield._conditioning.changes import SeenWhiteNoise
from dfield._conditioning.posterior import Posterior, read, sites_by_term
from dfield._conditioning.system import System
from dfield._display import in_bytes, one_line
from dfield._geometry.domains import Domain
from dfield._graph.chunking import Chunking, choose_chunks, choose_halo
from dfield._graph.job import FIELD, REALIZATION, Job, PlannedTerm, Variable
from dfield._joint_plan import JointPlan, joint_plan, sum_error
from dfield._methods.base import Approximation, Method, approximate
from dfield._methods.coarseness import too_coarse
from dfield._methods.distortion import distortions
from dfield._methods.exact import Exact
from dfield._methods.multiscale.method import Multiscale
from dfield._methods.problem import Problem, TooCostly
from dfield._methods.sharing import on_one_noise
from dfield._methods.step import Step
from dfield._model.algebra import Expression, Term
from dfield._model.model import Model
from dfield._operators.noise import DrawnNoise
from dfield._operators.white import WhiteNoise
from dfield._plan import Plan, caution, plan_of
from dfield._record import former_parts, given_record, lone_record, whole_record
from dfield._variables import Options, distinct_terms, stream_paths
from dfield.measures._gaussian import Gaussian


class Planned(NamedTuple):
    """What was asked for, and all that planning made of it."""

    variables: Mapping[str, Expression]
    options: Options
    job: Job
    #: The distinct terms, in the job's order.
    terms: Sequence[Term]
    #: For each `Model` among them.
    approximations: Mapping[Term, Approximation]
    method: Method
    chunking: Chunking
    plan: Plan | JointPlan


def plan_variables(
    variables: Mapping[str, Expression], domain: Domain, method: Method | None, options: Options
) -> Planned:
    """Only a lone model may leave its method open."""
    terms = distinct_terms(variables.values())
    numbers = {term: number for number, term in enumerate(terms)}
    # First, since a mean that does not cover the domain is found at once.
    outputs = {n: _variable(n, one, numbers, domain, options) for n, one in variables.items()}
    readings, paths = read(variables, options.given, domain), stream_paths(terms)
    observed = sites_by_term(readings)
    method, found = _approximations(terms, domain, method, options, observed)
    given = Posterior.of(System(readings, found, paths), options.sweeps) if readings else None
    seen = {paths[term] for term in observed}
    planned = [
        replace(_planned(term, found.get(term), domain, path, given), seen=path in seen)
        for term, path in paths.items()
    ]
    chunking = _chunking(planned, list(found.values()), domain, options)
    errors = {
        name: [sum_error(part, found) for part in one._linear_parts()]
        for name, one in variables.items()
    }
    lone = len(variables) == 1 and next(iter(variables.values())) in found
    whole = not (lone and FIELD in variables and terms[0].noise is None) or bool(options.given)
    record = (
        whole_record(variables, numbers, found, errors, domain, method)
        if whole
        else lone_record(found[terms[0]], method)
    )
    seed, realizations, dtype = options.seed, options.realizations, options.dtype
    record |= given_record(given) if given else {}
    job = Job((), outputs, domain, seed, realizations, dtype, chunking.sizes, record, whole, given)
    job = job if whole else replace(job, former=former_parts(found[terms[0]], method))
    halos = [choose_halo(job, term, options.halo) for term in planned]
    job = replace(
        job, terms=tuple(replace(t, halo=h[0]) for t, h in zip(planned, halos, strict=True))
    )
    plans = {
        term: plan_of(job.alone(numbers[term]), one, method, halos[numbers[term]][1])
        for term, one in found.items()
    }
    plan = plans[terms[0]] if lone else joint_plan(job, terms, plans, errors, variables)
    if given:
        plan = _conditioned(plan, given, len(realizations or [0]))
    return Planned(variables, options, job, terms, found, method, chunking, plan)


def cautions(planned: Planned) -> Iterator[str]:
    """What the user is to be warned of."""
    job, terms, found = planned.job, planned.terms, planned.approximations
    for term, approximation in found.items():
        for text in filter(
            None, (caution(approximation, planned.method), too_coarse(approximation.problem))
        ):
            yield f"in term {terms.index(term) + 1}, {text}" if len(terms) > 1 else text
    yield from distortions(planned.variables, found, job.domain)
    if job.posterior:
        yield from job.posterior.system.cautions


def term_alone(planned: Planned, term: Term) -> Planned:
    """One term of a whole model. Its dataset names no model, which would not give these values."""
    job = planned.job.alone(planned.terms.index(term))
    job = replace(job, record={"term": term.description()})
    found = {term: planned.approximations[term]} if term in planned.approximations else {}
    variables, plan = {FIELD: term}, planned.plan
    if not found:
        plan = joint_plan(job, [term], {}, {FIELD: []}, variables)
    elif isinstance(plan, JointPlan):
        plan = plan.terms[term]
    return planned._replace(
        variables=variables, job=job, terms=[term], approximations=found, plan=plan
    )


def _variable(
    name: str, expression: Expression, numbers: Mapping[Term, int], domain: Domain, options: Options
) -> Variable:
    own = tuple(numbers[term] for term in distinct_terms([expression]))
    formula = None if expression in numbers else expression._formula(domain, numbers.__getitem__)
    dtype = np.dtype(expression.dtype or options.dtype)
    return Variable(name, own, dtype, formula, options.attrs[name])


def _approximations(
    terms: Sequence[Term],
    domain: Domain,
    method: Method | None,
    options: Options,
    observed: Mapping[Term, Floats],
) -> tuple[Method, dict[Term, Approximation]]:
    """Each is planned alone, so that no term changes another."""
    found: dict[Term, Approximation] = {}
    count = len(options.realizations or [0])
    for number, term in enumerate(terms, start=1):
        if not isinstance(term, Model):
            continue
        try:
            uses = bool(term.noise), observed.get(term)
            problem = Problem(term.kernel, term.measure, domain, count, *uses)
            method, found[term] = _approximated(problem, method)
            term.measure.validate(found[term].cells)
        except ValueError as error:
            if len(terms) == 1:
                raise
            raise ValueError(f"term {number}, {one_line(term)}: {error}") from error
    for name in dict.fromkeys(term.noise for term in found if term.noise):
        named = [term for term in found if term.noise == name]
        found.update(zip(named, on_one_noise(name, [found[term] for term in named]), strict=True))
    assert method is not None
    return method, found


def _planned(
    term: Any,
    found: Approximation | None,
    domain: Domain,
    path: tuple[int, ...],
    given: Posterior | None,
) -> PlannedTerm:
    """A term that needs no approximation is a nugget."""
    if found is not None:
        return PlannedTerm(found.operator, found.source, found.cell, path)
    source = partial(DrawnNoise, Gaussian(), (), (), ())
    white = WhiteNoise(domain, math.sqrt(term.variance))
    if given and (places := given.system.places.get(path)):
        white = SeenWhiteNoise(domain, white.deviation, *places.outputs())
    return PlannedTerm(white, source, {}, path)


def _conditioned(plan: Plan | JointPlan, given: Posterior, count: int) -> Plan | JointPlan:
    held = f"about {in_bytes(given.system.nbytes)} more in each process, for the observations"
    lines, work = (*plan._known, *given.notes(), ("memory", held)), given.seconds(count)
    return replace(plan, _known=lines, _other_work=plan._other_work + work)


def _chunking(
    terms: Sequence[PlannedTerm], found: Sequence[Approximation], domain: Domain, options: Options
) -> Chunking:
    """That of the first term which wants the fewest points. Nuggets take any."""
    lead = {} if options.realizations is None else {REALIZATION: len(options.realizations)}
    shape = lead | dict(zip(domain.dims, domain.shape, strict=True))
    voters = [(one.operator, one.footprint) for one in found] or [(terms[0].operator, 1.0)]
    wishes = [choose_chunks(options.chunks, shape, len(lead), *voter) for voter in voters]
    return min(wishes, key=lambda wish: math.prod(wish.sizes[len(lead) :]))


def _approximated(problem: Problem, given: Method | None) -> tuple[Method, Approximation]:
    """Without a method, shot noise is summed exactly and all else by steps, if those can be had."""
    shots = problem.measure.point_cell(len(problem.space)) is not None
    method = given or (Exact() if shots else Step())
    try:
        return method, approximate(method, problem)
    except TooCostly as error:
        if not (method.one_lattice and problem.suits_levels and problem.measure._splits):
            raise
        if given:
            raise ValueError(f"{error}. Multiscale() is made for wide and rough kernels") from None
    return _approximated(problem, Multiscale())
