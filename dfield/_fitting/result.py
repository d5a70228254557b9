"""What a fit found, how sure that is, and what the data cannot tell."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from dfield._arguments import real
from dfield._arrays import Floats
from dfield._display import Displayed
from dfield._fitting.advice import anisotropy_cure
from dfield._fitting.diagnostics import Diagnostics
from dfield._fitting.families import Family
from dfield._fitting.unknowns import Unknown, stretch

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A number with a larger standard error is not known to within a factor of 3, or its whole range.
_VAGUE = 0.67


class Candidate(NamedTuple):
    """A row of the comparison. A lower `score` is better, and `error` is its standard error."""

    name: str
    score: float
    error: float = math.nan
    chosen: bool = False
    #: What the score is, if there are several kinds. Only those of one kind can be compared.
    kind: str = ""


class _Keyed(dict[str, Any]):
    """Asked for "kernel.radius" when that is by axis, it gives a mapping from the axes."""

    def __missing__(self, key: str) -> dict[str, Any]:
        start = f"{key}."
        found = {k.removeprefix(start): v for k, v in self.items() if k.startswith(start)}
        if not (found and "." in key):
            raise KeyError(key)
        return found


class Fit(Displayed):
    """A model that was fitted to data, as `fit` returns it. Print it for a summary.

    Attributes
    ----------
    model : Model, sum or transform
        Ready for `simulate`.
    parameters : dict of str to float
        Keyed like "kernel.radius", "measure.alpha", "mean", "nugget.variance" and
        "transform.power". A size by axis has keys like "kernel.radius.x"; "kernel.radius" then
        gives a mapping from the axes.
    axes : tuple of str
        The axes of the data.
    notes : tuple of str
        What the data cannot tell.
    comparison : tuple of (name, score, error, chosen, kind)
        The models that were tried, best first, if there was a choice.

    Examples
    --------
    >>> truth = Model(kernels.Epanechnikov(8.0), measures.Stable(1.5))
    >>> data = simulate(truth, Grid(x=Axis(0, 1, 50_000)), seed=1).to_xarray()
    >>> found = fit(data, kernel=kernels.Epanechnikov, measure=measures.Stable)
    >>> round(found.parameters["measure.alpha"], 1), found.axes
    (1.5, ('x',))
    """

    def __init__(
        self,
        family: Family,
        values: Mapping[str, float],
        covariance: Floats,
        diagnostics: Callable[[], Diagnostics],
        *,
        sample: Any = None,
        freedom: float = math.inf,
        comparison: Sequence[Candidate] = (),
        score: str = "score",
        notes: Sequence[str] = (),
    ) -> None:
        """`covariance` is that of the family's numbers, with `freedom` degrees of freedom.

        `diagnostics` is called without arguments when a figure is wanted.
        """
        self._family, self._freedom, self._score = family, freedom, score
        self._diagnostics, self._numbers = diagnostics, family.numbers(values)
        order = ["kernel", "measure", "mean", "nugget", "transform"]
        keys = [key for key in family.keys if key in values]
        keys.sort(key=lambda key: order.index(key.partition(".")[0]))
        self.parameters = _Keyed({key: values[key] for key in keys})
        self.model = family.model(values, sample)
        self.axes = family.sampling.axes
        kinds = list(dict.fromkeys(row.kind for row in comparison))
        self.comparison = tuple(sorted(comparison, key=lambda r: (kinds.index(r.kind), r.score)))
        self._errors = self._standard_errors(np.asarray(covariance))
        self.notes = (*self._doubts(np.sqrt(np.abs(np.diag(covariance)))), *notes)

    def intervals(self, level: float = 0.9) -> dict[str, tuple[float, float]]:
        """For each parameter, an interval that holds the true value with about this probability.

        It supposes that the data come from a model of the fitted classes. A fixed parameter has
        its value at both ends.

        Parameters
        ----------
        level : float
            Between 0 and 1.

        Examples
        --------
        >>> truth = Model(kernels.Gaussian(3.0), measures.Gaussian())
        >>> data = simulate(truth, Grid(x=Axis(0, 1, 50_000)), seed=1).to_xarray()
        >>> found = fit(data, kernel=kernels.Gaussian, measure=measures.Gaussian)
        >>> low, high = found.intervals(0.99)["kernel.sigma"]
        >>> 2.8 < low < 3.0 < high < 3.2
        True
        """
        if not 0 < real("level", level) < 1:
            raise ValueError(f"level must lie strictly between 0 and 1, as 0.9 does; got {level!r}")
        width = float(stdtrit(self._freedom, (1 + level) / 2))
        found = _Keyed({key: (value, value) for key, value in self.parameters.items()})
        for unknown, error in zip(self._family.free, self._errors, strict=True):
            value, half = self.parameters[unknown.key], width * float(error)
            if unknown.key == "nugget.variance" and half > 0.5:  # the data may allow none at all
                found[unknown.key] = value * max(1 - half, 0.0), value * (1 + half)
            elif unknown.log:
                factor = math.exp(half) if half < 700 else math.inf
                found[unknown.key] = value / factor, value * factor
            else:
                unit = unknown.unit(self.parameters)
                low, high = unknown.low * unit, unknown.high * unit
                found[unknown.key] = max(value - half, low), min(value + half, high)
        return found

    def figure(self) -> "Figure":
        """The data against the model: both tails of the marginal law, and dependence by lag.

        It needs matplotlib, as from `pip install "dfield[plot]"`.

        Examples
        --------
        >>> truth = Model(kernels.Gaussian(3.0), measures.Gaussian())
        >>> data = simulate(truth, Grid(x=Axis(0, 1, 5_000)), seed=1).to_xarray()
        >>> fit(data, kernel=kernels.Gaussian, measure=measures.Gaussian).figure().savefig("a.png")
        """
        try:
            from dfield._fitting.panels import draw
        except ModuleNotFoundError as error:
            raise ModuleNotFoundError(
                'a figure needs matplotlib: pip install "dfield[plot]"', name=error.name
            ) from error
        return draw(self._family.name, self._diagnostics())

    def _standard_errors(self, covariance: Floats) -> Floats:
        """Of each free value, or of its logarithm."""
        family, errors = self._family, []
        steps = 1e-6 + 1e-10 * np.abs(self._numbers)
        steps *= np.where(self._numbers + steps > family.bounds()[1], -1, 1)
        here, *moved = map(family.values, [self._numbers, *(self._numbers + np.diag(steps))])
        for unknown in family.free:
            slopes = np.array([one[unknown.key] - here[unknown.key] for one in moved]) / steps
            used = np.flatnonzero(slopes)
            slopes = slopes[used] / (here[unknown.key] if unknown.log else 1.0)
            with np.errstate(invalid="ignore"):
                variance = slopes @ covariance[np.ix_(used, used)] @ slopes
            errors.append(math.sqrt(variance) if variance >= 0 else math.inf)
        return np.array(errors)

    def _doubts(self, errors: Floats) -> Iterator[str]:
        for unknown, number, error in zip(self._family.free, self._numbers, errors, strict=True):
            if doubt := self._guess(unknown) or _doubt(
                unknown, self.parameters[unknown.key], number, error
            ):
                yield f"{unknown.key} {doubt}"

    def _guess(self, unknown: Unknown) -> str | None:
        """Of a size that the data cannot resolve."""
        if not unknown.between:
            return None
        (step, span), value = unknown.between, self.parameters[unknown.key]
        shared = unknown.key == self._family.size_key
        cure = f"; {anisotropy_cure(self._family)}" if shared and self._family.sharing else ""
        if value * stretch(self.parameters) < step:
            return f"is below the distance between points, {step:.3g}, so it is a guess{cure}"
        if value > span:
            return f"is beyond the span of the data, {span:.3g}, so it is a guess{cure}"
        return None

    def table(self) -> str:
        """The comparison as text, with a star on the chosen model; empty if there was no choice.

        Examples
        --------
        >>> truth = Model(kernels.Gaussian(3.0), measures.Gaussian())
        >>> data = simulate(truth, Grid(x=Axis(0, 1, 5_000)), seed=1).to_xarray()
        >>> fit(data, kernel=kernels.Gaussian, measure=measures.Gaussian).table()
        ''
        """
        width = max((len(row.name) for row in self.comparison), default=0)
        marks = {"chosen": "*"}
        return "\n".join(
            f"{marks.get(role, ' ')} {name:<{width}}  {text}" for role, name, text in self._scores()
        )

    def _scores(self) -> Iterator[tuple[str, str, str]]:
        last = None
        for name, score, error, chosen, kind in self.comparison:
            if kind != last:
                yield "", "kernel, measure", kind or self._score
            last = kind
            margin = f" ± {error:.2g}" if error > 0 else ""
            yield "chosen" if chosen else "tried", name, f"{score:.4g}{margin}"

    def _estimates(self) -> Iterator[tuple[str, str, str]]:
        intervals = self.intervals()
        yield "", "value", "90 % interval"
        for key, value in self.parameters.items():
            held = key in self._family.held
            known = "fixed" if held else "{:.4g} to {:.4g}".format(*intervals[key])
            yield key, f"{value:.4g}" if isinstance(value, float) else str(value), known

    @property
    def _title(self) -> str:
        return f"Fit of {self._family.name} on {', '.join(self.axes)}"

    @property
    def _lines(self) -> list[tuple[str, ...]]:
        return [*self._estimates(), *(("note", note) for note in self.notes), *self._scores()]

    def __str__(self) -> str:
        width = max(map(len, self.parameters))
        rows = (
            f"  {key:<{width}}  {value:>10}  {known}" for key, value, known in self._estimates()
        )
        return "\n".join([self._title, *rows, *(f"Note: {note}." for note in self.notes)])

    __repr__ = __str__


def _doubt(unknown: Unknown, value: float, number: float, error: float) -> str | None:
    if min(number - unknown.low, unknown.high - number) < 1e-3:
        return f"is at the limit of its range, {value:.3g}, where its interval is rough"
    if not error < _VAGUE and unknown.key != "mean":
        return "is hardly determined by these data; fix it if you know it"
    return None
