"""From the worst reading of a gauge to the errors that a plan states."""

from dfield import _margins as margins
from dfield._methods.accuracy import Accuracy, error_moments
from dfield._methods.multiscale.gauge import REGIONS, Reading
from dfield._methods.problem import Problem
from dfield._methods.worst import Errors


def stated_errors(problem: Problem, worst: Reading, relative: float, *, banded: bool) -> Errors:
    """Those of values, for every output point. The `relative` one already has its margin."""
    margin = margins.on_levels(problem.exponents[0])
    error, parts = margin * worst.error, named_parts(worst, margin)
    accuracy = Accuracy(error, relative, None, parts.get("tail", 0.0), measured=worst.error)
    # With bands the mass has been made up, and the nodes' own mean would only add their noise.
    moments = error_moments(worst.rule, worst.miss, problem.measure, None, error, banded)
    return Errors(accuracy, moments, None, problem.size, parts)


def named_parts(reading: Reading, margin: float, unit: float = 1.0) -> dict[str, float]:
    """The error in each region that has any, in multiples of a `unit`."""
    sizes = zip(REGIONS, (reading.parts / unit).tolist(), strict=True)
    return {name: margin * size for name, size in sizes if size}
