"""Observations that will not do what the user expects."""

from collections.abc import Iterator, Mapping

import numpy as np

from dfield._conditioning.latent import Reading
from dfield._conditioning.sights import Use
from dfield._conditioning.sites import Sites
from dfield._model.algebra import Term
from dfield._model.integrands import Integrands

#: Past this share of a term's deviation, rests along a slanted kernel depend on each other.
_LARGE_REST, _SLANTED = 0.04, 0.9


def cautions(readings: Mapping[str, Reading], uses: Mapping[Term, Use]) -> Iterator[str]:
    for name, reading in readings.items():
        own = [uses[term] for term in reading.factors if term in uses]
        if own and not any(_in_reach(use, reading.sites) for use in own):
            domain = reading.sites.domain
            corners = np.stack(list(domain.positions(np.array(domain.extremes())).values()), 1)
            yield (
                f"no observation of {name!r} is near enough to the domain to change it: they span "
                f"{_span(reading.sites)}, and it spans {_span(Sites(domain, corners))}. Check "
                "their axes and their units"
            )
    betweens = [use.between for use in uses.values() if use.between]
    if any(one.largest_rest > _LARGE_REST and one.slant > _SLANTED for one in betweens):
        yield (
            "the grid is coarse across this long, slanted kernel, so observations between its "
            "points tell less than they should; use smaller steps, or Points"
        )


def _in_reach(use: Use, sites: Sites) -> bool:
    """Whether the box of any site's kernel meets the cells of the field."""
    lattice, problem = use.found.lattice, use.found.problem
    if problem.domain.periods or problem.kernel._pinned(lattice.space):
        return True
    boxes = (
        Integrands.at(lattice.kernel, lattice.space, t)
        for t in (sites.t, problem.at(problem.test_points))
    )
    (low, high), (first, last) = (box.cut(lattice.reach) for box in boxes)
    return bool(((high > first.min(axis=0)) & (low < last.max(axis=0))).all(axis=1).any())


def _span(sites: Sites) -> str:
    return ", ".join(f"{name} {x.min():.7g} to {x.max():.7g}" for name, x in sites.t.items())
