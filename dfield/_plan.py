"""What a simulation will do, and how far its field is from the true one."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from dfield._arguments import positive
from dfield._display import Printed, in_bytes, one_line
from dfield._effort import Work, in_seconds
from dfield._graph.chunking import chunk_count, task_memory, technique
from dfield._graph.job import Job
from dfield._methods.accuracy import mean_absolute
from dfield._methods.base import Approximation, Method
from dfield._methods.problem import Problem
from dfield._methods.worst import Errors
from dfield._model.law import StableParameters
from dfield._model.periodic import Wrapped

#: Past these relative errors of values and of differences, an unchosen cell draws a warning.
_COARSE, _SMOOTHED = 0.1, 0.25


@dataclass(frozen=True, repr=False)
class Plan(Printed):
    """What a simulation will do, and how far its field is from the true one.

    Print it for the whole picture. Errors are the largest over the output points.

    Attributes
    ----------
    norm, error, relative_error : float
        The s in Err_s = (c ∫ |f − f̃|^s)^(1/s), that error, and its share of the kernel's own norm.
    difference_error : float or None
        The largest relative error of X(t + lag) − X(t), over lags of 1, 2, 4, … steps along each
        axis. None at points.
    error_bound : float or None
        A bound on `error` from the kernel's smoothness. The printed plan says if it is proved.
    bias, rms_error : float or None
        E(X − X̃) and (E(X − X̃)²)^(1/2) where `error` is largest, if they exist.
    cell : mapping
        The cell size by axis name, on level 0.
    levels : tuple of int
        The levels that have weights; level ℓ has cells 2^ℓ times as large. Only `Multiscale` has
        any but 0.
    terms_kept, terms_computed : int or None
        The Haar terms of `Wavelet`.
    chunks : mapping
        The chunk size by dimension.
    halo : str
        How chunks get the increments past their edges: "overlap" or "regenerate".
    nbytes, memory : int
        The bytes in the field, and those that computing one chunk needs.
    work : float
        About how many core-seconds computing the field takes, from a fixed cost model.
    faster : Multiscale, Step, Exact or None
        Another method that would be at least 5 times as fast. It is planned when first asked for.

    Examples
    --------
    >>> model = Model(kernels.Epanechnikov(32.0), measures.Stable(1.5))
    >>> plan = simulate(model, Grid(x=Axis(0, 1, 1000)), method=Step()).plan
    >>> plan.norm, round(plan.relative_error, 3), plan.nbytes
    (1.5, 0.013, 8000)
    """

    norm: float
    error: float
    relative_error: float
    difference_error: float | None
    error_bound: float | None
    bias: float | None
    rms_error: float | None
    cell: Mapping[str, float]
    levels: tuple[int, ...]
    terms_kept: int | None
    terms_computed: int | None
    chunks: Mapping[str, int]
    halo: str
    nbytes: int
    memory: int
    _law_of_error: StableParameters | None = field(compare=False)
    _known: tuple[tuple[str, str], ...] = field(compare=False)
    _work: Work = field(compare=False)
    #: The seconds that observations add.
    _other_work: float = field(default=0.0, compare=False)

    @property
    def work(self) -> float:
        return self._work.seconds + self._other_work

    @property
    def faster(self) -> Method | None:
        return self._work.rival.method if self._work.rival else None

    @property
    def _lines(self) -> list[tuple[str, str]]:
        lines = [*self._known, ("work", f"about {in_seconds(self.work)}")]
        if rival := self._work.rival:
            error = f"a relative error of {100 * rival.relative_error:.2g} %"
            text = f"{one_line(rival.method)} would take about {in_seconds(rival.seconds)}"
            lines.append(("faster", f"{text}, with {error}"))
        return lines

    def mean_error(self, p: float) -> float:
        """(E|X − X̃|^p)^(1/p) where `error` is largest, for a stable measure and 0 < p < α.

        Parameters
        ----------
        p : float
            The order of the moment.

        Examples
        --------
        >>> model = Model(kernels.Epanechnikov(32.0), measures.Stable(1.5))
        >>> plan = simulate(model, Grid(x=Axis(0, 1, 10))).plan
        >>> round(plan.mean_error(1) / plan.error, 2)
        1.71
        """
        law, p = self._law_of_error, positive("p", p)
        if law is None:
            raise ValueError("the mean error is known for stable measures only; see rms_error")
        if p >= law.alpha and law.alpha < 2:
            raise ValueError(
                f"E|X − X̃|^p is infinite unless p < alpha = {law.alpha:g}, got p={p:g}"
            )
        return mean_absolute(law, p)


def plan_of(job: Job, approximation: Approximation, method: Method, halo: str | None) -> Plan:
    """For a job of one term. `halo` is the plan's line on that, if it has one."""
    (term,) = job.terms
    problem, errors = approximation.problem, approximation.errors
    accuracy, moments = errors.accuracy, errors.moments
    kept, computed = approximation.terms or (None, None)
    nbytes, memory = math.prod(job.shape) * job.dtype.itemsize, task_memory(job)
    lines = [
        ("kernel", one_line(problem.given)),
        *_kernel_lines(problem),
        ("measure", one_line(problem.measure)),
        ("field", f"{sizes_text(job)}, {job.dtype}, {in_bytes(nbytes)}"),
        ("method", f"{one_line(method)}: {technique(job, term)}"),
        *approximation.notes(),
        *_error_lines(problem, errors),
        ("chunks", chunks_text(job)),
        *([("halo", halo)] if halo else []),
        ("memory", f"about {in_bytes(memory)} for each chunk in progress"),
    ]
    return Plan(
        norm=problem.exponents[0],
        error=accuracy.error,
        relative_error=accuracy.relative,
        difference_error=errors.difference,
        error_bound=accuracy.bound,
        bias=moments.bias,
        rms_error=moments.rms,
        cell=dict(term.cell),
        levels=approximation.levels,
        terms_kept=kept,
        terms_computed=computed,
        chunks=dict(zip(job.dims, job.chunks, strict=True)),
        halo=term.halo,
        nbytes=nbytes,
        memory=memory,
        _law_of_error=moments.stable,
        _known=tuple(lines),
        _work=Work(approximation, method, job.chunks if job.realizations else (1, *job.chunks)),
    )


def caution(approximation: Approximation, method: Method) -> str | None:
    """A warning of errors that are large and that nobody has accepted."""
    errors, remedies = approximation.errors, method.remedies(approximation)
    found: dict[str, str] = {}
    if remedies.values and errors.accuracy.relative > _COARSE:
        found[remedies.values] = f"the field's relative error is {errors.accuracy.relative:.1%}"
    if remedies.differences and (errors.difference or 0.0) > _SMOOTHED:
        found.setdefault(
            remedies.differences,
            f"differences between nearby points have a relative error of {errors.difference:.0%} "
            "(plan.difference_error), so the field's roughness is not the model's",
        )
    texts = [f"{fault}; {remedy}" for remedy, fault in found.items()]
    return ". Also, ".join(filter(None, [*texts, approximation.caution()])) or None


def _error_lines(problem: Problem, errors: Errors) -> Iterable[tuple[str, str]]:
    accuracy, moments, sampled = errors.accuracy, errors.moments, errors.points < problem.size
    norms = " + ".join(f"L^{s:g}" for s in problem.exponents)
    text = f"{accuracy.error:.4g} in {norms}, relative error {100 * accuracy.relative:.3g} %"
    sample = f"; the largest over a sample of {errors.points:,} of {problem.size:,} points"
    yield "error", text + sample * sampled
    if errors.parts:
        yield "its parts", ", ".join(f"{name} {size:.3g}" for name, size in errors.parts.items())
    if errors.difference is not None:
        text = f"relative error {100 * errors.difference:.3g} % in X(t + lag) − X(t)"
        yield (
            "differences",
            text + ", among a few pairs of points" * (sampled or not problem.stationary),
        )
    if errors.difference_parts:
        shares = errors.difference_parts.items()
        yield "their parts", ", ".join(f"{name} {100 * share:.3g} %" for name, share in shares)
    yield "error bound", _bound(problem, errors)
    if (law := moments.stable) is not None:
        p = 1.0 if law.alpha > 1 else law.alpha / 2
        yield "mean error", f"{mean_absolute(law, p):.4g} for p = {p:g}"
    if moments.rms is not None:
        yield "rms error", f"{moments.rms:.4g}, with a bias of {moments.bias:.2g}"


def _bound(problem: Problem, errors: Errors) -> str:
    """The bound is called proved only if no part of it comes from a sample."""
    if (bound := errors.accuracy.bound) is None:
        return "none; the error above is computed, not bounded"
    sampled = {
        "the cut-off tail": errors.accuracy.tail > 0 or not problem.bounded,
        "the density's largest value": not problem.measure.homogeneous and bound > 0,
        "the widest kernel": errors.points < problem.size or (bound and not problem.stationary),
    }
    if parts := [name for name, is_sampled in sampled.items() if is_sampled]:
        return f"{bound:.4g}, an estimate: it rests on samples of {' and '.join(parts)}"
    given = ", given the kernel's Hölder constants" if problem.kernel._custom and bound else ""
    return f"{bound:.4g}, proved{given}"


def _kernel_lines(problem: Problem) -> Iterable[tuple[str, str]]:
    if roles := problem.given._roles(problem.space):
        yield "axes", ", ".join(f"{name!r} is its {role}" for role, name in roles.items())
    if isinstance(problem.kernel, Wrapped):
        varies = problem.measure.unit_variance() is not None
        s = 2.0 if varies else problem.exponents[0]
        change = problem.kernel.gain(s) ** (1.0 if varies else 1 / s) - 1
        yield (
            "wrapped",
            "the kernel is wider than a period; the model is its sum around the periodic axes, "
            f"which changes the {'variance' if varies else 'scale'} by {100 * change:+.2f} %",
        )


def sizes_text(job: Job) -> str:
    return " by ".join(f"{dim} {size:,}" for dim, size in zip(job.dims, job.shape, strict=True))


def chunks_text(job: Job) -> str:
    chunk = " x ".join(f"{min(pair):,}" for pair in zip(job.chunks, job.shape, strict=True))
    return f"{chunk_count(job):,} of {chunk}"
