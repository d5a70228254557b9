"""Fisher scoring within bounds, for a log-likelihood that is a sum of many terms."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dfield._arrays import Floats

_ROUNDS, _LONGEST_STEP = 60, 1.5
#: A gain in log-likelihood that is not worth another round. One standard error costs 0.5.
_SMALL_GAIN = 0.005


class Terms(NamedTuple):
    """Negative log-likelihoods (T,), whose information is Σ weights·∇outputs ∇outputsᵀ, (T, K)."""

    losses: Floats
    outputs: Floats
    weights: Floats


class Latest:
    """The results for the two keys that were used last: a slope moves one parameter at a time."""

    def __init__(self) -> None:
        self._known: list[tuple[Any, Any]] = []

    def of(self, key: Any, function: Callable[[Any], Any]) -> Any:
        pair = next((pair for pair in self._known if pair[0] == key), None) or (key, function(key))
        self._known = [pair, *(other for other in self._known if other is not pair)][:2]
        return pair[1]


class Optimum(NamedTuple):
    position: Floats
    loss: float
    #: The gradient of each term, (T, parameters).
    scores: Floats
    #: The gradients of √weights·outputs, with the weights held, (parameters, T·K).
    slopes: Floats
    converged: bool

    def covariance(self, spread: Floats) -> Floats:
        """The sandwich estimate, from the covariance matrix of the whole gradient.

        That rests on few terms for some parameters, so it is never let fall below the information.
        """
        information = self.slopes @ self.slopes.T
        units = np.sqrt(np.maximum(np.diag(information), 1e-30))
        values, vectors = np.linalg.eigh(information / np.outer(units, units))
        root = vectors / np.sqrt(np.maximum(values, 1e-12)) / units[:, None]
        ratios, directions = np.linalg.eigh(root.T @ spread @ root)
        root = root @ directions * np.sqrt(np.maximum(ratios, 1.0))
        return root @ root.T


def minimise(
    terms: Callable[[Floats], Terms], start: Floats, low: Floats, high: Floats, step: Any = 1e-4
) -> Optimum:
    """The coordinates should change the model by about its own size when they change by 1."""
    position = np.clip(start, low, high)
    here, converged = terms(position), False
    for round_ in range(_ROUNDS + 1):
        steps = np.where(position + step > high, -step, step)
        scores, slopes = _derivatives(terms, position, here, steps)
        gradient, information = scores.sum(axis=0), slopes @ slopes.T
        move = _newton(gradient, information, low - position, high - position)
        expected = -(gradient @ move + move @ information @ move / 2)
        if (converged := expected < _SMALL_GAIN) or round_ == _ROUNDS:
            break
        better = _along(terms, position, here, move, float(gradient @ move), low, high)
        if better is None:
            converged = expected < 1 + 1e-4 * len(scores)
            break
        position, here = better
    return Optimum(position, float(here.losses.sum()), scores, slopes, bool(converged))


def _derivatives(
    terms: Callable[[Floats], Terms], position: Floats, here: Terms, steps: Floats
) -> tuple[Floats, Floats]:
    scores = np.empty((len(here.losses), len(position)))
    slopes, roots = np.empty((len(position), here.outputs.size)), np.sqrt(here.weights)
    for i, move in enumerate(np.diag(steps)):
        there = terms(position + move)
        scores[:, i] = (there.losses - here.losses) / steps[i]
        slopes[i] = (roots * (there.outputs - here.outputs)).ravel() / steps[i]
    return scores, slopes


def _newton(gradient: Floats, information: Floats, low: Floats, high: Floats) -> Floats:
    """The best step of the quadratic model, within bounds on the step."""
    from scipy.optimize import lsq_linear  # slow to import

    if not len(gradient):
        return gradient
    values, vectors = np.linalg.eigh(information)
    roots = np.sqrt(np.maximum(values, 0.0) + 1e-3)
    bounds = np.maximum(low, -_LONGEST_STEP), np.minimum(high, _LONGEST_STEP)
    return lsq_linear((vectors * roots).T, -(gradient @ vectors) / roots, bounds, "bvls").x


def _along(
    terms: Callable[[Floats], Terms],
    position: Floats,
    here: Terms,
    move: Floats,
    slope: float,
    low: Floats,
    high: Floats,
) -> tuple[Floats, Terms] | None:
    """A lower point in this direction. Under a wrong model the full step is too long or short."""
    best, least, length = None, 0.0, 1.0
    for _ in range(8):
        trial = np.clip(position + length * move, low, high)
        there = terms(trial)
        change = float((there.losses - here.losses).sum())
        if not change < least:
            if best is not None:
                break
            length /= 3
            continue
        best, least = (trial, there), change
        share = change / (slope * length)  # a half at the bottom of a parabola
        if 0.3 < share < 0.7 or length * np.abs(move).max() > _LONGEST_STEP:
            break
        length /= max(2 * (1 - share), 1 / 3)
    return best
