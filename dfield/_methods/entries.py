"""Weights on listed cells: joined where cells repeat, and made disjoint where levels nest."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dfield._arrays import Floats, Integers


class Layer(NamedTuple):
    """Cells (n, d) of one level, their weights, and the share of each that has just that weight."""

    cells: Integers
    weights: Floats
    shares: Floats


def collected(cells: Integers, weights: Floats) -> tuple[Integers, Floats]:
    """Each cell once, with the sum of its weights."""
    if not weights.size:
        return cells, weights
    order = np.lexsort(cells.T)
    starts = np.flatnonzero(np.append(True, np.diff(cells[order], axis=0).any(axis=1)))
    return cells[order[starts]], np.add.reduceat(weights[order], starts)


def _places_among(cells: Integers, wanted: Integers) -> Integers:
    """Where each of the `wanted` cells is among `cells`, which are in the order of `collected`."""
    both = np.concatenate([cells, wanted])
    order = np.lexsort(both.T)
    places = np.empty(len(both), np.int64)
    places[order] = np.cumsum(order < len(cells)) - 1
    return places[len(cells) :]


def disjoint(levels: Iterable[tuple[Integers, Floats]]) -> list[Layer]:
    """From the cells and weights of successive levels, fine to coarse, the same sum in parts that
    do not overlap: a cell adds its parent's weight, and takes a share of its volume."""
    layers: list[Layer] = []
    for cells, weights in levels:
        parents = layers[-1].cells >> 1 if layers else cells[:0]
        both = collected(np.vstack([cells, parents]), np.append(weights, np.zeros(len(parents))))
        layers.append(Layer(*both, np.ones(len(both[1]))))
    for above, (cells, weights, _) in zip(layers[:0:-1], layers[-2::-1], strict=True):
        parent = _places_among(above.cells, cells >> 1)
        weights += above.weights[parent]
        np.subtract.at(above.shares, parent, 0.5 ** cells.shape[1])
    return layers
