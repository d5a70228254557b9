"""Where a search begins: the best of a few sizes, angles and tails, each at the data's scale."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dfield import transforms
from dfield._arrays import Floats
from dfield._fitting.families import Family
from dfield._fitting.grids.contrasts import ladder
from dfield._fitting.grids.evidence import Statistics
from dfield._fitting.unknowns import MEASURES, Values
from dfield._geometry.roles import in_role_order

#: Each is varied in turn, from the first choice of each.
_CHOICES = {
    "size": (0.7, 0.3, 1.4),
    "excess": (2.0, 0.2, 20.0),
    "kernel.angle": (0.0, 30.0, -30.0, 55.0, -55.0),
    "transform.power": (1.0, 2.0, 3.5),
    "nugget.variance": (0.1, 0.003, 0.5),
}


def starts(
    family: Family, statistics: Statistics, widths: Floats, cost: Callable[[Family, Values], float]
) -> tuple[Family, dict[str, float]]:
    """The family with the data's spread, and values with a "mean" of 0 unless that is fixed."""
    free = {"size", "excess", *(unknown.key for unknown in family.free)}
    chosen = {name: options[0] for name, options in _CHOICES.items() if name in free}
    best = _start(family, statistics, widths, chosen)
    least = cost(*best)
    for name in list(chosen):
        for option in _CHOICES[name][1:]:
            tried = _start(family, statistics, widths, chosen | {name: option})
            if (found := cost(*tried)) < least:
                best, least, chosen = tried, found, chosen | {name: option}
    return best


def _start(
    family: Family, statistics: Statistics, widths: Floats, chosen: Values
) -> tuple[Family, dict[str, float]]:
    sampling = family.sampling
    sizes = dict(zip(sampling.axes, chosen["size"] * widths, strict=True))
    given = {key: value for key, value in chosen.items() if key.startswith(("kernel", "transform"))}
    if given.get("kernel.angle"):  # a round kernel would not show which way to turn
        x, y = in_role_order(sampling.axes, sampling.dated)[:2]
        middle = math.sqrt(sizes[x] * sizes[y])
        sizes |= {x: 1.6 * middle, y: middle / 1.6}

    def at(spread: float) -> dict[str, float]:
        found = replace(family, spread=spread).start(sizes, chosen["excess"])
        return found | given | ({"nugget.variance": 0.0} if family.nugget else {})

    if family.transform is transforms.Marginal:
        values = at(_unit_spread(family, sizes, chosen["excess"]))
        spread = statistics.latent(family, values)[1]
    else:
        spread = statistics.latent(family, {**family.held, **given})[1]
        values = at(spread**2 / float(ladder(-statistics.contrasts.falling(family, at(spread)))))
    values |= {"nugget.variance": chosen.get("nugget.variance", 0.0) * spread**2}
    family = replace(family, spread=spread)
    return family, family.values(family.numbers(values))


def _unit_spread(family: Family, sizes: Values, excess: float) -> float:
    """The spread for which the measure starts with the scale at which `Marginal` holds it."""
    key, plain = (
        MEASURES[family.measure].scale,
        replace(
            family,
            transform=None,
            fixed={k: v for k, v in family.fixed.items() if not k.startswith("measure.")},
        ),
    )
    one, other = (np.log(replace(plain, spread=s).start(sizes, excess)[key]) for s in (1, math.e))
    return math.exp((math.log(family.held[key]) - one) / (other - one))
