"""The last, Gaussian step: the change of Λ that makes a realisation honour the sums."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dfield._arrays import Floats
from dfield._conditioning.skyline import Skyline, jitter
from dfield._conditioning.sources import INCREMENTS, OWN_BRANCH, Path
from dfield._conditioning.system import System
from dfield._random.gamma import gamma
from dfield._random.gaussian import gaussian
from dfield._random.splits.halving import State
from dfield._random.stream import Stream

#: As shares of a sum's deviation: the miss that is aimed at, and the most that is accepted.
_AIM, _LIMIT = 1e-11, 3e-7
#: About the relative rounding error in the matrix.
_ROUNDING = 3e-16
_REFINEMENTS = 12


class Draw(NamedTuple):
    """All that a realisation owes to the observations."""

    #: The a in V·Wᵀ·a, which is added to Gaussian noise.
    factors: Floats
    #: Noise with a clock is replaced: by its path, the state of every cell of its forest.
    states: Mapping[Path, State]
    #: A generous estimate of how far other rounding, as of another LAPACK, would move the field, as
    #: a share of its deviation. It grows as the observations come near to fixing each other.
    rounding: float

    @property
    def nbytes(self) -> int:
        return self.factors.nbytes + sum(a.nbytes for own in self.states.values() for a in own)


class Dice:
    """Random numbers that depend on the seed, a path, a number and the count of earlier calls."""

    def __init__(self, seed: int, path: Path, number: int) -> None:
        stream = Stream(seed, range(number, number + 1), path)
        self._streams = map(stream.branch, itertools.count())

    def normal(self, count: int) -> Floats:
        return gaussian(next(self._streams), (range(count),), 0.0, 1.0)[0]

    def exponential(self, count: int) -> Floats:
        return gamma(next(self._streams), (range(count),), 1.0, 1.0)[0]

    def below(self, *limits: int) -> list[int]:
        """A whole number from 0 up to each limit."""
        return (-np.expm1(-self.exponential(len(limits))) * limits % limits).astype(int).tolist()


def drawn(
    system: System,
    factor: Skyline,
    gaps: Floats,
    variances: Sequence[Floats],
    seed: int,
    number: int,
) -> Draw:
    """`gaps` are the sums less `System.unconditioned`; `variances` are on the clocked leaves."""
    dice = Dice(seed, INCREMENTS, number)
    clocked = list(zip(system.clocked, variances, strict=True))
    increments = []
    for (sight, law, *_), own in clocked:
        forest = sight.forest
        drift = law.drift * forest.volumes[forest.leaves // forest.shape[1], 0]
        increments.append(drift + law.skew * own + np.sqrt(own) * dice.normal(len(own)))
        gaps = gaps - sight.tiled(0).applied(forest.summed(increments[-1]))
    factors, states = solved(system, factor, gaps), {}
    for ((sight, law, path, *_), own), values in zip(clocked, increments, strict=True):
        if path[:1] != (OWN_BRANCH,):
            parts = values + own * sight.tiled(0).on_leaves(factors), own / law.variance
            states[path] = tuple(map(sight.forest.summed, parts[: 1 + law.timed]))
    # The squares of the factors add up to about the trace of the inverse correlation matrix.
    return Draw(factors, states, _ROUNDING * float(np.square(factors) @ factor.variances))


def solved(system: System, factor: Skyline, gaps: Floats) -> Floats:
    """Refined until the jitter leaves no trace. Refuses what float64 cannot honour."""
    added, scale = jitter(factor.variances), np.sqrt(factor.variances)
    factors, misses = np.zeros(len(gaps)), gaps
    for _ in range(_REFINEMENTS):
        step = factor.solve(misses)
        factors, misses = factors + step, added * step
        if (np.abs(misses) <= _AIM * scale).all():
            break
    sizes = np.abs(factors) * scale
    if (np.abs(misses) > _LIMIT * scale).any() or _ROUNDING * np.linalg.norm(sizes) > _LIMIT:
        raise ValueError(contradiction(system, int(np.abs(misses / (scale + 1e-300)).argmax())))
    return factors


def contradiction(system: System, row: int) -> str:
    return (
        f"the model cannot give the observation {system.label(row)} along with the others: under "
        "it, the value there is as good as fixed. Give the observations an `error`, or add a "
        "Nugget to the model"
    )
