"""The weights of many points at once, on boxes of one shape."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from dfield._arrays import Floats, Integers
from dfield._compile import compiled
from dfield._weights import Footprints, Row

#: With more shares than this, transforms are quicker than sums.
_FEW_SHARES = 50


class Stamps(NamedTuple):
    """Each box adds to the weights of its `owner`, from the cell `first`."""

    #: Counted from the approximation's lattice; None is the remainder.
    level: int | None
    owner: Integers
    first: Integers
    shape: tuple[int, ...]
    #: Of shape (boxes, *shape), or (1, *shape) if all are alike. Planning needs only the boxes.
    weights: Callable[[], Floats]
    #: By which the weights of each box are multiplied.
    factor: Any = 1.0


class Nodes(NamedTuple):
    """Points that have weights: start + j·spacing, for j below `size` if there is one."""

    start: Floats
    spacing: Floats
    size: tuple[int, ...] | None = None


def of_rows(level: int | None, rows: Iterable[tuple[int, Row]]) -> Iterator[Stamps]:
    """From owners with their boxes, one by one."""
    alike: dict[tuple[int, ...], list[tuple[int, Row]]] = defaultdict(list)
    for owner, row in rows:
        alike[row.weights.shape].append((owner, row))
    for shape, pairs in alike.items():
        owners, own = zip(*pairs, strict=True)
        first = np.array([row.first for row in own], np.int64)
        weights = partial(np.stack, [row.weights for row in own])
        yield Stamps(level, np.array(owners), first, shape, weights)


def of_footprints(owner: Integers, footprints: Footprints) -> Iterator[Stamps]:
    """Boxes of about one size are taken together."""
    sides = np.maximum(footprints.stop - footprints.first, 1)
    kinds = np.unique(np.floor(2 * np.log2(sides)), axis=0, return_inverse=True)[1].ravel()
    for kind in range(kinds.max() + 1):
        some = footprints.take(rows := np.flatnonzero(kinds == kind))
        shape = tuple(sides[rows].max(axis=0).tolist())
        yield Stamps(0, owner[rows], some.first, shape, partial(some.weights, some.first, shape))


def of_stencil(level: int | None, stencil: Row, cells: Integers, shares: Floats) -> Stamps:
    """Owner i takes the stencil at each cell of a box from `cells[i]`, with the `shares[i]`."""
    used = [np.flatnonzero(line) for line in _lines_in_use(shares)]
    ends = [(k[0], k[-1] + 1) if len(k) else (0, 1) for k in used]
    shares = shares[:, *(slice(*pair) for pair in ends)]
    first = cells + stencil.first + [start for start, _ in ends]
    shape = tuple(a + b - 1 for a, b in zip(stencil.weights.shape, shares.shape[1:], strict=True))
    weights = partial(_blend, stencil.weights, shares, shape)
    return Stamps(level, np.arange(len(cells)), first, shape, weights)


def _lines_in_use(shares: Floats) -> Iterator[Any]:
    used = np.asarray(shares.any(axis=0))
    return (np.moveaxis(used, a, 0).reshape(n, -1).any(axis=1) for a, n in enumerate(used.shape))


def _blend(stencil: Floats, shares: Floats, shape: tuple[int, ...]) -> Floats:
    """In an array of the result's shape, a shift along any axis is one along the flat array."""
    shares = shares[:1] if (shares == shares[0]).all() else shares
    if np.count_nonzero(shares[0]) > _FEW_SHARES:
        size = [fft.next_fast_len(n, real=True) for n in shape]
        spectrum, cut = fft.rfftn(stencil, size), tuple(map(slice, shape))
        return np.stack([fft.irfftn(spectrum * fft.rfftn(own, size), size)[cut] for own in shares])
    padded = np.pad(stencil, [(0, n - 1) for n in shares.shape[1:]]).ravel()
    shifts = np.ravel_multi_index(tuple(np.indices(shares.shape[1:])), shape).ravel()
    out = np.zeros((len(shares), len(padded)))
    _add_shifted(padded, shifts, np.ascontiguousarray(shares.reshape(len(shares), -1)), out)
    return out.reshape(-1, *shape)


@compiled
def _add_shifted(stencil: Floats, shifts: Integers, shares: Floats, out: Floats) -> None:
    for box in range(len(out)):
        for k in range(len(shifts)):
            share, target = shares[box, k], out[box, shifts[k] :]
            if share:
                for i in range(len(target)):
                    target[i] += share * stencil[i]
