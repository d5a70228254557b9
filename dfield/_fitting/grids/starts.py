"""Where a search begins: the best of a few sizes, angles and tails, each at the data's scale."""

import math
from collections.abc import Callable
from dataclasses import replace

from dfield import transforms
from dfield._arrays import Floats
from dfield._fitting.families import Family
from dfield._fitting.grids.evidence import Statistics
from dfield._fitting.grids.placing import Placing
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
    family: Family, statistics: Statistics, widths: Floats, cost: Callable[[Placing], float]
) -> Placing:
    free = {"size", "excess", *(unknown.key for unknown in family.free)}
    chosen = {name: options[0] for name, options in _CHOICES.items() if name in free}
    best = _start(family, statistics, widths, chosen)
    least = cost(best)
    for name in list(chosen):
        for option in _CHOICES[name][1:]:
            tried = _start(family, statistics, widths, chosen | {name: option})
            if (found := cost(tried)) < least:
                best, least, chosen = tried, found, chosen | {name: option}
    return best


def _start(family: Family, statistics: Statistics, widths: Floats, chosen: Values) -> Placing:
    sampling = family.sampling
    sizes = dict(zip(sampling.axes, chosen["size"] * widths, strict=True))
    given = {key: value for key, value in chosen.items() if key.startswith(("kernel", "transform"))}
    if given.get("kernel.angle"):  # a round kernel would not show which way to turn
        x, y = in_role_order(sampling.axes, sampling.dated)[:2]
        middle = math.sqrt(sizes[x] * sizes[y])
        sizes |= {x: 1.6 * middle, y: middle / 1.6}

    marginal = family.transform is transforms.Marginal
    spread = 1.0 if marginal else statistics.latent(family, {**family.held, **given})[1]
    plain = replace(family, transform=None, spread=spread)
    values = plain.start(sizes, chosen["excess"]) | given | {"nugget.variance": 0.0}
    if marginal:
        measure = MEASURES[family.measure]
        factor = (family.held[measure.scale] / values[measure.scale]) ** (
            1 / measure.powers[measure.scale]
        )
        spread = factor * statistics.contrasts.spread(plain, values)
    values = family.scaled(values, spread / statistics.contrasts.spread(plain, values))
    values["nugget.variance"] = chosen.get("nugget.variance", 0.0) * spread**2
    return Placing(replace(family, spread=spread), statistics, values)
