"""What theory needs from a SciPy distribution of jumps."""

import math
from typing import Any

import numpy as np
from scipy.special import expit

from dfield.measures._bins import Bins

_MAX_ATOMS = 2**21
_MISSING_MASS = 1e-11


def frozen(jumps: Any) -> Any:
    """A frozen distribution of one variable with valid parameters."""
    if getattr(jumps, "numargs", None) == 0:  # as made by rv_histogram or rv_discrete(values=…)
        jumps = jumps()
    if not all(hasattr(jumps, name) for name in ("dist", "kwds", "ppf")):
        raise TypeError(
            "jumps must be a frozen SciPy distribution, such as scipy.stats.expon(scale=2), "
            f"got {jumps!r}"
        )
    ends = np.asarray(jumps.support(), np.float64)
    if ends.shape != (2,) or np.isnan(ends).any():
        raise ValueError(
            f"jumps must have one valid value for each parameter, but {jumps.dist.name} got "
            f"{(*jumps.args, *jumps.kwds.values())}"
        )
    return jumps


def is_discrete(jumps: Any) -> bool:
    """Whether the law is made of atoms."""
    return hasattr(jumps.dist, "pmf")


def is_named(jumps: Any) -> bool:
    """Whether SciPy has this law under its name, so that name and arguments say all."""
    from scipy import stats  # slow to import; whoever has a distribution has done so

    return type(getattr(stats, jumps.dist.name, None)) is type(jumps.dist)


def tail_index(table: Bins) -> float:
    """The a with P(|J| > x) ≈ x^(−a) far out, or inf for a bounded law."""
    near, far = (table.reach[np.searchsorted(table.mass_before[1:], p)] for p in (1e-6, 1e-9))
    return math.log(1e3) / math.log(far / near) if far > near > 0 else math.inf


def tabulate(jumps: Any) -> Bins:
    """The law as a table."""
    return _atoms(jumps) if is_discrete(jumps) else _quantiles(jumps)


def _quantiles(jumps: Any) -> Bins:
    """Bins between quantiles, which crowd together in both tails."""
    tails = expit(np.linspace(-34.0, 0.0, 1701))
    centres = (tails[:-1] + tails[1:]) / 2
    parts = []
    for quantile in (jumps.ppf, jumps.isf):
        with np.errstate(all="ignore"):
            edges, medians = quantile(tails), quantile(centres)
            middle, half = (edges[:-1] + edges[1:]) / 2, np.abs(np.diff(edges)) / 2
            # By Simpson's rule the bin's mean lies two thirds of the way from middle to median.
            tilt = np.where(half > 0, 2 * (medians - middle) / half, 0.0)
        parts.append(np.array([middle, half, tilt, np.diff(tails)]))
    table = np.concatenate(parts, axis=1)
    usable = np.isfinite(table).all(axis=0)
    if table[3, ~usable].sum() > 1e-9:
        raise ValueError(
            f"the jumps' distribution {jumps.dist.name} has quantiles that are not finite; "
            "use one with a lighter tail"
        )
    middle, half, tilt, mass = table[:, usable]
    return Bins.ordered(middle, half, tilt, mass, compensated=False)


def _atoms(jumps: Any) -> Bins:
    if hasattr(jumps.dist, "xk"):
        sizes, mass = jumps.dist.xk + (jumps.support()[0] - jumps.dist.xk[0]), jumps.dist.pk
    else:
        sizes, mass = _lattice(jumps)
    zeros = np.zeros(sizes.size)
    return Bins.ordered(sizes.astype(np.float64), zeros, zeros, mass, compensated=False)


def _lattice(jumps: Any) -> tuple[Any, Any]:
    """Widen a window around the median until next to nothing lies at its ends or beyond."""
    median, count = jumps.median(), 64
    while count <= _MAX_ATOMS:
        sizes = median + np.arange(-count // 2, count // 2)
        mass = jumps.pmf(sizes)
        if mass.sum() > 0.999 and (mass[0] + mass[-1]) * count < _MISSING_MASS:
            return sizes, mass
        count *= 8
    raise ValueError(
        f"the jumps' distribution {jumps.dist.name} spreads over more than {_MAX_ATOMS:,} values; "
        "use a continuous one, such as scipy.stats.pareto"
    )
