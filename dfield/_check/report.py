"""What a check found."""

import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal, NamedTuple

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: The chance of finding a change as large as the stated sensitivity.
POWER = 0.9
_OUTCOMES = {
    "fail": "failed",
    "inconclusive": "too few data",
    "not checked": "not checked",
    "pass": "passed",
}


class Comparison(NamedTuple):
    """E exp(iuY) for one quantity Y and frequency u, turned so that the model's value is real."""

    quantity: str
    u: float
    expected: float
    measured: complex
    #: How far chance may move the real part and the imaginary part.
    margin: complex
    #: The least relative change in the amount of noise that this comparison would find.
    sensitivity: float

    @property
    def deviation(self) -> float:
        """The distance from the model, in margins; above 1 the field fails."""
        off = self.measured - self.expected
        return max(abs(off.real) / self.margin.real, abs(off.imag) / self.margin.imag)


@dataclass(frozen=True, repr=False)
class Report:
    """The outcome of `check`. It is true only if the verdict is "pass".

    Attributes
    ----------
    verdict, reason : str
        "pass", "fail" or "inconclusive", and why. A variable whose law is not known is
        "not checked".
    sensitivity : float
        The least relative change in the amount of noise that the data would have shown.
    comparisons : tuple
        Each quantity and frequency that was compared.
    relative_error, difference_error : float or None
        How far the model that was compared is from the continuous one, as its plan states.
    chances : bool
        Whether the comparisons are of chances, as for zeros and classes. Their `u` is then the
        level of a quantile.
    marginal_only : bool
        Whether a pass of such a variable says nothing of its dependence.
    variables : mapping
        For a whole model, each variable's own report.

    Examples
    --------
    >>> model = Model(kernels.Epanechnikov(8.0), measures.Stable(1.5))
    >>> sim = simulate(model, Grid(x=Axis(0, 1, 100)), method=Step(), seed=1)
    >>> report = check(sim.to_xarray())
    >>> report.verdict, bool(report)
    ('inconclusive', False)
    """

    verdict: Literal["pass", "fail", "inconclusive", "not checked"]
    reason: str
    sensitivity: float = math.inf
    comparisons: tuple[Comparison, ...] = ()
    relative_error: float | None = None
    difference_error: float | None = None
    chances: bool = False
    variables: Mapping[str, "Report"] = field(default_factory=dict, hash=False)
    marginal_only: bool = False

    def __bool__(self) -> bool:
        return self.verdict == "pass"

    def __repr__(self) -> str:
        return f"<Report: {self.verdict}, {self.reason}>"

    def __str__(self) -> str:
        """For each quantity the frequency that is farthest from the model, then the verdict."""
        verdict = f"{self.verdict.upper()}: {self.reason}"
        if not self.comparisons:
            own = [f"{n}\n{textwrap.indent(str(r), '  ')}" for n, r in self.variables.items()]
            return "\n\n".join([*own, verdict])
        quantities = self._by_quantity()
        width = max(map(len, quantities))
        column = "level" if self.chances else "u"
        lines = [f"{'Y':{width}}  {column:>9}  {'model':>7}  {'measured':>16}  deviation/margin"]
        for quantity, rows in quantities.items():
            row = max(rows, key=lambda row: row.deviation)
            measured = f"{row.measured.real:.4f}" + f"{row.measured.imag:+.4f}i" * (
                not self.chances
            )
            lines.append(
                f"{quantity:{width}}  {row.u:9.3g}  {row.expected:7.4f}  {measured:>16}  "
                f"{row.deviation:6.2f}{'  too far' if row.deviation > 1 else ''}"
            )
        heading = "E exp(iuY), at the frequency u where the field is farthest from the model"
        if self.chances:
            heading = "The share below a quantile of the model, at the level that is farthest off"
            heading += ";\nfor two points, the share of pairs that it parts" * any(
                " | " in quantity for quantity in quantities
            )
        return "\n".join([heading, "", *lines, "", *self._distance(), verdict])

    def _distance(self) -> list[str]:
        if self.relative_error is None:
            return []
        errors = f"{100 * self.relative_error:.3g} % in values"
        if self.difference_error is not None:
            errors += f" and {100 * self.difference_error:.3g} % in differences"
        return [
            f"The model as simulated is off the continuous one by a relative error of {errors}."
        ]

    def figure(self) -> "Figure":
        """The comparisons as a Matplotlib figure; needs the `plot` extra.

        Examples
        --------
        >>> model = Model(kernels.Epanechnikov(8.0), measures.Stable(1.5))
        >>> sim = simulate(model, Grid(x=Axis(0, 1, 1000)), method=Step(), seed=1)
        >>> check(sim.to_xarray()).figure().savefig("check.png")
        """
        from dfield._check.figure import draw

        return draw(self)

    def _by_quantity(self) -> dict[str, list[Comparison]]:
        quantities: dict[str, list[Comparison]] = {}
        for comparison in self.comparisons:
            quantities.setdefault(comparison.quantity, []).append(comparison)
        return quantities


def combined(variables: Mapping[str, Report]) -> Report:
    """The report on several variables, which is a pass only if each of theirs is."""
    names: dict[str, list[str]] = {}
    for name, report in variables.items():
        partly = " (marginal law only)" if report.marginal_only else ""
        names.setdefault(report.verdict, []).append(name + partly)
    reason = "; ".join(
        f"{words}: {', '.join(names[verdict])}"
        for verdict, words in _OUTCOMES.items()
        if verdict in names
    )
    return Report(
        "fail" if "fail" in names else "pass" if all(variables.values()) else "inconclusive",
        reason,
        max(report.sensitivity for report in variables.values()),
        variables=dict(variables),
    )
