"""What a simulation will do, and how far its field is from the true one."""

import html
import math
import textwrap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from dfield._approximation.methods import Exact, Method, Step
from dfield._approximation.moments import mean_absolute
from dfield._approximation.problem import Problem
from dfield._approximation.search import footprint_size
from dfield._graph.assembly import Assembly
from dfield._graph.chunking import chunk_count, task_memory, technique
from dfield._model.theory import StableParameters
from dfield._model.validation import positive
from dfield.kernels._wrapped import Wrapped

_WIDTH = 100
#: Past these relative errors of values and of differences, an unchosen cell draws a warning.
_COARSE, _SMOOTHED = 0.1, 0.25


@dataclass(frozen=True, repr=False)
class Plan:
    """Print it for the whole picture. Errors are the largest over the output points."""

    #: The s in Err_s = (c ∫ |f − f̃|^s)^(1/s).
    norm: float
    error: float
    relative_error: float
    #: The largest relative error of X(t + lag) − X(t), over lags of 1, 2, 4, … steps along each
    #: axis; None at points.
    difference_error: float | None
    #: A proved bound on `error`, or None.
    error_bound: float | None
    #: E(X − X̃) and (E(X − X̃)²)^(1/2) where `error` is largest, or None if they do not exist.
    bias: float | None
    rms_error: float | None
    cell: Mapping[str, float]
    #: The Haar terms, or None for the other methods.
    terms_kept: int | None
    terms_computed: int | None
    chunks: Mapping[str, int]
    halo: str
    #: The bytes in the field, and those that computing one chunk needs.
    nbytes: int
    memory: int
    _difference: StableParameters | None = field(compare=False)
    _lines: tuple[tuple[str, str], ...] = field(compare=False)

    def mean_error(self, p: float) -> float:
        """(E|X − X̃|^p)^(1/p) where `error` is largest, for a stable measure and 0 < p < α."""
        law, p = self._difference, positive("p", p)
        if law is None:
            raise ValueError("the mean error is known for stable measures only; see rms_error")
        if p >= law.alpha and law.alpha < 2:
            raise ValueError(
                f"E|X − X̃|^p is infinite unless p < alpha = {law.alpha:g}, got p={p:g}"
            )
        return mean_absolute(law, p)

    def __repr__(self) -> str:
        indent = max(len(label) for label, _ in self._lines) + 2
        return "\n".join(
            textwrap.fill(
                text, _WIDTH, initial_indent=label.ljust(indent), subsequent_indent=" " * indent
            )
            for label, text in self._lines
        )

    def _repr_html_(self) -> str:
        # tex2jax_ignore keeps a notebook from reading dollar signs in users' text as mathematics.
        cell = 'style="text-align:left;vertical-align:top"'
        rows = "".join(
            f"<tr><th {cell}>{html.escape(label)}</th><td {cell}>{html.escape(text)}</td></tr>"
            for label, text in self._lines
        )
        return f'<table class="tex2jax_ignore mathjax_ignore">{rows}</table>'


def plan_of(assembly: Assembly, method: Method) -> Plan:
    job, approximation = assembly.job, assembly.approximation
    accuracy, moments = approximation.accuracy, approximation.moments
    kept, computed = approximation.terms or (None, None)
    nbytes, memory = math.prod(job.shape) * job.dtype.itemsize, task_memory(job)
    sizes = _product(f"{dim} {size:,}" for dim, size in zip(job.dims, job.shape, strict=True))
    chunk = _product(f"{min(pair):,}" for pair in zip(job.chunks, job.shape, strict=True))
    lines = [
        ("kernel", _one_line(approximation.weights.problem.given)),
        *_kernel_lines(approximation.weights.problem),
        ("measure", _one_line(job.measure)),
        ("field", f"{sizes}, {job.dtype}, {_in_bytes(nbytes)}"),
        ("method", f"{_one_line(method)}: {technique(job)}"),
        *_cell_lines(assembly, method),
        *_error_lines(assembly),
        ("chunks", f"{chunk_count(job):,} of {chunk}"),
        ("halo", f"{job.halo}: {assembly.halo_reason}"),
        ("memory", f"about {_in_bytes(memory)} for each chunk in progress"),
    ]
    return Plan(
        norm=approximation.weights.problem.exponents[0],
        error=accuracy.error,
        relative_error=accuracy.relative,
        difference_error=approximation.difference,
        error_bound=accuracy.bound,
        bias=moments.bias,
        rms_error=moments.rms,
        cell=dict(job.cell),
        terms_kept=kept,
        terms_computed=computed,
        chunks=dict(zip(job.dims, job.chunks, strict=True)),
        halo=job.halo,
        nbytes=nbytes,
        memory=memory,
        _difference=moments.stable,
        _lines=tuple(lines),
    )


def cautions(assembly: Assembly, method: Method) -> Iterable[str]:
    """What a user should be warned of, in one message."""
    approximation = assembly.approximation
    relative, difference = approximation.accuracy.relative, approximation.difference or 0.0
    if getattr(method, "cell", None) is not None:
        return
    faults, advice = [], ""
    unasked = isinstance(method, Exact) or (
        isinstance(method, Step) and (method.tol, method.rtol) == (None, None)
    )
    if relative > _COARSE and unasked:
        faults.append(f"the field's relative error is {relative:.1%}")
        advice = "give the step method a tolerance such as rtol=0.05, or accept it by giving a cell"
    if difference > _SMOOTHED:
        faults.append(
            f"differences between nearby points have a relative error of {difference:.0%} "
            "(plan.difference_error), so the field's roughness is not the model's"
        )
        finer = {name: float(f"{size / 4:.15g}") for name, size in assembly.job.cell.items()}
        cell = next(iter(finer.values())) if len(set(finer.values())) == 1 else finer
        advice = (
            f"{advice + '. For the differences, ' if advice else ''}use finer cells, as in "
            f"Step(cell={cell}), or kernels.from_covariance, which is exact on the grid"
        )
    if isinstance(method, Exact):
        advice = "the kernel's tail fades too slowly to be summed, so give it a bounded support"
    if faults:
        yield f"{', and '.join(faults)}; {advice}"


def _kernel_lines(problem: Problem) -> Iterable[tuple[str, str]]:
    if roles := problem.given.roles(problem.space):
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


def _cell_lines(assembly: Assembly, method: Method) -> Iterable[tuple[str, str]]:
    job, weights = assembly.job, assembly.approximation.weights
    under = footprint_size(weights.problem, weights.lattice)
    if isinstance(method, Exact):
        return
    sizes = ", ".join(f"{name} {size:.6g}" for name, size in job.cell.items())
    if weights.stencil is None:
        yield "cell", f"{sizes}; up to about {under:,.0f} cells under one kernel"
    else:
        steps = _product(str(abs(r)) for r in weights.strides)
        stencil = _product(f"{n:,}" for n in weights.stencil.weights.shape)
        yield "cell", f"{sizes}; {steps} to a grid step; the stencil has {stencil}"
    if (terms := assembly.approximation.terms) is not None:
        yield "terms", f"{terms[0]:,} kept of {terms[1]:,} computed"
    if figures := job.measure.approximation(weights.lattice.volume):
        shown = (f"{name.replace('_', ' ')} {value:.3g}" for name, value in figures.items())
        yield "increments", f"approximate: {', '.join(shown)}"


def _error_lines(assembly: Assembly) -> Iterable[tuple[str, str]]:
    approximation = assembly.approximation
    accuracy, moments, problem = (
        approximation.accuracy,
        approximation.moments,
        approximation.weights.problem,
    )
    norms = " + ".join(f"L^{s:g}" for s in problem.exponents)
    text = f"{accuracy.error:.4g} in {norms}, relative error {100 * accuracy.relative:.3g} %"
    if approximation.points < problem.size:
        text += (
            f"; the largest over a sample of {approximation.points:,} of {problem.size:,} points"
        )
    yield "error", text
    if approximation.parts:
        yield (
            "its parts",
            ", ".join(f"{name} {size:.3g}" for name, size in approximation.parts.items()),
        )
    if approximation.difference is not None:
        text = f"relative error {100 * approximation.difference:.3g} % in X(t + lag) − X(t)"
        yield (
            "differences",
            text
            + (
                ""
                if approximation.points == problem.size and problem.stationary
                else ", over a sample of points"
            ),
        )
    yield "error bound", "none proved" if accuracy.bound is None else f"{accuracy.bound:.4g}"
    if (law := moments.stable) is not None:
        p = 1.0 if law.alpha > 1 else law.alpha / 2
        yield "mean error", f"{mean_absolute(law, p):.4g} for p = {p:g}"
    if moments.rms is not None:
        yield "rms error", f"{moments.rms:.4g}, with a bias of {moments.bias:.2g}"


def _product(factors: Iterable[str]) -> str:
    return " x ".join(factors)


def _one_line(part: object) -> str:
    text = "".join(c if c.isprintable() else " " for c in repr(part))
    return textwrap.shorten(text, 3 * _WIDTH, placeholder=" ...")


def _in_bytes(count: int) -> str:
    power = min((count.bit_length() - 1) // 10, 6)
    unit = ("B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB")[power]
    return f"{count / 1024**power:.4g} {unit}"
