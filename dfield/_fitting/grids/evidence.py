"""Statistics of an array, with each block's part in their error, and how a model predicts them."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg

from dfield._arrays import Floats, Integers
from dfield._fitting.families import Family
from dfield._fitting.grids.contrasts import Contrasts
from dfield._fitting.grids.raster import Tuples
from dfield._fitting.unknowns import Values

FOLDS = 8
#: The relative error that cells may cause in the values' variance: in all contrasts, and in one.
_SHARED_SLACK, _OWN_SLACK = 0.002, 0.0005


class Statistics(ABC):
    """Bounded functions of the values at one, two or three points, averaged over an array."""

    #: What is summed, the laws that predict it, and what a comparison calls the misfit.
    tuples: list[Tuples]
    contrasts: Contrasts
    label: str

    @abstractmethod
    def measure(self, sums: Sequence[Floats]) -> "Evidence":
        """From the sums of `tuples` by block."""

    @abstractmethod
    def predict(self, family: Family, values: Values) -> Floats:
        """The statistics under a model."""

    @abstractmethod
    def latent(self, family: Family, values: Values) -> tuple[float, float]:
        """Roughly the centre and the spread of the field before its transform."""

    def freedoms(self, family: Family, values: Values) -> Floats | None:
        """Columns by which the predictions may move, for parts of the model that have no keys."""
        return None


def averaged(count: Floats, sums: Floats) -> tuple[Floats, Floats]:
    """The means of some terms, and each block's part in their errors."""
    total = max(count.sum(), 1)
    means = sums.reshape(len(sums), -1).sum(axis=1) / total
    return means, (sums - np.multiply.outer(means, count)) / total


def slack_patterns(losses: Floats) -> Floats:
    """Columns of relative errors in contrasts: one that all share, and one for each.

    `losses` say how many times more a contrast suffers from cells than the values do.
    """
    return np.hstack([_SHARED_SLACK * losses[:, None], _OWN_SLACK * np.diag(losses)])


class Evidence:
    """The error of `observed` is the sum of `parts` over the blocks, which are nearly independent.

    `slack` has columns by which the statistics may be off even in an endless array, as values on a
    grid are seldom those of the continuous model. Statistics that are not `kept` are dropped.
    """

    def __init__(
        self, observed: Floats, parts: Floats, counts: Floats, slack: Floats, kept: Any
    ) -> None:
        self.kept = kept & np.isfinite(observed) & parts.reshape(len(parts), -1).any(axis=1)
        self.observed, self.slack = observed[self.kept], slack[self.kept]
        self.parts = parts[self.kept].reshape(len(self.observed), counts.size)
        self._shares = counts / counts.sum()
        shares = self._shares.ravel()
        #: Each block's fold. A fold is a slab of the array, or some of its realisations.
        self.folds = _folds(shares)
        members = self.folds[:, None] == np.arange(self.folds.max() + 1)
        self.fold_shares, self.fold_parts = shares @ members, self.parts @ members
        self.blocks = 1 / np.square(shares).sum()

    @cached_property
    def deviations(self) -> Floats:
        return np.sqrt(np.square(self.parts).sum(axis=1) + np.square(self.slack).sum(axis=1))

    @cached_property
    def _scatters(self) -> Floats:
        own = (self.parts[:, self.folds == fold] for fold in range(len(self.fold_shares)))
        return np.array([parts @ parts.T for parts in own])

    def whitener(self, without: int | None = None, freedoms: Floats | None = None) -> Floats:
        """W such that W·error has about the unit covariance, as judged `without` one fold."""
        scatter = self._scatters.sum(axis=0)
        if without is not None:
            scatter = (scatter - self._scatters[without]) / (1 - self.fold_shares[without])
        # Correlations from few blocks are mostly noise, and weights that trust them add bias.
        doubt = 0.01 + 12 * (len(scatter) / self.blocks) ** 1.5
        scatter = (scatter + doubt * np.diag(np.diag(scatter))) / (1 + doubt)
        columns = self.slack if freedoms is None else np.hstack([self.slack, freedoms])
        scales = 1 / self.deviations
        covariance = (scatter + columns @ columns.T) * np.outer(scales, scales)
        covariance += 1e-6 * np.eye(len(scales))
        return linalg.solve_triangular(np.linalg.cholesky(covariance), np.diag(scales), lower=True)

    def covariance(self, effects: Floats) -> tuple[Floats, float]:
        """Of the sums over blocks of some `effects`, and its degrees of freedom.

        Blocks that touch are dependent, so their products count too.
        """
        laid = effects.reshape(len(effects), *self._shares.shape)
        alone, near = effects @ effects.T, effects @ _around(laid).reshape(effects.shape).T
        overlap = float((self._shares * _around(self._shares[None])[0]).sum())
        # With few blocks this may not be a covariance, so it is held above that of lone blocks.
        scales = np.sqrt(np.diag(alone)) + 1e-100
        unit = np.outer(scales, scales)
        alone = alone / unit + 1e-9 * np.eye(len(alone))
        ratios, vectors = linalg.eigh(near / unit / max(1 - overlap, 0.25), alone)
        axes = alone @ vectors
        return (axes * np.maximum(ratios, 0.8)) @ axes.T * unit, max(1 / overlap - 1, 3.0)


def _folds(shares: Floats) -> Integers:
    """Runs of blocks with about equal shares of the values. Empty blocks join the first."""
    folds, used = np.zeros(len(shares), np.int64), shares > 0
    places = ((shares.cumsum() - shares / 2) * FOLDS).astype(int)
    folds[used] = np.unique(places[used], return_inverse=True)[1]
    return folds


def _around(laid: Floats) -> Floats:
    """Sums over each block and those that touch it, in the same realisation."""
    padded = np.pad(laid, [(0, 0)] * 2 + [(1, 1)] * (laid.ndim - 2))
    shifts = itertools.product(*([slice(k, k + n) for k in range(3)] for n in laid.shape[2:]))
    return sum((padded[:, :, *shift] for shift in shifts), np.zeros(laid.shape))
