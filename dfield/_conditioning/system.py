"""All observations as one linear system: sums = W·Λ, over independent sources."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dfield._arrays import Floats, Integers
from dfield._conditioning import sources
from dfield._conditioning.cautions import cautions
from dfield._conditioning.latent import KNOWN, WIDE, Reading
from dfield._conditioning.memo import Memo
from dfield._conditioning.sights import HELD, Use
from dfield._conditioning.sites import Sites
from dfield._conditioning.skyline import Skyline
from dfield._conditioning.sources import Layout, Path, Source
from dfield._methods.base import Approximation
from dfield._model.algebra import Term
from dfield._model.moments import Moments
from dfield._operators.base import batches
from dfield._random.stream import Stream

#: The most observations, and the most that a chain has to sample or to see through jumps.
MAX_OBSERVATIONS, MAX_IN_CHAIN = 100_000, 4096
#: Weights: all are kept up to this many; else a shard has about so many; and the most of all.
_KEPT, _IN_SHARD, _MAX_WEIGHTS = 2**27, 2**23, 2**33
#: The most entries of the matrix, and the most cells that are seen.
_MAX_ENTRIES = _MAX_CELLS = 2**28
_MAX_SHARD = 2048
#: The increments that are held at once.
_AT_ONCE = 2**23


class Origin(NamedTuple):
    """Some rows of the system, and which of a variable's observations they are."""

    name: str
    reading: Reading
    rows: Integers
    numbers: Integers


class System:
    """The rows whose sums are `known` come first, then those with narrow bounds, then the `wide`.

    It depends on no seed. A copy is small, and computes its weights and its factor anew.
    """

    def __init__(
        self,
        readings: Mapping[str, Reading],
        found: Mapping[Term, Approximation],
        paths: Mapping[Term, Path],
    ) -> None:
        self._read(readings)
        terms = {term: self._seen(term) for one in readings.values() for term in one.factors}
        uses = {term: Use.of(found[term], *seen) for term, seen in terms.items() if term in found}
        laws = [sources.laws_of(use.found.problem.measure, ()) for use in uses.values()]
        self.jumps = any(law.clock for own in laws for _, law, _ in own)
        self.weights = sum(use.size for use in uses.values())
        self._results, layout = Memo(math.inf), Layout(self._shards(), Memo(9 * _KEPT))
        self.shards, sharing = layout.shards, sources.by_path(found, paths)
        #: The part of each sum that no source brings.
        self.offsets = np.zeros(len(self))
        self.sources: list[Source] = [*sources.of_errors(self._deviations, layout)]
        for path, own in sources.by_path(uses, paths).items():
            self.sources += sources.of_noise(path, own, sharing[path], layout)
        for number, use in enumerate(uses.values()):
            self.sources += sources.of_rests(number, use, layout)
            self._add_mean(use)
        betweens = [use.between for use in uses.values() if use.between]
        #: How many observations lie between the nodes of some term, and their largest rest.
        self.between = max((len(one.off) for one in betweens), default=0)
        self.rest = max((one.largest_rest for one in betweens), default=0.0)
        self.cautions = list(cautions(readings, uses))
        #: By the path of a nugget's stream, the place of each of its cells.
        self.places: dict[Path, Sites] = {}
        nuggets = {term: (term, *seen) for term, seen in terms.items() if term not in found}
        for path, own in sources.by_path(nuggets, paths).items():
            rows = np.concatenate([rows for _, rows, _, _ in own])
            weights = np.concatenate([f * math.sqrt(term.variance) for term, _, f, _ in own])
            source, self.places[path] = sources.of_nugget(
                path, rows, weights, self.sites.take(rows), layout
            )
            self.sources.append(source)
        self._require_room()

    def __len__(self) -> int:
        return len(self.sums)

    def _read(self, readings: Mapping[str, Reading]) -> None:
        each = zip(*(one.knowledge for one in readings.values()), strict=True)
        kinds, sums, low, high, deviations = map(np.concatenate, each)
        positions = np.concatenate([one.sites.positions for one in readings.values()])
        domain = next(iter(readings.values())).sites.domain
        # Along the longest axis, so that the matrix is a band.
        steps = [abs(axis.step) for axis in domain.axes.values()] or 1.0
        order = np.lexsort((positions[:, (np.ptp(positions, axis=0) / steps).argmax()], kinds))
        self.sums, self.low, self.high = sums[order], low[order], high[order]
        self.sites, self._deviations = Sites(domain, positions[order]), deviations[order]
        self.known = int(np.count_nonzero(kinds == KNOWN))
        self.wide = int(np.count_nonzero(kinds == WIDE))
        self.origins, start = [], 0
        for name, reading in readings.items():
            rows = np.flatnonzero((order >= start) & (order < start + len(reading.sites)))
            self.origins.append(Origin(name, reading, rows, order[rows] - start))
            start += len(rows)

    def _seen(self, term: Term) -> tuple[Integers, Floats, Sites]:
        """The rows that have a term, its factors there, and their sites."""
        factors = np.zeros(len(self))
        for origin in self.origins:
            factors[origin.rows] = origin.reading.factors.get(term, 0.0)
        rows = np.flatnonzero(factors)
        return rows, factors[rows], self.sites.take(rows)

    def _add_mean(self, use: Use) -> None:
        """A site between nodes has the term's whole mean, though their shares add up to less."""
        if use.between and len(use.between.off) and use.found.problem.measure.unit_mean():
            at = {name: line[use.between.off[0]] for name, line in use.sites.t.items()}
            mean = Moments(use.found.integrals).mean(at)
            self.offsets[use.rows] += mean * use.factors * use.between.unshared

    def _shards(self) -> list[range]:
        count, latent = len(self), len(self) - self.known
        fewer = "Use fewer of them, larger tolerances, or a narrower kernel"
        if self.jumps and count > MAX_IN_CHAIN:
            raise ValueError(
                f"a chain takes at most {MAX_IN_CHAIN:,} observations, got {count:,}. Use fewer, "
                "or Gaussian noise with transforms.Marginal"
            )
        if latent > MAX_IN_CHAIN:
            raise ValueError(
                f"{latent:,} observations are zeros, classes, or have an error under a transform, "
                f"and a chain takes at most {MAX_IN_CHAIN:,} of those. Use fewer"
            )
        if self.weights > (limit := _KEPT if self.jumps else _MAX_WEIGHTS):
            raise ValueError(
                f"the {count:,} observations have about {self.weights:.2g} weights on the noise, "
                f"and the limit is {limit:.2g}. {fewer}"
            )
        size = count if count <= MAX_IN_CHAIN else _MAX_SHARD
        if self.weights > _KEPT:
            size = min(max(round(count * _IN_SHARD / self.weights), 1), _MAX_SHARD)
        return [range(count)[part] for part in batches(count, size)]

    def _require_room(self) -> None:
        if self.cells > _MAX_CELLS:
            raise ValueError(
                f"the observations see {self.cells:.2g} cells of the noise, and the limit is "
                f"{_MAX_CELLS:.2g}. Use fewer, or larger tolerances"
            )
        if self.entries > _MAX_ENTRIES:
            raise ValueError(
                f"the {len(self):,} observations are too many for so wide a kernel: their matrix "
                f"takes {8 * self.entries / 2**30:.1f} GiB, and the limit is "
                f"{8 * _MAX_ENTRIES / 2**30:g} GiB. Thin or average them"
            )

    @property
    def cells(self) -> int:
        return sum(math.prod(source.sight.forest.shape) for source in self.sources)

    @property
    def _first(self) -> list[int]:
        reaches = [source.sight.reach for source in self.sources]
        return [min(own.get(i, i) for own in reaches) for i in range(len(self.shards))]

    @property
    def entries(self) -> int:
        pairs = zip(self.shards, self._first, strict=True)
        return sum(len(rows) * (rows.stop - self.shards[j].start) for rows, j in pairs)

    @property
    def nbytes(self) -> int:
        """About what a process holds for it."""
        weights = min(self.weights, 1.2 * _KEPT) * (1 + self.jumps)
        return int(8 * (weights + 2 * self.entries + 3 * self.cells))

    @property
    def passes(self) -> float:
        """About how often each weight is made, for the matrix."""
        if self.in_memory:
            return 1.0
        sights = [source.sight for source in self.gaussian]
        most = max((sum(1 for _ in sight.meetings()) for sight in sights), default=0)
        return 1 + most / (HELD * len(self.shards))

    @property
    def in_memory(self) -> bool:
        """Whether all weights are kept."""
        return self.weights <= _KEPT

    @property
    def gaussian(self) -> list[Source]:
        return [source for source in self.sources if not source.law.clock]

    @property
    def clocked(self) -> list[Source]:
        return [source for source in self.sources if source.law.clock]

    def moments(self) -> tuple[Floats, Skyline]:
        """The sums' mean and covariance, were every clock to stand at 0."""
        mean, matrix = self.offsets.copy(), Skyline(self.shards, self._first)
        for source in self.sources:
            sight, law, volumes = source.sight, source.law, source.volumes
            if law.drift:
                drift = np.broadcast_to(law.drift * volumes, sight.forest.shape).copy()
                for tiled in sight:
                    mean[_cut(tiled.rows)] += tiled.applied(drift)
            variances = law.variance * volumes
            for i, j in () if law.clock else sight.meetings():
                sight.tiled(i).add_products(sight.tiled(j), variances, matrix.blocks[i, j])
        return mean, matrix

    def factored(self) -> tuple[Floats, Skyline]:
        """Without jumps: the mean, and the covariance's factor."""

        def make() -> tuple[Floats, Skyline]:
            mean, matrix = self.moments()
            matrix.factorise()
            return mean, matrix

        return self._results.get("factor", make)

    def unconditioned(self, seed: int, numbers: range) -> Floats:
        """What the Gaussian sources and the offsets give the sums, in these realisations."""
        sums = np.tile(self.offsets, (len(numbers), 1))
        for sight, _, path, prior, _ in self.gaussian:
            for some in batches(len(numbers), _AT_ONCE / math.prod(sight.forest.shape)):
                increments = prior(sight.forest, Stream(seed, numbers[some], path))
                for tiled in sight:
                    sums[some, _cut(tiled.rows)] += [tiled.applied(own) for own in increments]
        return sums

    def label(self, row: int) -> str:
        """An observation, as a message names it."""
        name, reading, rows, numbers = next(one for one in self.origins if row in one.rows)
        which = f"of {name!r} " * (len(self.origins) > 1)
        return f"{which}at {reading.given.points.label(int(numbers[rows == row][0]))}"


def _cut(rows: range) -> slice:
    return slice(rows.start, rows.stop)
