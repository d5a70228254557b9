"""The law of the noise given the observations, as a job holds it."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from dfield._arrays import Floats, Integers
from dfield._conditioning.chain import PER_CHAIN, SWEEPS, Run, chains_of, disagreement, run_chain
from dfield._conditioning.changes import Replacement, Shift
from dfield._conditioning.draws import Draw, drawn, solved
from dfield._conditioning.latent import Reading
from dfield._conditioning.memo import Memo
from dfield._conditioning.sites import Sites
from dfield._conditioning.sources import OWN_BRANCH, Path, laws_of
from dfield._conditioning.system import MAX_OBSERVATIONS, System
from dfield._geometry.domains import Domain
from dfield._model.algebra import Expression, Term
from dfield._model.model import Model
from dfield._observations import Observations
from dfield._operators.noise import Change

#: The bytes of what a process has worked out for single realisations, and keeps.
_ROOM = 2**29
#: Nanoseconds: in a sweep, and for a realisation.
_PER_SWEEP, _PER_BOUNCE, _PER_LEAF, _PER_WEIGHT, _PER_CELL = 1.2e6, 30.0, 90.0, 3.0, 15.0
#: And to make a weight.
_TO_MAKE = 25.0
#: Past this R̂ the chains have not converged.
_AGREED = 1.2
#: A warning comes if the data are so many times as rough as the model says.
_UNLIKELY = 6.0


def read(
    variables: Mapping[str, Expression], given: Mapping[str, Observations], domain: Domain
) -> dict[str, Reading]:
    """All that can be checked before any term is planned."""
    if (count := sum(map(len, given.values()))) > MAX_OBSERVATIONS:
        raise ValueError(
            f"a field takes at most {MAX_OBSERVATIONS:,} observations, got {count:,}; thin or "
            "average them"
        )
    readings = {}
    for name, own in given.items():
        try:
            readings[name] = one = Reading.of(variables[name], own, Sites.of(own.points, domain))
            for term in one.factors:
                if isinstance(term, Model):
                    laws_of(term.measure, ())
            one.knowledge  # noqa: B018
        except ValueError as error:
            raise ValueError(f"{name!r} cannot be conditioned: {error}") from None
    return readings


def sites_by_term(readings: Mapping[str, Reading]) -> dict[Term, Floats]:
    terms = (term for reading in readings.values() for term in reading.factors)
    return {
        term: np.vstack([one.sites.positions for one in readings.values() if term in one.factors])
        for term in terms
    }


@dataclass(frozen=True, eq=False)
class Posterior:
    """A realisation is a fixed function of the seed and its number, and is worked out when needed.

    Since chains are slow, they can be run beforehand as `tasks`, and their results be `held`.
    """

    system: System
    #: None if no chain is needed.
    sweeps: int | None
    memo: Memo
    held: Mapping[tuple[int, int], Draw] = field(default_factory=dict)

    @classmethod
    def of(cls, system: System, sweeps: int | None) -> "Posterior":
        chained = system.jumps or system.known < len(system)
        memo = Memo(_ROOM + 8 * system.cells)
        return cls(system, (sweeps or SWEEPS[system.jumps]) if chained else None, memo)

    @property
    def observations(self) -> dict[str, Observations]:
        return {origin.name: origin.reading.given for origin in self.system.origins}

    @property
    def sampled_levels(self) -> list[int]:
        """For each noise that chains replace, its coarsest level: a wider term raises that."""
        own = (source for source in self.system.clocked if source.path[:1] != (OWN_BRANCH,))
        return [int(source.sight.forest.top) for source in own]

    @property
    def changes(self) -> dict[Path, Change]:
        return {
            source.path: Replacement(source, self.draws)
            if source.law.clock
            else Shift(source, self.draws, self.memo, self.system.in_memory)
            for source in self.system.sources
            if source.path[:1] != (OWN_BRANCH,)
        }

    def draws(self, seed: int, numbers: range) -> list[Draw]:
        if self.sweeps:
            return [self.held.get((seed, n)) or self._chained(seed, n) for n in numbers]
        sums: dict[int, Any] = {}

        def exact(number: int) -> Draw:
            if not sums:  # the increments of many realisations are drawn faster together
                rest = numbers[numbers.index(number) :]
                sums.update(zip(rest, self.system.unconditioned(seed, rest), strict=True))
            gaps = self.system.sums - sums[number]
            return drawn(self.system, self.system.factored()[1], gaps, [], seed, number)

        return [self.memo.get((seed, n), partial(exact, n)) for n in numbers]

    def _chained(self, seed: int, number: int) -> Draw:
        first = number - number % PER_CHAIN
        chain = partial(self.run, seed, range(first, first + PER_CHAIN))
        return self.memo.get((seed, first), chain).draws[number]

    def run(self, seed: int, numbers: Sequence[int]) -> Run:
        assert self.sweeps
        with _solvable():
            return run_chain(self.system, self.sweeps, seed, numbers)

    def tasks(self, seed: int, numbers: Sequence[int]) -> list[list[int]]:
        """The realisations of each chain that has yet to `run`."""
        lacking = [n for n in numbers if (seed, n) not in self.held] if self.sweeps else []
        return list(chains_of(lacking))

    def unconverged(self, runs: Sequence[Run]) -> str | None:
        if (figure := disagreement([run.trace for run in runs])) > _AGREED:
            assert self.sweeps
            return (
                f"the chains have not converged: their R-hat is {figure:.2f}, and should be below "
                f"{_AGREED}. The field honours the observations, but its law between them may be "
                f"wrong; raise `sweeps` from {self.sweeps:,} to {4 * self.sweeps:,} or more"
            )
        return None

    def holding(self, seed: int, runs: Sequence[Run]) -> "Posterior":
        draws = {(seed, number): draw for run in runs for number, draw in run.draws.items()}
        return replace(self, held={**self.held, **draws})

    @property
    def bytes_each(self) -> int:
        """What is held for one realisation of a chain."""
        parts = (np.prod(s.sight.forest.shape) * (1 + s.law.timed) for s in self.system.clocked)
        return 8 * (len(self.system) + int(sum(parts)))

    def rounding(self, seed: int, numbers: range) -> float:
        """The largest `Draw.rounding` of these realisations."""
        return max(draw.rounding for draw in self.draws(seed, numbers))

    def telling_points(self) -> Integers:
        """The output points near which another course of a chain, or another solution, shows."""
        system = self.system
        first = system.known if self.sweeps and not system.jumps else 0
        return system.sites.take(slice(first, None)).nearest_outputs()

    def seconds(self, count: int) -> float:
        """About how long one core takes for so many realisations, by a fixed model."""
        system, sweeps = self.system, self.sweeps or 0
        sweep = _PER_SWEEP + _PER_BOUNCE * (len(system) - system.known) ** 2
        if system.jumps:
            sweep += _PER_LEAF * system.cells + _PER_WEIGHT * system.weights + len(system) ** 3
        each = _PER_CELL * system.cells + system.weights * (
            _PER_WEIGHT if system.in_memory else 2 * _TO_MAKE
        )
        sweeps = -(-count // PER_CHAIN) * sweeps + count * sweeps // PER_CHAIN
        matrix = _TO_MAKE * system.weights * system.passes
        return 1e-9 * (matrix + sweeps * sweep + count * each)

    def unlikely(self) -> str | None:
        """Refuses Gaussian observations that contradict each other, and warns of unlikely ones."""
        system = self.system
        if system.jumps or not system.known:
            return None
        with _solvable():
            mean, factor = system.factored()
        if not self.sweeps:
            solved(system, factor, system.sums - mean)
        surprises = np.abs(factor.whitened(system.sums - mean)[: system.known])
        if (ratio := float(np.sqrt(np.square(surprises).mean()))) <= _UNLIKELY:
            return None
        return (
            f"the observations vary {ratio:.3g} times as much as the model says, above all that "
            f"{system.label(int(surprises.argmax()))}, so the field may swing far past them. Check "
            "the model's mean and scale, give them an `error`, or add a Nugget"
        )

    def notes(self) -> Iterator[tuple[str, str]]:
        """Its lines in the plan."""
        system = self.system
        for name, given in self.observations.items():
            skipped = f"; {given.skipped:,} missing left out" if given.skipped else ""
            yield "given", f"{_counted(len(given), 'observation')} of {name}{skipped}"
        how = "exact"
        if self.sweeps:
            unknown = ["the variances of the cells"] if system.jumps else []
            if bounded := len(system) - system.known:
                unknown.append(f"{_counted(bounded, 'value')} known only within bounds")
            how = (
                f"Markov chains sample {' and '.join(unknown)}, with {self.sweeps:,} sweeps before "
                f"the first of every {PER_CHAIN} realizations"
            )
        yield "conditioning", f"{how}; it changes up to {system.cells:,} cells of the noise"
        if system.between:
            yield (
                "between",
                f"{_counted(system.between, 'observation')} between the points that have weights: "
                "estimated from those around, plus an independent rest of up to "
                f"{100 * system.rest:.2g} % of a term's standard deviation",
            )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


@contextlib.contextmanager
def _solvable() -> Iterator[None]:
    try:
        yield
    except linalg.LinAlgError:
        raise ValueError(
            "under this model some observations as good as fix the others, beyond what float64 can "
            "resolve. Give them an `error`, or add a Nugget to the model"
        ) from None
