"""Random numbers for a box of cells, as a measure's `sample` asks for them."""

import itertools
import math
from typing import Any

import numpy as np

from dfield._arrays import Floats
from dfield._random.gamma import gamma
from dfield._random.gaussian import gaussian
from dfield._random.inverse_gaussian import inverse_gaussian
from dfield._random.jumps import jump_uniforms
from dfield._random.poisson import poisson
from dfield._random.stable import stable
from dfield._random.stream import Stream


class Variates:
    """Each call gives a new array of independent numbers, one for each cell and realisation.

    A number depends on the seed, the realisation, the cell and the count of earlier calls alone.
    Parameters are numbers or arrays that broadcast against the result.
    """

    def __init__(self, stream: Stream, index: tuple[range, ...]) -> None:
        self._streams, self._index = map(stream.branch, itertools.count()), index
        self.shape = (len(stream.realizations), *map(len, index))

    def uniform(self) -> Floats:
        """Uniform between 0 and 1, and never either."""
        ones = np.ones(math.prod(self.shape), np.int64)
        return jump_uniforms(next(self._streams), self._index, ones)[0].reshape(self.shape)

    def normal(self, mean: Any = 0.0, variance: Any = 1.0) -> Floats:
        """N(mean, variance)."""
        return gaussian(next(self._streams), self._index, *self._each(mean, variance))

    def gamma(self, shape: Any, rate: float = 1.0) -> Floats:
        """Γ(shape, rate), which is 0 for a shape of 0."""
        return gamma(next(self._streams), self._index, self._each(shape)[0], float(rate))

    def poisson(self, mean: Any) -> Floats:
        """Poisson counts, as floats."""
        return poisson(next(self._streams), self._index, *self._each(mean))

    def inverse_gaussian(self, mean: Any, precision: Any) -> Floats:
        """With this mean, and the variance mean²/precision."""
        return inverse_gaussian(next(self._streams), self._index, *self._each(mean, precision))

    def stable(self, alpha: float, beta: float = 0.0) -> Floats:
        """S_α(1, β, 0), in SciPy's S1 form."""
        return stable(next(self._streams), self._index, float(alpha), beta, 1.0, 1.0)

    def _each(self, *parameters: Any) -> list[Any]:
        """Samplers repeat a parameter over the realisations, but broadcast in no other way."""
        whole = (), self.shape, self.shape[1:]
        return [p if np.shape(p) in whole else np.broadcast_to(p, self.shape) for p in parameters]
