"""The observations as sums over independent sources of randomness."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._conditioning import priors
from dfield._conditioning.forest import Forest
from dfield._conditioning.memo import Memo
from dfield._conditioning.nearest import refusal
from dfield._conditioning.sights import Sight, Use, joined, on_own_cells
from dfield._conditioning.sites import Sites
from dfield._geometry.cells import Cells
from dfield._geometry.points import Points
from dfield._methods.base import Approximation
from dfield._operators.level_noise import REMAINDER_BRANCH
from dfield._operators.noise import absolute_level
from dfield._operators.white import canonical
from dfield._random.stream import Stream
from dfield.measures._base import Measure
from dfield.measures._clocks import Mixture
from dfield.measures._gaussian import Gaussian

Path = tuple[int, ...]
#: The branch of the seed's stream for all that conditioning draws, and the branches of that.
OWN_BRANCH = -6
ERRORS, RESTS, CHAINS, INCREMENTS = ((OWN_BRANCH, number) for number in range(4))


class Source(NamedTuple):
    sight: Sight
    law: Mixture
    #: That of its stream. Under `OWN_BRANCH`, it is no part of the field.
    path: Path
    #: The unconditioned increments, which are needed only without a clock.
    prior: Callable[[Forest, Stream], Floats]
    #: Under a density, its integral over each cell.
    masses: Floats | None = None

    @property
    def volumes(self) -> Floats:
        """What counts as the cells' volumes: (tiles, cells), or (tiles, 1) if those are alike."""
        return self.sight.forest.volumes if self.masses is None else self.masses


class Layout(NamedTuple):
    """What all sights have in common."""

    shards: Sequence[range]
    memo: Memo


def laws_of(measure: Measure, path: Path) -> list[tuple[Measure, Mixture, Path]]:
    """Each term of a measure. Refuses one that is no normal mixture."""
    found = []
    for term, stream in measure._branches(Stream(0, range(1), path)):
        if (law := term._mixture() if term._built_in else None) is None:
            raise ValueError(refusal(term))
        found.append((term, law, stream.path))
    return found


def of_noise(
    path: Path, uses: Sequence[Use], sharing: Sequence[Approximation], layout: Layout
) -> Iterator[Source]:
    """`sharing` has every term on this noise, since the coarsest cells of any must follow."""
    found = uses[0].found
    cell, laws = tuple(found.lattice.cell.tolist()), laws_of(found.problem.measure, path)
    level, d = absolute_level(cell), len(cell)
    volume = math.ldexp(math.prod(cell), -level * d)
    top = max(absolute_level(list(one.cell.values())) + one.levels[-1] for one in sharing)
    rooted = found.on_tree and any(law.clock for _, law, _ in laws)
    sight = Sight(partial(joined, uses, False), *layout, volume, top, rooted=rooted)
    hull = Cells(found.lattice.space, cell, sight.hull)
    for term, law, own in laws:
        if found.on_tree and not law.density:
            yield Source(sight, law, own, partial(priors.on_tree, term, cell))
            continue
        if len({tuple(one.cells.size) for one in sharing}) > 1:
            raise ValueError(
                "a noise with a density can be conditioned only if all its terms have one cell; "
                "use Step(cell=...)"
            )
        means = law.density and priors.on_tiles(law.density, 1, hull, sight.forest)[0]
        masses = None if means is None else means * hull.volume
        yield Source(sight, law, own, partial(priors.on_lattice, term, hull), masses)
    if next(joined(uses, True, range(uses[0].rows[0] + 1)), None):
        white = Gaussian(0.0, found.problem.measure.unit_variance())
        sight = Sight(partial(joined, uses, True), *layout, volume, level)
        prior = partial(priors.on_lattice, white, replace(hull, index=sight.hull))
        yield Source(sight, white._mixture(), (*path, REMAINDER_BRANCH), prior)


def of_rests(number: int, use: Use, layout: Layout) -> Iterator[Source]:
    """What a term has between nodes lies on cells of its own, each as large as the nodes' box."""
    if not (use.between and len(use.between.off)):
        return
    volume, groups, used = use.found.lattice.volume * use.between.shares[0].size, [], 0
    for own, products in use.between.rests:
        sizes, axes = np.linalg.eigh(products)
        roots = (axes * np.sqrt(np.maximum(sizes, 0) / volume)[:, None]) @ axes.swapaxes(1, 2)
        first, rows = used + np.arange(own.size) // own.shape[1] * own.shape[1], own.ravel()
        groups.append((use.rows[rows], first, use.factors[rows, None] * np.concatenate(roots)))
        used += own.size
    sight = Sight(on_own_cells(groups), *layout, volume)
    for _, law, path in laws_of(use.found.problem.measure, (*RESTS, number)):
        yield _private(sight, law._replace(drift=0.0, skew=0.0), path)


def of_nugget(
    path: Path, rows: Integers, weights: Floats, sites: Sites, layout: Layout
) -> tuple[Source, Sites]:
    """Also gives the distinct places, each of which is one cell."""
    positions, cells = np.unique(sites.positions, axis=0, return_inverse=True)
    places = Sites(sites.domain, positions)
    lines = {name: canonical(axis, places.t[name]) for name, axis in sites.domain.axes.items()}
    plain: dict[str, Any] = {f"x{n}": x for n, x in enumerate((places.t | lines).values())}
    sight = Sight(on_own_cells([(rows, cells.ravel(), weights[:, None])]), *layout, 1.0)
    return Source(sight, Mixture(1.0), path, partial(priors.at_places, Points(**plain))), places


def of_errors(deviations: Floats, layout: Layout) -> Iterator[Source]:
    if len(rows := np.flatnonzero(deviations)):
        supply = on_own_cells([(rows, np.arange(len(rows)), deviations[rows, None])])
        yield _private(Sight(supply, *layout, 1.0), Mixture(1.0), ERRORS)


def _private(sight: Sight, law: Mixture, path: Path) -> Source:
    hull = Cells(("",), (sight.forest.volume,), sight.hull)
    return Source(sight, law, path, partial(priors.on_lattice, Gaussian(0.0, law.variance), hull))


def by_path(items: Mapping[Any, Any], paths: Mapping[Any, Path]) -> dict[Path, list[Any]]:
    found: dict[Path, list[Any]] = defaultdict(list)
    for term, item in items.items():
        found[paths[term]].append(item)
    return found
