"""A Markov chain for what the Gaussian step needs: the clocks, and sums that have only bounds."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from dfield._arrays import Floats
from dfield._conditioning.clock_moves import Clocks
from dfield._conditioning.draws import Dice, Draw, drawn
from dfield._conditioning.skyline import Skyline
from dfield._conditioning.sources import CHAINS
from dfield._conditioning.system import System
from dfield._conditioning.truncated import Truncated

#: Chain k gives the realisations from k times this on, each a share of its `sweeps` after the last.
PER_CHAIN = 8
#: The default sweeps before the first realisation, without jumps and with them.
SWEEPS = {False: 48, True: 200}
#: So many observations are watched, to see whether the chains agree.
_WATCHED = 24


class Run(NamedTuple):
    draws: dict[int, Draw]
    #: For each sweep of the second half before the first realisation, the quantities watched.
    trace: Floats

    @property
    def nbytes(self) -> int:
        return sum(draw.nbytes for draw in self.draws.values())


def run_chain(system: System, sweeps: int, seed: int, numbers: Sequence[int]) -> Run:
    """For some realisations of one chain. The others have no say in them."""
    chain = _Chain(system, Dice(seed, CHAINS, numbers[0] // PER_CHAIN))
    for _ in range(sweeps // 2):
        chain.sweep(tuning=True)
    trace = np.array([chain.sweep() for _ in range(sweeps - sweeps // 2)])
    draws, done = {}, 0
    for number in sorted(numbers):
        for _ in range((number % PER_CHAIN - done) * (sweeps // PER_CHAIN)):
            chain.sweep()
        draws[number], done = chain.draw(seed, number), number % PER_CHAIN
    return Run(draws, trace)


class _Chain:
    def __init__(self, system: System, dice: Dice) -> None:
        self._system, self._dice = system, dice
        self._clocks = Clocks(system, dice) if system.jumps else None
        self._truncated = Truncated(system, self._moments()[0])

    def _moments(self) -> tuple[Floats, Skyline]:
        return (self._clocks.mean, self._clocks.factor) if self._clocks else self._system.factored()

    def sweep(self, *, tuning: bool = False) -> Floats:
        """Returns the likelihood, and for some observations their sum or its variance."""
        sums, known = self._truncated.sums, self._system.known
        if self._clocks:
            self._clocks.sweep(sums, tuning=tuning)
        mean, factor = self._moments()
        self._truncated.step(mean, factor, self._dice, tuning=tuning)
        energy = factor.log_determinant + np.square(factor.whitened(sums - mean)).sum()
        variances = factor.variances[: len(sums) * bool(self._clocks)]
        return np.r_[energy, _some(sums[known:]), _some(variances)]

    def draw(self, seed: int, number: int) -> Draw:
        system, clocks = self._system, self._clocks
        gaps = self._truncated.sums - system.unconditioned(seed, range(number, number + 1))[0]
        factor = clocks.exact_factor() if clocks else system.factored()[1]
        return drawn(system, factor, gaps, clocks.variances if clocks else [], seed, number)


def _some(values: Floats) -> Floats:
    return values[:: -(-len(values) // _WATCHED) or 1]


def chains_of(numbers: Sequence[int]) -> Iterator[list[int]]:
    """Rising realisations, by chain."""
    cuts = np.flatnonzero(np.diff(np.asarray(numbers) // PER_CHAIN)) + 1
    return (own.tolist() for own in np.split(np.asarray(numbers), cuts) if len(own))


def disagreement(traces: Sequence[Floats]) -> float:
    """The split R̂ of normal scores, in which the likelihood counts as much as all else.

    It is near 1 once the chains have forgotten where they began.
    """
    length = len(traces[0]) // 2
    halves = np.concatenate([own[-2 * length :] for own in traces])
    ranks = np.argsort(np.argsort(halves, axis=0), axis=0)[:, np.ptp(halves, axis=0) > 0]
    if not ranks.size:
        return 1.0
    scores = special.ndtri((ranks + 0.5) / len(halves)).reshape(-1, length, ranks.shape[1])
    between, within = scores.mean(axis=1).var(axis=0, ddof=1), scores.var(axis=1, ddof=1).mean(0)
    squares = 1 - 1 / length + between / within
    return float(np.sqrt((squares[0] + squares.mean()) / 2))
